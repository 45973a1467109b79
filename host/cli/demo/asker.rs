//! Sends real queries to the demo's server.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result};
use hickory_proto::op::{Edns, Message, Query};
use hickory_proto::rr::rdata::opt::{ClientSubnet, EdnsOption};
use hickory_proto::rr::{Name, RecordType};
use tokio::net::UdpSocket;

const TIMEOUT: Duration = Duration::from_secs(5);

pub struct Asker {
    socket: UdpSocket,
    name: Name,
    edns: Option<Edns>,
}

impl Asker {
    pub async fn new(server: SocketAddr, name: &str) -> Result<Self> {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        socket.connect(server).await?;
        Ok(Self { socket, name: Name::from_ascii(name)?, edns: None })
    }

    /// Asks on behalf of this /24.
    pub fn for_subnet(mut self, [a, b, c]: [u8; 3]) -> Self {
        let subnet = ClientSubnet::new([a, b, c, 0].into(), 24, 0);
        self.edns.insert(Edns::new()).options_mut().insert(EdnsOption::Subnet(subnet));
        self
    }

    /// The address and TTL of each of `count` replies.
    pub async fn ask(&self, count: usize) -> Result<Vec<(IpAddr, u32)>> {
        let (mut answers, mut buffer) = (Vec::new(), [0; 512]);
        for _ in 0..count {
            let mut query = Message::query();
            query.add_query(Query::query(self.name.clone(), RecordType::A));
            query.edns = self.edns.clone();
            self.socket.send(&query.to_vec()?).await?;
            let received = tokio::time::timeout(TIMEOUT, self.socket.recv(&mut buffer)).await;
            let length = received.context("a query got no reply")??;
            let reply = Message::from_vec(&buffer[..length])?;
            let answer = reply.answers.first().and_then(|it| Some((it.data.ip_addr()?, it.ttl)));
            answers.push(answer.context("a reply held no address")?);
        }
        Ok(answers)
    }
}
