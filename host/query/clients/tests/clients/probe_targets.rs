//! Which addresses are queued for latency probes. These tests send no packets.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use windrose_clients::{
    AddressSource, Client, ClientDb, ClientLookup, LatencyTable, LookupContext, Reach,
    RttMeasurement, resolver_group,
};
use windrose_model::{ClientRule, Latency, ProbeMode, Site};

/// The Unix time at which each test starts.
const START: u32 = 1_800_000_000;
const DAY: u32 = 86_400;

/// A client database with one site and active probing, on a virtual clock.
struct Fixture {
    db: Arc<ClientDb>,
    elapsed_seconds: u32,
    /// Whether the queried service has an endpoint that is down.
    has_failure: bool,
}

impl Fixture {
    fn new(max_groups: usize) -> Self {
        let modes = [
            ("10.1.0.0/16", ProbeMode::Always),
            ("10.1.1.0/24", ProbeMode::Never),
            ("10.2.0.0/16", ProbeMode::OnFailure),
            ("10.3.0.0/16", ProbeMode::Proved),
            ("224.0.0.0/3", ProbeMode::Always),
            ("12.0.0.0/8", ProbeMode::Never),
        ];
        let rules = modes.map(|(network, mode)| ClientRule {
            networks: vec![network.parse().unwrap()],
            probe: Some(mode),
            ..ClientRule::default()
        });

        let table = Arc::new(LatencyTable::new(vec!["a".into()], max_groups, 0));
        let settings = Latency { active: true, ..Latency::default() };
        let site = Arc::new(Site { name: "a".into(), ..Site::default() });
        let mut db = ClientDb::new(&rules, u64::from(START) * 1000);
        db.enable_latency(table, &settings, &[site]);

        Self { db: Arc::new(db), elapsed_seconds: 0, has_failure: false }
    }

    /// Looks up a client's RTT as a policy would. Returns the RTT in milliseconds, and whether the
    /// lookup queued a probe.
    fn query(&self, address: IpAddr, origin: AddressSource) -> (Option<f64>, bool) {
        let now_ms = u64::from(self.elapsed_seconds) * 1000;
        let is_tcp = origin == AddressSource::Tcp;
        let client = match origin {
            AddressSource::Ecs => Client::from_ecs(address),
            _ => Client::new(address, is_tcp, None),
        };
        if is_tcp {
            self.db.record_proof(address, now_ms);
        }

        let context = LookupContext {
            now_ms,
            has_down_endpoint: self.has_failure,
            may_probe: true,
            ..LookupContext::default()
        };
        let mut lookup = ClientLookup::default();
        lookup.begin(&self.db, client, context);
        let rtt = lookup.latency(0).map(|rtt| rtt.milliseconds);

        let requests = self.db.take_probe_targets(now_ms, 10, |_| true);
        assert!(requests.iter().all(|request| request.address == address.to_canonical()));
        (rtt, !requests.is_empty())
    }

    fn queues_probe(&self, address: &str, origin: AddressSource) -> bool {
        let (_, is_queued) = self.query(address.parse().unwrap(), origin);
        is_queued
    }

    /// Reports a probe that took 5 ms, and returns whether the table accepted it.
    fn record(&self, address: IpAddr, reach: Reach) -> bool {
        let measured = START + self.elapsed_seconds;
        let measurement = RttMeasurement { microseconds: 5000, reach, measured_at: measured };
        self.db.latencies().unwrap().record(resolver_group(address), "a", measurement)
    }
}

#[test]
fn an_address_is_probed_only_if_it_is_verified_and_public_or_a_rule_allows_it() {
    let special_purpose = [
        "10.9.0.1",
        "127.0.0.1",
        "169.254.169.254",
        "100.64.0.1",
        "192.168.0.1",
        "::1",
        "fe80::1",
        "fd00::1",
        "::ffff:10.9.0.1",
        "2002:a00:1::",
        "64:ff9b::a00:1",
    ];
    let excluded = ["10.1.1.1", "10.2.0.1", "12.0.0.1", "224.0.0.1", "255.255.255.255"];
    let needs_verification = ["11.0.0.1", "2a00::1", "::ffff:11.0.0.1", "10.3.0.1"];
    let always_allowed = ["10.1.0.1"];

    // Each case says whether the address is probed when it comes from ECS, UDP and TCP.
    let origins = [AddressSource::Ecs, AddressSource::Udp, AddressSource::Tcp];
    let cases = [
        (&special_purpose[..], [false; 3]),
        (&excluded, [false; 3]),
        (&needs_verification, [false, false, true]),
        (&always_allowed, [false, true, true]),
    ];
    for (addresses, expected) in cases {
        for address in addresses {
            let queued = origins.map(|origin| Fixture::new(10).queues_probe(address, origin));
            assert_eq!(queued, expected, "{address}");
        }
    }

    let failing = Fixture { has_failure: true, ..Fixture::new(10) };
    assert!(failing.queues_probe("10.2.0.1", AddressSource::Udp));
}

#[test]
fn verification_covers_one_address_for_a_week_and_only_old_measurements_are_repeated() {
    let mut fixture = Fixture::new(10);
    let resolver = IpAddr::from([11, 0, 0, 1]);
    assert!(!fixture.record(resolver, Reach::Full), "this measurement was not requested");

    assert!(fixture.queues_probe("11.0.0.1", AddressSource::Tcp));
    assert!(!fixture.queues_probe("11.0.0.1", AddressSource::Tcp));

    fixture.elapsed_seconds = 60;
    assert!(!fixture.queues_probe("11.0.0.2", AddressSource::Udp));
    assert!(fixture.queues_probe("11.0.0.1", AddressSource::Udp));
    assert!(fixture.record(resolver, Reach::Full));
    assert!(fixture.record(resolver, Reach::Unreachable));

    let steps = [
        (3000, Some(5.0), false),
        (4000, Some(5.0), true),
        (2 * DAY, None, true),
        (8 * DAY, None, false),
    ];
    for (seconds, rtt, is_queued) in steps {
        fixture.elapsed_seconds = seconds;
        assert_eq!(fixture.query(resolver, AddressSource::Udp), (rtt, is_queued), "at {seconds} s");
    }
}

#[test]
fn a_group_with_a_partial_measurement_is_probed_again_at_its_next_verified_address() {
    let mut fixture = Fixture::new(10);
    assert!(fixture.queues_probe("11.0.0.1", AddressSource::Tcp));
    assert!(fixture.record([11, 0, 0, 1].into(), Reach::Partial));

    fixture.elapsed_seconds = 100;
    let either_query_queues_probe = |address| {
        fixture.queues_probe(address, AddressSource::Tcp)
            || fixture.queues_probe(address, AddressSource::Udp)
    };
    assert!(!either_query_queues_probe("11.0.0.1"));
    assert!(either_query_queues_probe("11.0.0.2"));
}

#[test]
fn a_flood_of_verified_addresses_evicts_no_group_that_is_in_use() {
    let fixture = Fixture::new(1000);
    let address = |number: u32| IpAddr::from(Ipv4Addr::from_bits(0x0b00_0001 + (number << 8)));

    for number in 0..500 {
        let (_, is_queued) = fixture.query(address(number), AddressSource::Tcp);
        assert!(is_queued);
        assert!(fixture.record(address(number), Reach::Full));
    }

    for number in 500..50_000 {
        fixture.query(address(number), AddressSource::Tcp);
    }
    assert!(fixture.db.latencies().unwrap().group_count() < 1220);

    for number in 0..500 {
        let (rtt, _) = fixture.query(address(number), AddressSource::Udp);
        assert!(rtt.is_some());
    }
}
