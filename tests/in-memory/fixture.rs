//! An in-memory server with helpers for querying it and for changing the state of its endpoints.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use hickory_proto::rr::{Record, RecordType};
use windrose_answer::Transport;
use windrose_harness::{TestQuery, ZONE_HEAD};
use windrose_in_memory::InMemoryServer;
use windrose_steer::EndpointState;

pub const WWW: &str = "www.example.com";

/// A server for example.com. The methods that name no service apply to the first one, which they
/// expect to be [`WWW`].
pub struct TestServer {
    server: InMemoryServer,
    states: Vec<EndpointState>,
}

impl TestServer {
    /// Serves a minimal zone with these extra records. `config` follows the `[[zone]]` section.
    pub fn new(records: &str, config: &str) -> Self {
        let server = InMemoryServer::load(format!("{ZONE_HEAD}{records}\n"), config).unwrap();
        let first_service = server.snapshot.services.get(0);
        let endpoint_count = first_service.map_or(0, |service| service.config.pool.endpoints.len());
        Self { server, states: vec![EndpointState::UNCHECKED; endpoint_count] }
    }

    /// Serves only the service [`WWW`]. See [`service`] for the arguments.
    pub fn with_service(keys: &str, endpoints: &[&str]) -> Self {
        Self::new("", &service(keys, endpoints))
    }

    pub fn mark_down(&mut self, address: &str) {
        self.change_state(address, |state| state.up = false);
    }

    pub fn drain(&mut self, address: &str) {
        self.change_state(address, |state| state.drained = true);
    }

    pub fn undrain(&mut self, address: &str) {
        self.change_state(address, |state| state.drained = false);
    }

    /// Changes an endpoint's state and publishes it, as the control plane would.
    fn change_state(&mut self, address: &str, change: impl FnOnce(&mut EndpointState)) {
        let service = &self.server.snapshot.services[0];
        let mut endpoints = service.config.pool.endpoints.iter();
        let index = endpoints.position(|endpoint| endpoint.address.to_string() == address).unwrap();

        change(&mut self.states[index]);
        service.publish(&self.states, service.policies());
    }

    /// Returns the number of answers that the host chose because a policy failed.
    pub fn fallback_answers(&self) -> u64 {
        self.server.snapshot.services[0].counters.fallbacks()
    }

    pub fn send_over(&mut self, transport: Transport, query: &TestQuery) -> Message {
        Message::from_vec(self.server.respond(&query.bytes(), transport)).unwrap()
    }

    pub fn send(&mut self, query: &TestQuery) -> Message {
        self.send_over(Transport::Udp, query)
    }

    /// Sends an EDNS query without ECS.
    pub fn ask(&mut self, name: &str, record_type: RecordType) -> Message {
        self.send(&edns_query(name, record_type, 1232))
    }

    /// Sends a query with an ECS option such as `10.1.2.0/24`. Checks that the reply echoes the
    /// option, and returns the reply with its scope.
    #[track_caller]
    pub fn ask_from(&mut self, subnet: &str, name: &str, record_type: RecordType) -> (Message, u8) {
        let (address, prefix) = subnet.split_once('/').unwrap();
        let address: IpAddr = address.parse().unwrap();
        let prefix = prefix.parse().unwrap();
        let reply = self.send(&TestQuery::new(name, record_type).ecs(address, prefix));

        let option = reply.edns.as_ref().and_then(|edns| edns.option(EdnsCode::Subnet));
        let Some(EdnsOption::Subnet(ecs)) = option else { panic!("no ECS option in {reply}") };
        assert_eq!((ecs.addr(), ecs.source_prefix()), (address, prefix));

        let scope = ecs.scope_prefix();
        (reply, scope)
    }

    /// Returns the addresses, in order, that are given to the /24 with this number in 10.0.0.0/8.
    pub fn addresses(&mut self, record_type: RecordType, group: u32) -> Vec<String> {
        let subnet = Ipv4Addr::from_bits(0x0a00_0000 + (group << 8));
        answer_data(&self.send(&TestQuery::new(WWW, record_type).ecs(subnet.into(), 24)))
    }

