//! Renders the metrics for Prometheus. It changes nothing.

mod degraded;
mod fleet;
mod forwarder;
mod logs;
mod measurements;
mod record;
mod server;
mod services;
mod zones;

use std::sync::Arc;

use anyhow::Result;
use bytes::Bytes;
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore};
use windrose_api::CacheStatus;

use self::record::render;
use crate::access::Authenticator;
use crate::handles::AdminHandles;
use crate::status::troubles;

/// Serves scrapes. They need no token, so their memory and their CPU time are limited.
pub(crate) struct MetricsExporter {
    handles: Arc<AdminHandles>,
    authenticator: Arc<Authenticator>,
    /// One page is rendered at a time, so that scrapes cannot take more than one CPU.
    rendering: Arc<Mutex<()>>,
}

/// A page holds its permit from before it is rendered until it has been sent.
struct Page {
    text: String,
    _permit: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Page {
    fn as_ref(&self) -> &[u8] {
        self.text.as_bytes()
    }
}

impl MetricsExporter {
    pub(crate) fn new(handles: &Arc<AdminHandles>, authenticator: &Arc<Authenticator>) -> Self {
        Self {
            handles: Arc::clone(handles),
            authenticator: Arc::clone(authenticator),
            rendering: Arc::default(),
        }
    }

    /// Returns the page, which holds one of `permits` for as long as it is in memory.
    pub(crate) async fn scrape(&self, permits: Arc<Semaphore>) -> Result<Bytes> {
        let permit = permits.acquire_owned().await?;
        let rendering = Arc::clone(&self.rendering).lock_owned().await;

        let cache = self.handles.forwarding.status().await.ok();
        let upstream_errors = self.handles.forwarding.errors().await;
        let unauthorised_requests = self.authenticator.unauthorised_requests();
        let handles = Arc::clone(&self.handles);
        let page = tokio::task::spawn_blocking(move || {
            let _rendering = rendering;
            let text = render_page(&handles, cache, upstream_errors, unauthorised_requests);
            Page { text, _permit: permit }
        });
        Ok(Bytes::from_owner(page.await?))
    }
}

fn render_page(
    handles: &AdminHandles,
    cache: Option<CacheStatus>,
    upstream_errors: Vec<String>,
    unauthorised_requests: u64,
) -> String {
    let mut page = render(|| server::record(handles, unauthorised_requests));
    page += &render(|| logs::record(&handles.events, &handles.recorder));
    if let Some((running, status)) = handles.forwarding.forwarder().zip(cache) {
        page += &render(|| forwarder::record(running, &status));
    }

    let Ok(deployment) = handles.publisher.deployment() else { return page };
    page += &render(|| degraded::record(&troubles::collect(handles, &deployment, upstream_errors)));
    page += &render(|| measurements::record(handles, &deployment));
    page += &render(|| fleet::record(&*handles.replication, handles.publisher.shared()));
    page += &render(|| zones::record(handles, &deployment));
    services::append_to(&mut page, &deployment.services);
    page
}
