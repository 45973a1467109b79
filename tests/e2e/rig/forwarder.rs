//! A server with `[forward]`, and an upstream that says what a test tells it to.

use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hickory_proto::op::{Message, MessageType};
use hickory_proto::rr::rdata::A;
use hickory_proto::rr::{RData, Record, RecordType};
use windrose_harness::TestQuery;

use super::Lab;

impl Lab {
    /// Its own zone is own.example. `keys` go on with `[forward]`.
    pub fn forwarder(upstreams: &[SocketAddr], records: &str, keys: &str) -> Self {
        let upstreams = Vec::from_iter(upstreams.iter().map(ToString::to_string));
        let section =
            format!("[forward]\nupstreams = {upstreams:?}\nallow = \"127.0.0.1\"\n{keys}");
        let lab = Self::new(records, &section);
        lab.edit("name = \"example.com\"", "name = \"own.example\"");
        lab
    }

    pub fn started(mut self) -> Self {
        self.start();
        self
    }

    /// Asks for an address as a stub resolver does.
    pub fn resolve(&self, name: &str) -> Message {
        recursive(name, RecordType::A).exchange(self.dns)
    }
}

pub fn recursive(name: &str, record_type: RecordType) -> TestQuery {
    TestQuery { flags: 0x0100, edns: Some((1232, 0)), ..TestQuery::new(name, record_type) }
}

pub struct Scripted {
    pub address: SocketAddr,
    /// Each query with the port that it came from.
    pub seen: Arc<Mutex<Vec<(Message, u16)>>>,
}

impl Scripted {
    /// `script` gives the datagrams to send back.
    pub fn start(script: impl Fn(&Message) -> Vec<Message> + Send + 'static) -> Self {
        let (socket, seen) = (UdpSocket::bind("127.0.0.1:0").unwrap(), Arc::default());
        socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        let this = Self { address: socket.local_addr().unwrap(), seen: Arc::clone(&seen) };
        std::thread::spawn(move || {
            let mut buffer = [0; 1500];
            while Arc::strong_count(&seen) > 1 {
                let Ok((length, sender)) = socket.recv_from(&mut buffer) else { continue };
                let query = Message::from_vec(&buffer[..length]).unwrap();
                seen.lock().unwrap().push((query.clone(), sender.port()));
                for reply in script(&query) {
                    socket.send_to(&reply.to_vec().unwrap(), sender).unwrap();
                }
            }
        });
        this
    }

    /// It gives every name the address 192.0.2.1.
    pub fn with_ttl(ttl: u32) -> Self {
        Self::start(move |query| vec![answer(query, 1, ttl)])
    }

    /// Different queries for a name. One that was sent again for want of a quick reply counts twice.
    pub fn asked(&self, name: &str) -> usize {
        let is_for = |it: &Message| it.queries[0].name().to_string() == format!("{name}.");
        self.seen.lock().unwrap().iter().filter(|it| is_for(&it.0)).count()
    }
}

/// With the address 192.0.2.`host`.
pub fn answer(query: &Message, host: u8, ttl: u32) -> Message {
    let (mut reply, name) = (query.clone(), query.queries[0].name().clone());
    (reply.metadata.message_type, reply.metadata.recursion_available) =
        (MessageType::Response, true);
    reply.answers.push(Record::from_rdata(name, ttl, RData::A(A::new(192, 0, 2, host))));
    reply
}
