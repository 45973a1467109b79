//! Sends real queries to the demo's server.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result};
use hickory_proto::op::{Edns, Message, Query};
use hickory_proto::rr::rdata::opt::{ClientSubnet, EdnsOption};
use hickory_proto::rr::{Name, RecordType};
use tokio::net::UdpSocket;

const REPLY_TIMEOUT: Duration = Duration::from_secs(5);

/// A client that queries one name's A records.
pub struct DnsClient {
    socket: UdpSocket,
    name: Name,
    edns: Option<Edns>,
}

impl DnsClient {
    pub async fn new(server: SocketAddr, name: &str) -> Result<Self> {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        socket.connect(server).await?;
        Ok(Self { socket, name: Name::from_ascii(name)?, edns: None })
    }

    /// Adds ECS for this /24 to every query.
    pub fn with_ecs(mut self, [a, b, c]: [u8; 3]) -> Self {
        let subnet = ClientSubnet::new([a, b, c, 0].into(), 24, 0);
        self.edns.insert(Edns::new()).options_mut().insert(EdnsOption::Subnet(subnet));
        self
    }

    /// Sends `count` queries in turn, and returns the first address and its TTL from each reply.
    pub async fn query(&self, count: usize) -> Result<Vec<(IpAddr, u32)>> {
        let mut answers = Vec::new();
        let mut buffer = [0; 512];
        for _ in 0..count {
            let mut query = Message::query();
            query.add_query(Query::query(self.name.clone(), RecordType::A));
            query.edns = self.edns.clone();
            self.socket.send(&query.to_vec()?).await?;

            let received = tokio::time::timeout(REPLY_TIMEOUT, self.socket.recv(&mut buffer)).await;
            let length = received.context("a query got no reply")??;
            let reply = Message::from_vec(&buffer[..length])?;

            let record = reply.answers.first();
            let answer = record.and_then(|record| Some((record.data.ip_addr()?, record.ttl)));
            answers.push(answer.context("a reply contained no address")?);
        }
        Ok(answers)
    }
}
