//! What a page check may reach.

use std::sync::Arc;

use url::Url;
use windrose_model::{Address, Protocol, Service, TlsOptions, parse_name};
use windrose_page::Host;
use windrose_zone::Found;

use crate::api::Identity;
use crate::deployment::{Deployment, Watched};

pub(super) struct Scope {
    pub(super) deployment: Arc<Deployment>,
    pub(super) who: Identity,
    /// That of the URL which the operator has given.
    pub(super) port: Option<u16>,
}

impl Scope {
    /// Says how a URL is to be reached, or why it may not be. A page cannot send us to a port that neither
    /// the operator nor a check of the service has named.
    pub(super) fn admit(&self, url: &Url) -> Result<Host, &'static str> {
        if !matches!(url.scheme(), "http" | "https") {
            return Err("it is neither HTTP nor HTTPS");
        } else if !url.username().is_empty() || url.password().is_some() {
            return Err("it holds a login");
        }
        let name = url.host_str().unwrap_or_default();
        let (watched, question) = match self.service_named(name) {
            Some((watched, question)) => (Some(watched), Some(question)),
            None => (self.service_with_endpoint(name), None),
        };
        let service =
            &watched.ok_or("it is neither a service nor an endpoint of one")?.service.config;
        let checks = || {
            service
                .pool
                .checks
                .iter()
                .map(|it| &it.method)
                .filter(|it| matches!(it.protocol, Protocol::Http(_)))
        };
        if url
            .port()
            .is_some_and(|port| Some(port) != self.port && !checks().any(|it| it.port == port))
        {
            return Err("its port is not the page's, nor that of a check of its service");
        }
        let ca_file = checks().find_map(|it| it.tls.as_ref()?.ca_file.clone());
        Ok(Host {
            name: name.into(),
            question,
            endpoints: addresses(service),
            tls: TlsOptions { server_name: None, ca_file },
        })
    }

    /// With the name to ask for, which differs in two tiers.
    fn service_named(&self, text: &str) -> Option<(&Watched, String)> {
        let (name, deployment) = (parse_name(text).ok()?, &self.deployment);
        let watched = deployment.get(&name).or_else(|| {
            match deployment.snapshot.catalog.zone_of(&name)?.find(&name) {
                Found::Node(node) => deployment.services.get(node.service()? as usize),
                _ => None,
            }
        })?;
        let question = watched.service.config.alias.as_ref().unwrap_or(&name).to_string();
        self.who.may_see(&watched.name).then_some((watched, question))
    }

    fn service_with_endpoint(&self, text: &str) -> Option<&Watched> {
        let address: Address = text.trim_matches(['[', ']']).parse().ok()?;
        let has_it =
            |it: &&Watched| it.service.config.pool.endpoints.iter().any(|it| it.address == address);
        self.deployment.services.iter().filter(has_it).find(|it| self.who.may_see(&it.name))
    }
}

fn addresses(service: &Service) -> Vec<String> {
    let spares = service.pool.endpoints.iter().flat_map(|it| &it.spares).map(ToString::to_string);
    service.pool.endpoints.iter().map(|it| it.address.to_string()).chain(spares).collect()
}
