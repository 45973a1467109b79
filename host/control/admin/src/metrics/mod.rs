//! Renders the metrics for Prometheus. It changes nothing.

mod degraded;
mod fleet;
mod forwarder;
mod logs;
mod measurements;
mod page;
mod record;
mod server;
mod services;
mod text;
mod zones;

use std::io;
use std::sync::Arc;

use anyhow::Result;
use axum::body::Body;
use futures_lite::stream;
use tokio::sync::Mutex;
use windrose_api::CacheStatus;

use self::page::Page;
use self::record::render;
use crate::access::Authenticator;
use crate::handles::AdminHandles;
use crate::status::troubles;

/// Serves scrapes. They need no token, so their memory and their CPU time are limited.
pub(crate) struct MetricsExporter {
    handles: Arc<AdminHandles>,
    authenticator: Arc<Authenticator>,
    /// Scrapes take turns to render one part each, so that together they take at most one CPU. One
    /// whose client is not reading does not ask for a turn.
    rendering: Arc<Mutex<()>>,
}

impl MetricsExporter {
    pub(crate) fn new(handles: &Arc<AdminHandles>, authenticator: &Arc<Authenticator>) -> Self {
        Self {
            handles: Arc::clone(handles),
            authenticator: Arc::clone(authenticator),
            rendering: Arc::default(),
        }
    }

    /// Returns a body that renders the page as the client reads it.
    pub(crate) async fn scrape(&self, is_compressed: bool) -> Result<Body> {
        let cache = self.handles.forwarding.status().await.ok();
        let upstream_errors = self.handles.forwarding.errors().await;
        let unauthorised_requests = self.authenticator.unauthorised_requests();
        let handles = Arc::clone(&self.handles);
        let page = render_in_turn(&self.rendering, move || {
            let head = render_head(&handles, cache, upstream_errors, unauthorised_requests);
            let mut page = Page::new(head, is_compressed);
            if let Ok(deployment) = handles.publisher.deployment() {
                services::add_to(&mut page, &deployment);
            }
            page
        });

        let start = (page.await?, Arc::clone(&self.rendering));
        Ok(Body::from_stream(stream::try_unfold(start, async |(mut page, rendering)| {
            let (part, page) = render_in_turn(&rendering, move || (page.next_part(), page)).await?;
            io::Result::Ok(part?.map(|part| (part, (page, rendering))))
        })))
    }
}

async fn render_in_turn<T: Send + 'static>(
    rendering: &Arc<Mutex<()>>,
    render: impl FnOnce() -> T + Send + 'static,
) -> io::Result<T> {
    let turn = Arc::clone(rendering).lock_owned().await;
    let task = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        render()
    });
    Ok(task.await?)
}

/// Renders the metrics whose number does not grow with the services.
fn render_head(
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
    page += &render(|| services::record_totals(&deployment.services));
    page
}
