//! A server with `[forward]`, and an upstream whose replies a test scripts.

use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hickory_proto::op::{Message, MessageType};
use hickory_proto::rr::rdata::A;
use hickory_proto::rr::{RData, Record, RecordType};
use windrose_harness::TestQuery;

use super::TestServer;

impl TestServer {
    /// Prepares a forwarder whose own zone is own.example. `keys` continue its `[forward]` section.
    pub fn forwarder(upstreams: &[SocketAddr], records: &str, keys: &str) -> Self {
        let upstreams = Vec::from_iter(upstreams.iter().map(ToString::to_string));
        let section =
            format!("[forward]\nupstreams = {upstreams:?}\nallow = \"127.0.0.1\"\n{keys}");
        let server = Self::new(records, &section);
        server.edit("name = \"example.com\"", "name = \"own.example\"");
        server
    }

    pub fn started(mut self) -> Self {
        self.start();
        self
    }

    /// Queries for an address as a stub resolver does.
    pub fn resolve(&self, name: &str) -> Message {
        recursive_query(name, RecordType::A).exchange(self.dns)
    }
}

/// Builds a query with EDNS and the RD flag.
pub fn recursive_query(name: &str, record_type: RecordType) -> TestQuery {
    TestQuery { flags: 0x0100, edns: Some((1232, 0)), ..TestQuery::new(name, record_type) }
}

/// A UDP upstream that runs in a thread of the test, until it is dropped.
pub struct ScriptedUpstream {
    pub address: SocketAddr,
    /// Each query received, with its source port.
    pub queries: Arc<Mutex<Vec<(Message, u16)>>>,
}

impl ScriptedUpstream {
    /// Starts an upstream that sends the replies that `script` returns for each query.
    pub fn start(script: impl Fn(&Message) -> Vec<Message> + Send + 'static) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        let received = Arc::default();
        let upstream =
            Self { address: socket.local_addr().unwrap(), queries: Arc::clone(&received) };

        std::thread::spawn(move || {
            let mut buffer = [0; 1500];
            while Arc::strong_count(&received) > 1 {
                let Ok((length, sender)) = socket.recv_from(&mut buffer) else { continue };
                let query = Message::from_vec(&buffer[..length]).unwrap();
                received.lock().unwrap().push((query.clone(), sender.port()));
                for reply in script(&query) {
                    socket.send_to(&reply.to_vec().unwrap(), sender).unwrap();
                }
            }
        });
        upstream
    }

    /// Starts an upstream that gives every name the address 192.0.2.1.
    pub fn with_ttl(ttl: u32) -> Self {
        Self::start(move |query| vec![address_reply(query, 1, ttl)])
    }

    /// Returns the number of queries received for a name. Retransmissions count too.
    pub fn query_count(&self, name: &str) -> usize {
        let name = format!("{name}.");
        let received = self.queries.lock().unwrap();
        received.iter().filter(|(query, _)| query.queries[0].name().to_string() == name).count()
    }
}

/// Builds a reply to `query` with the address 192.0.2.`host`.
pub fn address_reply(query: &Message, host: u8, ttl: u32) -> Message {
    let mut reply = query.clone();
    let name = query.queries[0].name().clone();
    reply.metadata.message_type = MessageType::Response;
    reply.metadata.recursion_available = true;
    reply.answers.push(Record::from_rdata(name, ttl, RData::A(A::new(192, 0, 2, host))));
    reply
}
