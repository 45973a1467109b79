//! Builds queries byte by byte, so that they can be as odd as a test needs.

use std::net::{IpAddr, SocketAddr};

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType;

use crate::PendingQuery;

#[derive(Clone, Debug)]
pub struct TestQuery {
    pub id: u16,
    pub flags: u16,
    pub name: String,
    pub record_type: u16,
    pub class: u16,
    /// The payload size, and the TTL field with the version and flags.
    pub edns: Option<(u16, u32)>,
    pub options: Vec<(u16, Vec<u8>)>,
}

impl TestQuery {
    /// Without EDNS.
    pub fn new(name: &str, record_type: RecordType) -> Self {
        let (name, record_type) = (name.into(), record_type.into());
        Self { id: 0x1234, flags: 0, name, record_type, class: 1, edns: None, options: Vec::new() }
    }

    pub fn option(mut self, code: u16, value: &[u8]) -> Self {
        self.edns.get_or_insert((1232, 0));
        self.options.push((code, value.into()));
        self
    }

    /// Adds a client subnet, whose address must be zero beyond the prefix.
    pub fn ecs(self, address: IpAddr, prefix: u8) -> Self {
        let (family, octets) = match address {
            IpAddr::V4(address) => (1, address.octets().to_vec()),
            IpAddr::V6(address) => (2, address.octets().to_vec()),
        };
        self.option(
            8,
            &[&[0, family, prefix, 0], &octets[..usize::from(prefix).div_ceil(8)]].concat(),
        )
    }

    pub fn bytes(&self) -> Vec<u8> {
        let words =
            |words: &[u16]| words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<_>>();
        let mut bytes = words(&[self.id, self.flags, 1, 0, 0, self.edns.is_some().into()]);
        for label in self.name.split('.').filter(|label| !label.is_empty()).chain([""]) {
            bytes.push(label.len() as u8);
            bytes.extend(label.as_bytes());
        }
        bytes.extend(words(&[self.record_type, self.class]));
        if let Some((payload, ttl)) = self.edns {
            let option = |(code, value): &(u16, Vec<u8>)| {
                [&words(&[*code, value.len() as u16]), &value[..]].concat()
            };
            let options: Vec<u8> = self.options.iter().flat_map(option).collect();
            bytes.push(0);
            bytes.extend(words(&[
                41,
                payload,
                (ttl >> 16) as u16,
                ttl as u16,
                options.len() as u16,
            ]));
            bytes.extend(options);
        }
        bytes
    }

    /// With the length that TCP puts before a message.
    pub fn framed(&self) -> Vec<u8> {
        let bytes = self.bytes();
        [&(bytes.len() as u16).to_be_bytes(), &bytes[..]].concat()
    }

    /// Sends it once over UDP.
    pub fn send(&self, server: SocketAddr) -> PendingQuery {
        PendingQuery::new(server, &self.bytes())
    }

    #[track_caller]
    pub fn exchange(&self, server: SocketAddr) -> Message {
        self.send(server).reply()
    }
}
