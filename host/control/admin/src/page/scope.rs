//! Decides which URLs a page check may fetch.

use std::sync::Arc;

use url::Url;
use windrose_api::Identity;
use windrose_model::{Address, Protocol, Service, TlsOptions, parse_name};
use windrose_page::AllowedHost;
use windrose_publisher::{Deployment, ServiceRuntime};
use windrose_zone::LookupResult;

/// The limits of one page check: the services that its token covers, and their ports.
pub(super) struct Scope {
    pub(super) deployment: Arc<Deployment>,
    pub(super) identity: Identity,
    /// The port in the URL that the operator has given.
    pub(super) page_port: Option<u16>,
}

impl Scope {
    /// Returns how a URL's host is to be reached, or why the URL may not be fetched.
    pub(super) fn admit(&self, url: &Url) -> Result<AllowedHost, &'static str> {
        require_http_without_login(url)?;

        let host = url.host_str().unwrap_or_default();
        if let Some((service, query_name)) = self.service_named(host) {
            return admit_to_service(url, service.config(), Some(query_name), self.page_port);
        }
        match self.service_with_endpoint(host) {
            Some(service) => admit_to_service(url, service.config(), None, self.page_port),
            None => Err("it is neither a service nor an endpoint of one"),
        }
    }

    /// Returns the service that answers for a name, and the name to query. That is the alias, if
    /// the service is steered in a subzone.
    fn service_named(&self, text: &str) -> Option<(&Arc<ServiceRuntime>, String)> {
        let name = parse_name(text).ok()?;
        let deployment = &self.deployment;
        let service = deployment.service(&name).or_else(|| {
            match deployment.snapshot.catalog.find_zone(&name)?.find(&name) {
                LookupResult::Node(node) => deployment.services.get(node.service()? as usize),
                _ => None,
            }
        })?;

        let query_name = service.config().alias.as_ref().unwrap_or(&name).to_string();
        self.identity.may_see(&service.name).then_some((service, query_name))
    }

    fn service_with_endpoint(&self, text: &str) -> Option<&Arc<ServiceRuntime>> {
        let address: Address = text.trim_matches(['[', ']']).parse().ok()?;
        self.deployment.services.iter().find(|service| {
            let mut endpoints = service.config().pool.endpoints.iter();
            endpoints.any(|endpoint| endpoint.address == address)
                && self.identity.may_see(&service.name)
        })
    }
}

fn require_http_without_login(url: &Url) -> Result<(), &'static str> {
    if !matches!(url.scheme(), "http" | "https") {
        return Err("it is neither HTTP nor HTTPS");
    }
    if !url.username().is_empty() || url.password().is_some() {
        return Err("it holds a login");
    }
    Ok(())
}

/// A page must not be able to send us to a port that neither the operator nor one of the service's
/// HTTP checks has named.
fn admit_to_service(
    url: &Url,
    service: &Service,
    query_name: Option<String>,
    page_port: Option<u16>,
) -> Result<AllowedHost, &'static str> {
    let methods = service.pool.checks.iter().map(|check| &check.method);
    let http_checks: Vec<_> =
        methods.filter(|method| matches!(method.protocol, Protocol::Http(_))).collect();

    if let Some(port) = url.port()
        && Some(port) != page_port
        && !http_checks.iter().any(|method| method.port == port)
    {
        return Err("its port is not the page's, nor that of a check of its service");
    }

    let ca_file = http_checks.iter().find_map(|method| method.tls.as_ref()?.ca_file.clone());
    Ok(AllowedHost {
        name: url.host_str().unwrap_or_default().into(),
        query_name,
        endpoints: addresses(service),
        tls: TlsOptions { server_name: None, ca_file },
    })
}

/// Returns the addresses of a service's endpoints, and then their spare addresses.
fn addresses(service: &Service) -> Vec<String> {
    let endpoints = &service.pool.endpoints;
    let spares = endpoints.iter().flat_map(|endpoint| &endpoint.spares).map(ToString::to_string);
    endpoints.iter().map(|endpoint| endpoint.address.to_string()).chain(spares).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(text: &str) -> Url {
        Url::parse(text).unwrap()
    }

    #[test]
    fn only_http_without_a_login_is_fetched() {
        assert!(require_http_without_login(&url("https://www.example.com/")).is_ok());
        for text in ["ftp://example.com/", "http://ann@example.com/", "http://:secret@example.com/"]
        {
            assert!(require_http_without_login(&url(text)).is_err(), "{text}");
        }
    }

    #[test]
    fn a_page_cannot_lead_to_another_port() {
        let service = Service::new(parse_name("www.example.com").unwrap(), Vec::new());
        let is_admitted =
            |text: &str| admit_to_service(&url(text), &service, None, Some(8080)).is_ok();

        assert!(is_admitted("https://www.example.com/"));
        assert!(is_admitted("http://www.example.com:8080/"));
        assert!(!is_admitted("http://www.example.com:8081/"));
    }
}
