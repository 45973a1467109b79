//! The handle of the admin address.

use std::sync::Arc;

use anyhow::Result;

use crate::access::Authenticator;
use crate::explain::Explainer;
use crate::handles::AdminHandles;
use crate::metrics::MetricsExporter;
use crate::page::PageChecker;
use crate::tokens::TokenStore;

/// The state that all requests to the admin address share.
pub struct Admin {
    pub(crate) handles: Arc<AdminHandles>,
    pub(crate) tokens: Arc<TokenStore>,
    pub(crate) authenticator: Arc<Authenticator>,
    pub(crate) explainer: Explainer,
    pub(crate) page_checker: Arc<PageChecker>,
    pub(crate) metrics: MetricsExporter,
}

impl Admin {
    /// Reads the named tokens. `token` is the one in the state directory, which may do everything.
    pub fn new(handles: AdminHandles, token: String) -> Result<Arc<Self>> {
        let handles = Arc::new(handles);
        let tokens = TokenStore::open(&handles.state_dir, token)?;
        let authenticator = Arc::new(Authenticator::new(&tokens));
        let page_checker = PageChecker::new(
            &handles.publisher,
            &handles.page_fetcher,
            &handles.replication,
            handles.server.site.clone(),
        );

        Ok(Arc::new(Self {
            explainer: Explainer::new(&handles.publisher),
            metrics: MetricsExporter::new(&handles, &authenticator),
            page_checker,
            authenticator,
            tokens,
            handles,
        }))
    }
}
