//! An agent runs checks and latency probes from its site, as name servers ask it to. It also
//! follows access logs, and reports it all in batches.

#![forbid(unsafe_code)]

mod checks;
mod logs;
mod reflector;
mod session;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tokio::net::TcpStream;
use tokio::sync::broadcast;
use tokio::time::{sleep, timeout};
use windrose_link::{Carriage, Connector, Identity, Traffic, greet};
use windrose_model::{AgentConfig, ServerRoute};
use windrose_nats::Broker;
use windrose_probe::Surveyor;

use crate::checks::Checks;
use crate::reflector::Reflector;
use crate::session::Session;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A name server that starts waits for its agents, so they must not stay away for long.
const RETRY_MS: std::ops::Range<u64> = 300..1000;
/// A link that falls further behind than this misses some.
const WAITING_TRAFFIC: usize = 1024;

/// What all of an agent's links share, so that several name servers cause no more probes than one.
struct Agent {
    broker: Option<Broker>,
    checks: Checks,
    surveyor: Surveyor,
    reflector: Reflector,
    traffic: broadcast::Sender<Arc<Traffic>>,
}

/// Starts a task for each name server, which runs for as long as the tokio runtime does.
/// `sockets` is how many checks may be under way at once.
pub async fn start(config: &AgentConfig, identity: &Identity, sockets: usize) -> Result<()> {
    let traffic = broadcast::Sender::new(WAITING_TRAFFIC);
    for (number, log) in (0..).zip(config.logs.clone()) {
        let traffic = traffic.clone();
        std::thread::Builder::new()
            .name("log".into())
            .spawn(move || logs::follow(number, log, traffic))?;
    }
    let broker = match &config.broker {
        Some(settings) => Some(Broker::connect(settings, None).await?),
        None => None,
    };
    let agent = Arc::new(Agent {
        broker,
        checks: Checks::new(sockets),
        surveyor: Surveyor::default(),
        reflector: Reflector::new(config.listen),
        traffic,
    });
    for (route, key) in config.servers.clone() {
        tokio::spawn(stay_linked(Arc::clone(&agent), Connector::new(identity, key)?, route));
    }
    Ok(())
}

impl Agent {
    async fn reach(&self, route: &ServerRoute) -> Result<Box<dyn Carriage>> {
        Ok(match route {
            ServerRoute::Direct(address) => {
                let stream = TcpStream::connect(address).await?;
                stream.set_nodelay(true)?;
                Box::new(stream)
            }
            ServerRoute::Broker(node) => {
                Box::new(self.broker.as_ref().context("there is no [fleet]")?.dial(node).await?)
            }
        })
    }
}

async fn stay_linked(agent: Arc<Agent>, connector: Connector, route: ServerRoute) {
    let address: Arc<str> = match &route {
        ServerRoute::Direct(address) => address.to_string().into(),
        ServerRoute::Broker(node) => format!("node {node}").into(),
    };
    let (mut session, mut last_complaint) =
        (Session::new(Arc::clone(&agent), Arc::clone(&address)), String::new());
    loop {
        let linked = timeout(CONNECT_TIMEOUT, async {
            anyhow::Ok(greet(connector.connect(agent.reach(&route).await?).await?).await?)
        });
        match linked.await.unwrap_or_else(|_| Err(anyhow!("timed out"))) {
            Ok((sender, receiver)) => {
                tracing::info!("linked to {address}");
                let cause = session.run(sender, receiver).await;
                tracing::warn!("the link to {address} is lost: {cause}");
                last_complaint.clear();
            }
            Err(cause) if cause.to_string() != last_complaint => {
                tracing::warn!("cannot link to {address}, and will keep trying: {cause}");
                last_complaint = cause.to_string();
            }
            Err(_) => {}
        }
        sleep(Duration::from_millis(fastrand::u64(RETRY_MS))).await;
    }
}
