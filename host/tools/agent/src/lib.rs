//! The agent, which runs health checks and latency probes from its site for name servers. It also
//! tails access logs, and reports all its results in batches.

#![forbid(unsafe_code)]

mod agent;
mod checks;
mod logs;
mod reflector;
mod session;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use tokio::sync::broadcast;
use tokio::time::{sleep, timeout};
use windrose_link::{Connector, Identity, exchange_hello};
use windrose_model::{AgentConfig, ServerRoute};
use windrose_nats::Broker;
use windrose_probe::LatencyProber;

use crate::agent::Agent;
use crate::checks::Checks;
use crate::reflector::Reflector;
use crate::session::Session;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A name server waits for its agents when it starts, so they must reconnect quickly.
const RECONNECT_DELAY_MS: std::ops::Range<u64> = 300..1000;
/// A link that falls behind by more traffic reports than this loses some.
const TRAFFIC_QUEUE_CAPACITY: usize = 1024;

/// Starts a task for each name server, which runs for as long as the tokio runtime does. At most
/// `sockets` checks are in progress at once.
pub async fn start(config: &AgentConfig, identity: &Identity, sockets: usize) -> Result<()> {
    let traffic = broadcast::Sender::new(TRAFFIC_QUEUE_CAPACITY);
    for (index, log) in (0..).zip(config.logs.clone()) {
        let traffic = traffic.clone();
        std::thread::Builder::new()
            .name("log".into())
            .spawn(move || logs::report_traffic(index, log, traffic))?;
    }

    let broker = match &config.broker {
        Some(settings) => Some(Broker::connect(settings, None).await?),
        None => None,
    };
    let agent = Arc::new(Agent {
        broker,
        checks: Checks::new(sockets),
        latency_prober: LatencyProber::default(),
        reflector: Reflector::new(config.listen),
        traffic,
    });

    for (route, key) in config.servers.clone() {
        tokio::spawn(maintain_link(Arc::clone(&agent), Connector::new(identity, key)?, route));
    }
    Ok(())
}

/// Serves one name server, and reconnects whenever the link fails.
async fn maintain_link(agent: Arc<Agent>, connector: Connector, route: ServerRoute) {
    let server: Arc<str> = match &route {
        ServerRoute::Direct(address) => address.to_string().into(),
        ServerRoute::Broker(node) => format!("node {node}").into(),
    };
    let mut session = Session::new(Arc::clone(&agent), Arc::clone(&server));
    let mut last_error = String::new();

    loop {
        let connecting = timeout(CONNECT_TIMEOUT, async {
            let stream = agent.connect(&route).await?;
            let stream = connector.connect(stream).await?;
            anyhow::Ok(exchange_hello(stream).await?)
        });

        match connecting.await.unwrap_or_else(|_| Err(anyhow!("timed out"))) {
            Ok((sender, receiver)) => {
                tracing::info!(%server, "connected to a name server");
                let error = session.run(sender, receiver).await;
                tracing::warn!(%server, %error, "lost the link to a name server");
                last_error.clear();
            }
            Err(error) if error.to_string() != last_error => {
                tracing::warn!(%server, %error, "cannot connect to a name server; retrying");
                last_error = error.to_string();
            }
            Err(_) => {}
        }
        sleep(Duration::from_millis(fastrand::u64(RECONNECT_DELAY_MS))).await;
    }
}
