//! Whom the sites are asked to probe. Nothing is sent.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use windrose_clients::{
    Client, Figure, Inquiry, Latencies, Occasion, Origin, Reach, World, latency_group,
};
use windrose_model::{ClientRule, Latency, ProbeMode, Site};

const START: u32 = 1_800_000_000;
const DAY: u32 = 86_400;

struct Server {
    world: Arc<World>,
    seconds: u32,
    has_failure: bool,
}

impl Server {
    fn new(groups: usize) -> Self {
        let rules = [
            ("10.1.0.0/16", ProbeMode::Always),
            ("10.1.1.0/24", ProbeMode::Never),
            ("10.2.0.0/16", ProbeMode::OnFailure),
            ("10.3.0.0/16", ProbeMode::Proved),
            ("224.0.0.0/3", ProbeMode::Always),
            ("12.0.0.0/8", ProbeMode::Never),
        ];
        let rules = rules.map(|(network, probe)| ClientRule {
            networks: vec![network.parse().unwrap()],
            probe: Some(probe),
            ..ClientRule::default()
        });
        let (mut world, site) = (
            World::new(&rules, u64::from(START) * 1000),
            Site { name: "a".into(), ..Site::default() },
        );
        world.measure(
            Arc::new(Latencies::new(vec!["a".into()], groups, 0)),
            &Latency { active: true, ..Latency::default() },
            &[Arc::new(site)],
        );
        Self { world: Arc::new(world), seconds: 0, has_failure: false }
    }

    /// Has a policy read the latency. Returns that, and whether the address is then to be probed.
    fn query(&self, address: IpAddr, origin: Origin) -> (Option<f64>, bool) {
        let (now, mut inquiry) = (u64::from(self.seconds) * 1000, Inquiry::default());
        let client = match origin {
            Origin::Subnet => Client::in_subnet(address),
            _ => Client::new(address, origin == Origin::Connection, None),
        };
        if origin == Origin::Connection {
            self.world.note_proof(address, now);
        }
        inquiry.begin(
            &self.world,
            client,
            Occasion {
                now_ms: now,
                has_failure: self.has_failure,
                may_probe: true,
                ..Occasion::default()
            },
        );
        let figure = inquiry.latency(0).map(|it| it.milliseconds);
        let requests = self.world.take_requests(now, 10, |_| true);
        assert!(requests.iter().all(|it| it.address == address.to_canonical()));
        (figure, !requests.is_empty())
    }

    fn probes(&self, address: &str, origin: Origin) -> bool {
        self.query(address.parse().unwrap(), origin).1
    }

    fn record(&self, address: IpAddr, reach: Reach) -> bool {
        let figure = Figure { microseconds: 5000, reach, measured: START + self.seconds };
        self.world.latencies().unwrap().record(latency_group(address), "a", figure)
    }
}

#[test]
fn only_an_address_that_is_proved_and_public_or_else_listed_is_probed() {
    let special = [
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
    let never = ["10.1.1.1", "10.2.0.1", "12.0.0.1", "224.0.0.1", "255.255.255.255"];
    let cases = [
        (&special[..], [false; 3]),
        (&never, [false; 3]),
        (&["11.0.0.1", "2a00::1", "::ffff:11.0.0.1", "10.3.0.1"], [false, false, true]),
        (&["10.1.0.1"], [false, true, true]),
    ];
    for (addresses, expected) in cases {
        for address in addresses {
            let probes = [Origin::Subnet, Origin::Datagram, Origin::Connection]
                .map(|it| Server::new(10).probes(address, it));
            assert_eq!(probes, expected, "{address}");
        }
    }
    assert!(Server { has_failure: true, ..Server::new(10) }.probes("10.2.0.1", Origin::Datagram));
}

#[test]
fn a_proof_is_for_one_address_and_a_week_and_a_group_is_probed_only_when_its_figure_is_old() {
    let (mut server, resolver) = (Server::new(10), IpAddr::from([11, 0, 0, 1]));
    assert!(!server.record(resolver, Reach::Full), "nobody has asked for this figure");
    assert!(
        server.probes("11.0.0.1", Origin::Connection)
            && !server.probes("11.0.0.1", Origin::Connection)
    );
    server.seconds = 60;
    assert!(
        !server.probes("11.0.0.2", Origin::Datagram) && server.probes("11.0.0.1", Origin::Datagram)
    );
    assert!(server.record(resolver, Reach::Full) && server.record(resolver, Reach::Nothing));
    let at = |seconds| {
        server.seconds = seconds;
        server.query(resolver, Origin::Datagram)
    };
    assert_eq!(
        [3000, 4000, 2 * DAY, 8 * DAY].map(at),
        [(Some(5.0), false), (Some(5.0), true), (None, true), (None, false)]
    );
}

#[test]
fn a_group_without_a_full_figure_is_tried_at_the_next_address_that_it_proves() {
    let mut server = Server::new(10);
    assert!(
        server.probes("11.0.0.1", Origin::Connection)
            && server.record([11, 0, 0, 1].into(), Reach::Partial)
    );
    server.seconds = 100;
    let asks_twice =
        |it| server.probes(it, Origin::Connection) || server.probes(it, Origin::Datagram);
    assert_eq!(["11.0.0.1", "11.0.0.2"].map(asks_twice), [false, true]);
}

#[test]
fn a_flood_of_proved_addresses_evicts_no_group_that_is_in_use() {
    let (server, address) = (Server::new(1000), |number: u32| {
        IpAddr::from(Ipv4Addr::from_bits(0x0b00_0001 + (number << 8)))
    });
    assert!((0..500).all(|it| server.query(address(it), Origin::Connection).1
        && server.record(address(it), Reach::Full)));
    (500..50_000).for_each(|it| _ = server.query(address(it), Origin::Connection));
    assert!(server.world.latencies().unwrap().groups() < 1220);
    assert!((0..500).all(|it| server.query(address(it), Origin::Datagram).0.is_some()));
}
