//! The page check: has sites fetch a page and then its resources, in rounds.

mod scope;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;
use url::Url;
use windrose_agents::PageFetcher;
use windrose_api::{ControlError, Fetch, Identity, PageCheck, PageReport, Visit};
use windrose_model::{Settings, Site};
use windrose_page::{FetchResult, MAX_RESOURCES, PageFetchRequest, Timings};
use windrose_probe::printable;
use windrose_publisher::Publisher;
use windrose_replication::Replication;

use self::scope::Scope;

const MAX_CONCURRENT_CHECKS: usize = 2;
/// The page may be redirected this often, and its resources as often again.
const MAX_REDIRECTS: usize = 5;
/// The time for all of one site's fetches.
const VISIT_TIMEOUT: Duration = Duration::from_secs(60);

/// Runs page checks.
pub(crate) struct PageChecker {
    publisher: Arc<Publisher>,
    fetcher: PageFetcher,
    replication: Arc<dyn Replication>,
    own_site: Option<String>,
    permits: Semaphore,
}

impl PageChecker {
    pub(crate) fn new(
        publisher: &Arc<Publisher>,
        fetcher: &PageFetcher,
        replication: &Arc<dyn Replication>,
        own_site: Option<String>,
    ) -> Arc<Self> {
        Arc::new(Self {
            publisher: Arc::clone(publisher),
            fetcher: fetcher.clone(),
            replication: Arc::clone(replication),
            own_site,
            permits: Semaphore::new(MAX_CONCURRENT_CHECKS),
        })
    }

    /// Fetches a page and its resources from each site at once.
    pub(crate) async fn check(
        self: &Arc<Self>,
        identity: Identity,
        request: PageCheck,
    ) -> Result<PageReport, ControlError> {
        let deployment = self.publisher.deployment()?;
        let url = parse_url(request.url.trim())?;
        let sites = self.choose_sites(&request.sites, deployment.settings())?;

        let scope = Arc::new(Scope { deployment, identity, page_port: url.port() });
        if let Err(cause) = scope.admit(&url) {
            return Err(ControlError::Invalid(format!("{url} cannot be checked: {cause}")));
        }

        let _permit = self.permits.acquire().await;
        let mut tasks = JoinSet::new();
        for (index, site) in sites.into_iter().enumerate() {
            let visit = Arc::clone(self).visit(Arc::clone(&scope), url.clone(), site);
            tasks.spawn(async move { (index, visit.await) });
        }

        let mut visits = tasks.join_all().await;
        visits.sort_by_key(|(index, _)| *index);
        let visits = visits.into_iter().map(|(_, visit)| visit).collect();
        Ok(PageReport { url: url.into(), visits })
    }

    /// Returns whether this server, an agent or another node is at a site.
    pub(crate) fn can_fetch_from(&self, site: &Site) -> bool {
        self.own_site.as_ref() == Some(&site.name)
            || site.agents.iter().any(|agent| agent.probes)
            || self.replication.has_node_at(&site.name)
    }

    /// Returns the sites that were named, or else this server's and all others that can fetch.
    /// None stands for this server if it has no site.
    fn choose_sites(
        &self,
        named: &[String],
        settings: &Settings,
    ) -> Result<Vec<Option<String>>, ControlError> {
        let mut sites = Vec::new();
        for name in named {
            let name = name.trim().to_lowercase();
            if settings.site(&name).is_none() {
                let known = settings.sites.iter().map(|site| &site.name);
                return Err(ControlError::unknown("site", &name, known));
            }
            push_unique(&mut sites, Some(name));
        }

        if sites.is_empty() {
            sites.push(self.own_site.clone());
            for site in settings.sites.iter().filter(|site| self.can_fetch_from(site)) {
                push_unique(&mut sites, Some(site.name.clone()));
            }
        }
        Ok(sites)
    }

    /// Fetches from one site. If that fails or times out, the report has what was fetched before.
    async fn visit(self: Arc<Self>, scope: Arc<Scope>, page: Url, site: Option<String>) -> Visit {
        let mut visit = Visit { site, ..Visit::default() };
        let ended = timeout(VISIT_TIMEOUT, self.fetch_rounds(&scope, page, &mut visit)).await;
        visit.error = match ended {
            Ok(result) => result.err(),
            Err(_) => Some(format!("timed out after {VISIT_TIMEOUT:?}")),
        };
        visit
    }

