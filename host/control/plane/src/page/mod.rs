//! Has sites fetch a page and its parts, round by round.

mod scope;

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;
use url::Url;
use windrose_model::Site;
use windrose_page::{Errand, Fetched, LINKS, PATIENCE, Timings};
use windrose_probe::printable;

use self::scope::Scope;
use crate::api::{Fetch, Identity, PageCheck, PageReport, Visit};
use crate::control::not_found;
use crate::{Control, Refusal};

/// Of the page, and then again of its parts.
const REDIRECTS: usize = 5;
const WHOLE_VISIT: Duration = Duration::from_secs(60);
/// For an errand and its way there and back.
pub(crate) const ROUND: Duration = PATIENCE.saturating_add(Duration::from_secs(5));

impl Control {
    pub(crate) async fn check_page(
        self: &Arc<Self>,
        who: Identity,
        request: PageCheck,
    ) -> Result<PageReport, Refusal> {
        static TURNS: Semaphore = Semaphore::const_new(2);
        let (deployment, text) = (self.current().await?.deployment, request.url.trim());
        let url =
            Url::parse(&if text.contains("://") { text.into() } else { format!("http://{text}") });
        let url =
            url.map_err(|cause| Refusal::Invalid(format!("{text:?} is not a URL: {cause}")))?;
        let (known, home) = (&deployment.config.model.settings.sites, &self.server.site);
        let mut sites = Vec::new();
        for name in request.sites.iter().map(|it| it.trim().to_lowercase()) {
            if !known.iter().any(|it| it.name == name) {
                return Err(not_found("site", &name, known.iter().map(|it| &it.name)));
            }
            sites.extend(Some(Some(name)).filter(|it| !sites.contains(it)));
        }
        if sites.is_empty() {
            let others =
                known.iter().filter(|it| self.can_fetch_from(it)).map(|it| Some(it.name.clone()));
            sites.extend([home.clone()].into_iter().chain(others.filter(|it| it != home)));
        }
        let scope = Arc::new(Scope { deployment, who, port: url.port() });
        scope
            .admit(&url)
            .map_err(|cause| Refusal::Invalid(format!("{url} cannot be checked: {cause}")))?;

        let _turn = TURNS.acquire().await;
        let visit = |(index, site): (usize, Option<String>)| {
            let (control, scope, url) = (Arc::clone(self), Arc::clone(&scope), url.clone());
            async move {
                let mut visit = Visit { site, ..Visit::default() };
                let ended = timeout(WHOLE_VISIT, control.visit(&scope, url, &mut visit)).await;
                visit.error = ended
                    .unwrap_or_else(|_| Err(format!("it is not done after {WHOLE_VISIT:?}")))
                    .err();
                (index, visit)
            }
        };
        let mut visits =
            JoinSet::from_iter(sites.into_iter().enumerate().map(visit)).join_all().await;
        visits.sort_by_key(|it| it.0);
        Ok(PageReport { url: url.into(), visits: visits.into_iter().map(|it| it.1).collect() })
    }

    pub(crate) fn can_fetch_from(&self, site: &Site) -> bool {
        self.server.site.as_ref() == Some(&site.name)
            || site.agents.iter().any(|it| it.probes)
            || self.fleet.get().is_some_and(|it| it.has_node_at(&site.name))
    }

    /// None if neither this server nor an agent that is linked to it is at the site.
    pub(crate) async fn run_errand(
        &self,
        site: Option<&str>,
        errand: Errand,
    ) -> Option<Result<Vec<Fetched>, String>> {
        let listen = self.server.listen.first().copied();
        if site == self.server.site.as_deref() {
            return Some(Ok(Errand { name_server: listen.map(on_this_machine), ..errand }
                .run()
                .await));
        }
        let errand =
            Errand { name_server: self.server.public.first().copied().or(listen), ..errand };
        let reply = timeout(ROUND, self.hub.send_errand(site?, errand)?).await;
        Some(
            reply.ok().and_then(Result::ok).ok_or(
                "its agent has not replied; upgrade it if it is older than this server".into(),
            ),
        )
    }

    async fn visit(&self, scope: &Scope, page: Url, visit: &mut Visit) -> Result<(), String> {
        let (mut next, mut seen) = (vec![page.to_string()], HashSet::new());
        let (mut wants_links, mut redirects, mut elapsed) = (true, 0, 0.0);
        loop {
            let mut errand = Errand { wants_links, ..Errand::default() };
            for text in std::mem::take(&mut next).into_iter().take(LINKS) {
                let admitted = match Url::parse(&text) {
                    Err(_) => Err("it is not a URL"),
                    Ok(_) if redirects > REDIRECTS => Err("there are too many redirects"),
                    Ok(url) => scope.admit(&url).map(|host| (url, host)),
                };
                match admitted {
                    Ok((url, _)) if !wants_links && !seen.insert(url.clone()) => {}
                    Ok((url, host)) => {
                        errand.hosts.extend(Some(host).filter(|it| !errand.hosts.contains(it)));
                        errand.urls.push(url.into());
                    }
                    Err(cause) => visit.skipped.push((printable(&text), cause.into())),
                }
            }
            if errand.urls.is_empty() {
                return Ok(());
            }
            let (urls, started) = (errand.urls.clone(), elapsed);
            let mut links = Vec::new();
            for (url, fetched) in
                urls.into_iter().zip(self.fetch_from(visit.site.as_deref(), errand).await?)
            {
                let Fetched { timings, address, status, bytes, location, links: named, error } =
                    fetched;
                let timings = Timings { start: started + timings.start, ..timings };
                elapsed = timings.end().max(elapsed);
                next.extend(location);
                links.extend(named);
                let (address, error) =
                    (address.map(|it| it.to_string()), error.as_deref().map(printable));
                visit.fetches.push(Fetch { url, address, status, bytes, timings, error });
            }
            redirects += 1;
            if wants_links && next.is_empty() {
                (next, wants_links, redirects) = (links, false, 0);
            }
        }
    }

    async fn fetch_from(&self, site: Option<&str>, errand: Errand) -> Result<Vec<Fetched>, String> {
        let fetched =
            match (self.run_errand(site, errand.clone()).await, self.fleet.get().zip(site)) {
                (None, Some((fleet, site))) => fleet.send_errand(site, errand).await,
                (fetched, _) => fetched,
            };
        fetched.unwrap_or(Err("no agent or name server at this site can be reached".into()))
    }
}

/// Where a socket that listens on this address is reached from the same machine.
pub fn on_this_machine(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            IpAddr::from(Ipv4Addr::LOCALHOST)
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    address
}