    /// Returns every IPv4 address that is currently being answered, sorted as text.
    pub fn answered(&mut self) -> Vec<String> {
        self.count_answers(RecordType::A, 300).into_keys().collect()
    }

    /// Asserts the share of replies that contain each address, to within five standard deviations.
    #[track_caller]
    pub fn assert_shares(
        &mut self,
        record_type: RecordType,
        queries: u32,
        expected: &[(&str, f64)],
    ) {
        let counts = self.count_answers(record_type, queries);
        assert_eq!(counts.len(), expected.len(), "{counts:?}");

        let queries = f64::from(queries);
        for &(address, expected_share) in expected {
            let share = f64::from(counts.get(address).copied().unwrap_or(0)) / queries;
            let deviation = (expected_share * (1.0 - expected_share) / queries).sqrt();
            assert!((share - expected_share).abs() <= 5.0 * deviation, "{address}: {counts:?}");
        }
    }

    /// Sends one query from each of `queries` client groups, and counts the replies that contain
    /// each address.
    fn count_answers(&mut self, record_type: RecordType, queries: u32) -> BTreeMap<String, u32> {
        let mut counts = BTreeMap::new();
        for group in 0..queries {
            let addresses = self.addresses(record_type, group);
            assert!(!addresses.is_empty(), "a reply has no answer");

            for address in addresses {
                *counts.entry(address).or_default() += 1;
            }
        }
        counts
    }
}

/// Returns the `[[service]]` section for [`WWW`]. Each endpoint is an address, optionally followed by
/// a space and more keys.
pub fn service(keys: &str, endpoints: &[&str]) -> String {
    named_service(WWW, keys, endpoints)
}

/// Returns a `[[service]]` section, as [`service`] does, for any name.
pub fn named_service(name: &str, keys: &str, endpoints: &[&str]) -> String {
    let inline_table = |endpoint: &&str| match endpoint.split_once(' ') {
        Some((address, keys)) => format!("{{ address = \"{address}\", {keys} }}"),
        None => format!("{{ address = \"{endpoint}\" }}"),
    };
    let endpoints: Vec<_> = endpoints.iter().map(inline_table).collect();
    format!("[[service]]\nname = \"{name}\"\n{keys}\nendpoints = [{}]\n", endpoints.join(", "))
}

pub fn edns_query(name: &str, record_type: RecordType, payload_size: u16) -> TestQuery {
    TestQuery { edns: Some((payload_size, 0)), ..TestQuery::new(name, record_type) }
}

/// Returns a query with the DO flag.
pub fn dnssec_query(name: &str, record_type: RecordType) -> TestQuery {
    TestQuery { edns: Some((1232, 0x8000)), ..TestQuery::new(name, record_type) }
}

/// Returns the RDATA of each answer record, as text.
pub fn answer_data(reply: &Message) -> Vec<String> {
    reply.answers.iter().map(|record| record.data.to_string()).collect()
}

/// Returns each record as a line of a zone file.
pub fn zone_lines(records: &[Record]) -> Vec<String> {
    let line = |record: &Record| {
        let Record { name, ttl, dns_class, data, .. } = record;
        format!("{} {ttl} {dns_class} {} {data}", name.to_ascii(), record.record_type())
    };
    records.iter().map(line).collect()
}

/// Asserts that a reply is authoritative, has this RCODE and no answer, and carries the zone's SOA
/// record with this TTL.
#[track_caller]
pub fn assert_negative(reply: &Message, rcode: ResponseCode, ttl: u32) {
    assert_eq!(reply.metadata.response_code, rcode);
    assert!(reply.metadata.authoritative);
    assert!(!reply.metadata.truncation);
    assert!(!reply.metadata.recursion_available);
    assert!(reply.answers.is_empty(), "{reply}");

    let soa = format!(
        "example.com. {ttl} IN SOA ns1.example.com. hostmaster.example.com. 1 7200 900 1209600 300"
    );
    assert_eq!(zone_lines(&reply.authorities), [soa]);
}
