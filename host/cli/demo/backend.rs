//! A web server that can be stopped and started again.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use axum::Router;
use axum::routing::get;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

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
            .route("/", get(async move || format!("Hello from {site}\n")))
            .route("/health", get(async || "ok\n"));
        let task = tokio::spawn(async move { drop(axum::serve(listener, router).await) });
        Ok(Self { site, address, task })
    }

    pub fn stop(&self) {
        self.task.abort();
    }
}