    /// Fetches the page and follows its redirects, and then does the same for its resources.
    async fn fetch_rounds(
        &self,
        scope: &Scope,
        page: Url,
        visit: &mut Visit,
    ) -> Result<(), String> {
        let mut crawl = Crawl::new(page);
        loop {
            let request = crawl.next_request(scope, &mut visit.skipped);
            if request.urls.is_empty() {
                return Ok(());
            }

            let urls = request.urls.clone();
            let results = self.fetch_from(visit.site.as_deref(), request).await?;
            crawl.record_round(urls, results, &mut visit.fetches);
        }
    }

    async fn fetch_from(
        &self,
        site: Option<&str>,
        request: PageFetchRequest,
    ) -> Result<Vec<FetchResult>, String> {
        if let Some(results) = self.fetcher.fetch_from(site, request.clone()).await {
            return results;
        }
        if let Some(site) = site
            && let Some(results) = self.replication.fetch_from(site, request).await
        {
            return results;
        }
        Err("no agent or name server at this site can be reached".into())
    }
}

/// How far one site has come with a page.
struct Crawl {
    /// The URLs for the next round.
    pending: Vec<String>,
    /// Whether it is still fetching the page, and not yet its resources.
    is_at_page: bool,
    fetched_resources: HashSet<Url>,
    redirects: usize,
    /// When the last fetch ended, on the scale of [`Timings`].
    elapsed: f64,
}

impl Crawl {
    fn new(page: Url) -> Self {
        Self {
            pending: vec![page.into()],
            is_at_page: true,
            fetched_resources: HashSet::new(),
            redirects: 0,
            elapsed: 0.0,
        }
    }

    /// Builds a request for the pending URLs, and adds those that are refused to `skipped`.
    fn next_request(
        &mut self,
        scope: &Scope,
        skipped: &mut Vec<(String, String)>,
    ) -> PageFetchRequest {
        let mut request =
            PageFetchRequest { wants_links: self.is_at_page, ..PageFetchRequest::default() };
        for text in std::mem::take(&mut self.pending).into_iter().take(MAX_RESOURCES) {
            let admitted = match Url::parse(&text) {
                Err(_) => Err("it is not a URL"),
                Ok(_) if self.redirects > MAX_REDIRECTS => Err("there are too many redirects"),
                Ok(url) => scope.admit(&url).map(|host| (url, host)),
            };
            match admitted {
                Ok((url, host)) => {
                    if self.is_at_page || self.fetched_resources.insert(url.clone()) {
                        push_unique(&mut request.hosts, host);
                        request.urls.push(url.into());
                    }
                }
                Err(cause) => skipped.push((printable(&text), cause.into())),
            }
        }
        request
    }

    /// Adds a round's results to `fetches`, and queues the URLs that they lead to.
    fn record_round(
        &mut self,
        urls: Vec<String>,
        results: Vec<FetchResult>,
        fetches: &mut Vec<Fetch>,
    ) {
        let round_start = self.elapsed;
        let mut resources = Vec::new();
        for (url, result) in urls.into_iter().zip(results) {
            let timings = Timings { start: round_start + result.timings.start, ..result.timings };
            self.elapsed = self.elapsed.max(timings.end());
            self.pending.extend(result.location);
            resources.extend(result.links);
            fetches.push(Fetch {
                url,
                address: result.address.map(|address| address.to_string()),
                status: result.status,
                bytes: result.bytes,
                timings,
                error: result.error.as_deref().map(printable),
            });
        }

        self.redirects += 1;
        if self.is_at_page && self.pending.is_empty() {
            self.pending = resources;
            self.is_at_page = false;
            self.redirects = 0;
        }
    }
}

/// Parses what an operator has typed. The scheme is HTTP by default.
fn parse_url(text: &str) -> Result<Url, ControlError> {
    let url =
        if text.contains("://") { Url::parse(text) } else { Url::parse(&format!("http://{text}")) };
    url.map_err(|cause| ControlError::Invalid(format!("{text:?} is not a URL: {cause}")))
}

fn push_unique<T: PartialEq>(list: &mut Vec<T>, value: T) {
    if !list.contains(&value) {
        list.push(value);
    }
}
