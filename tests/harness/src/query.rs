//! Encodes DNS queries without validating them, so that a test can send unusual or invalid ones.

use std::net::{IpAddr, SocketAddr};

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType;

use crate::PendingQuery;

const CLASS_IN: u16 = 1;
const TYPE_OPT: u16 = 41;
const OPTION_ECS: u16 = 8;
const DEFAULT_PAYLOAD_SIZE: u16 = 1232;

/// A DNS query with one question.
#[derive(Clone, Debug)]
pub struct TestQuery {
    pub id: u16,
    /// The second 16 bits of the header: the flags, the opcode and the RCODE.
    pub flags: u16,
    pub name: String,
    pub record_type: u16,
    pub class: u16,
    /// The OPT record's UDP payload size, and its TTL field, which holds the version and the flags.
    pub edns: Option<(u16, u32)>,
    /// The code and the value of each EDNS option. They are sent only if `edns` is set.
    pub options: Vec<(u16, Vec<u8>)>,
}

impl TestQuery {
    /// Creates a query in class IN, with no flags and without EDNS.
    pub fn new(name: &str, record_type: RecordType) -> Self {
        Self {
            id: 0x1234,
            flags: 0,
            name: name.into(),
            record_type: record_type.into(),
            class: CLASS_IN,
            edns: None,
            options: Vec::new(),
        }
    }

    /// Adds an EDNS option, and turns EDNS on if it is off.
    pub fn option(mut self, code: u16, value: &[u8]) -> Self {
        self.edns.get_or_insert((DEFAULT_PAYLOAD_SIZE, 0));
        self.options.push((code, value.into()));
        self
    }

    /// Adds an ECS option (RFC 7871). The bits of `address` beyond the prefix must be zero.
    pub fn ecs(self, address: IpAddr, prefix: u8) -> Self {
        let (family, octets) = match address {
            IpAddr::V4(address) => (1, address.octets().to_vec()),
            IpAddr::V6(address) => (2, address.octets().to_vec()),
        };

        let mut value = vec![0, family, prefix, 0];
        value.extend(&octets[..usize::from(prefix).div_ceil(8)]);
        self.option(OPTION_ECS, &value)
    }

    /// Returns the query in wire format.
    pub fn bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let additional_count = self.edns.is_some().into();
        put_u16s(&mut bytes, &[self.id, self.flags, 1, 0, 0, additional_count]);

        for label in self.name.split('.').filter(|label| !label.is_empty()) {
            bytes.push(label.len() as u8);
            bytes.extend(label.as_bytes());
        }
        bytes.push(0);
        put_u16s(&mut bytes, &[self.record_type, self.class]);

        if let Some((payload_size, ttl)) = self.edns {
            let mut rdata = Vec::new();
            for (code, value) in &self.options {
                put_u16s(&mut rdata, &[*code, value.len() as u16]);
                rdata.extend(value);
            }

            // The owner is the root.
            bytes.push(0);
            put_u16s(&mut bytes, &[TYPE_OPT, payload_size]);
            bytes.extend(ttl.to_be_bytes());
            put_u16s(&mut bytes, &[rdata.len() as u16]);
            bytes.extend(rdata);
        }
        bytes
    }

    /// Returns the query in wire format, after the length prefix that TCP needs.
    pub fn framed(&self) -> Vec<u8> {
        let bytes = self.bytes();
        [&(bytes.len() as u16).to_be_bytes(), &bytes[..]].concat()
    }

    /// Sends the query once over UDP, without waiting for the reply.
    pub fn send(&self, server: SocketAddr) -> PendingQuery {
        PendingQuery::new(server, &self.bytes())
    }

    /// Sends the query once over UDP, and returns the reply.
    #[track_caller]
    pub fn exchange(&self, server: SocketAddr) -> Message {
        self.send(server).reply()
    }
}

fn put_u16s(out: &mut Vec<u8>, values: &[u16]) {
    out.extend(values.iter().flat_map(|value| value.to_be_bytes()));
}

#[cfg(test)]
mod tests {
    use hickory_proto::rr::rdata::opt::{ClientSubnet, EdnsCode, EdnsOption};

    use super::*;

    #[test]
    fn hickory_decodes_the_question_and_the_edns_fields() {
        let network = IpAddr::from([10, 1, 16, 0]);
        let query = TestQuery {
            edns: Some((4096, 0x8000)),
            ..TestQuery::new("www.example.com.", RecordType::MX)
        };

        let message = Message::from_vec(&query.ecs(network, 20).bytes()).unwrap();
        assert_eq!(message.queries[0].name().to_ascii(), "www.example.com.");
        assert_eq!(message.queries[0].query_type(), RecordType::MX);

        let edns = message.edns.unwrap();
        let ecs = EdnsOption::Subnet(ClientSubnet::new(network, 20, 0));
        assert_eq!(edns.max_payload(), 4096);
        assert!(edns.flags().dnssec_ok);
        assert_eq!(edns.option(EdnsCode::Subnet), Some(&ecs));
    }
}
