//! The state that all of an agent's links share.

use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::net::TcpStream;
use tokio::sync::broadcast;
use windrose_link::{ByteStream, TrafficReport};
use windrose_model::ServerRoute;
use windrose_nats::Broker;
use windrose_probe::LatencyProber;

use crate::checks::Checks;
use crate::reflector::Reflector;

/// The agent's shared state. Thanks to it, several name servers cause no more probes than one.
pub(crate) struct Agent {
    pub(crate) broker: Option<Broker>,
    pub(crate) checks: Checks,
    pub(crate) latency_prober: LatencyProber,
    pub(crate) reflector: Reflector,
    pub(crate) traffic: broadcast::Sender<Arc<TrafficReport>>,
}

impl Agent {
    /// Opens a TCP connection or a NATS tunnel to a name server.
    pub(crate) async fn connect(&self, route: &ServerRoute) -> Result<Box<dyn ByteStream>> {
        match route {
            ServerRoute::Direct(address) => {
                let stream = TcpStream::connect(address).await?;
                stream.set_nodelay(true)?;
                Ok(Box::new(stream))
            }
            ServerRoute::Broker(node) => {
                let broker = self.broker.as_ref().context("the configuration has no [fleet]")?;
                Ok(Box::new(broker.open_tunnel(node).await?))
            }
        }
    }
}
