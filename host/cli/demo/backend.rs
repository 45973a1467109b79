//! A web server that can be stopped and started again.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use axum::Router;
use axum::response::Html;
use axum::routing::get;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

/// The home page references these resources, so that a page check has something to fetch.
const RESOURCE_TAGS: &str = "<link rel=stylesheet href=style.css><script src=app.js></script>";

pub struct Backend {
    pub site: &'static str,
    pub address: SocketAddr,
    task: JoinHandle<()>,
}

impl Backend {
    pub async fn start(site: &'static str, address: SocketAddr) -> Result<Self> {
        let listener = TcpListener::bind(address)
            .await
            .with_context(|| format!("cannot listen on {address}"))?;
        let address = listener.local_addr()?;

        let router = Router::new()
            .route("/", get(async move || Html(format!("{RESOURCE_TAGS}Hello from {site}\n"))))
            .route("/style.css", get(async || "body { font-family: sans-serif }\n"))
            .route("/app.js", get(async || "// A script of some size.\n".repeat(20_000)))
            .route("/health", get(async || "ok\n"));
        let task = tokio::spawn(async move { drop(axum::serve(listener, router).await) });
        Ok(Self { site, address, task })
    }

    pub fn stop(&self) {
        self.task.abort();
    }
}
