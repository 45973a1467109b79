//! What is known of clients, and over which scope.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use proptest::prelude::*;
use serde_json::{Value, json};
use windrose_clients::{
    Client, Figure, Geo, Inquiry, Latencies, Occasion, Reach, World, latency_group,
};
use windrose_harness::{city, mmdb};
use windrose_model::{ClientRule, Latency, Network, Site};

/// Reads the facts whose bits are set in `which`, and returns them with their scope.
fn read(world: &Arc<World>, address: IpAddr, which: u8) -> (Vec<Value>, u8) {
    let (mut inquiry, client, mut pin_scope) = (Inquiry::default(), Client::in_subnet(address), 0);
    inquiry.begin(world, client, Occasion::default());
    let letters = |code: Option<[u8; 2]>| json!(code.map(|it| it.escape_ascii().to_string()));
    let fact = |bit| match bit {
        0 => json!(inquiry.location()),
        1 => letters(inquiry.country()),
        2 => letters(inquiry.continent()),
        3 => json!(inquiry.asn()),
        4 | 5 => json!(inquiry.latency(bit - 4).map(|it| it.milliseconds)),
        6 => json!(inquiry.group()),
        _ => {
            pin_scope = world.pin(client).1;
            json!(world.pin(client).0)
        }
    };
    let facts = (0..8).filter(|bit| which >> bit & 1 == 1).map(fact).collect();
    (facts, inquiry.scope().max(pin_scope))
}

fn with_databases(mut world: World, databases: &[Vec<u8>]) -> Arc<World> {
    let mut geo = Geo::default();
    databases.iter().for_each(|bytes| geo.add_database(bytes).unwrap());
    world.geo = Arc::new(geo).into();
    Arc::new(world)
}

/// Few of its bits vary, so that networks often touch and hold each other.
fn address() -> impl Strategy<Value = IpAddr> {
    (any::<bool>(), any::<u32>()).prop_map(|(is_v4, bits)| match is_v4 {
        true => Ipv4Addr::from_bits(bits & 0x8101_0381 | 0x7efe_fc7e).into(),
        false => Ipv6Addr::from_bits(u128::from(bits & 0x8001_8180 | 0x2000_0000) << 72 | 1 << 125)
            .into(),
    })
}

fn network() -> impl Strategy<Value = Network> {
    (address(), 1..=32u8)
        .prop_map(|(it, prefix)| Network::new(it, if it.is_ipv4() { prefix } else { prefix + 26 }))
}

fn rule(network: Network, keys: u8, value: u8) -> ClientRule {
    let has = |bit: u8| keys >> bit & 1 == 1;
    ClientRule {
        networks: vec![network],
        latency: Vec::from_iter(
            [0, 1]
                .into_iter()
                .filter(|&it| has(it))
                .map(|it| (it.into(), Duration::from_secs(value.into()))),
        ),
        site: has(2).then_some(value.into()),
        location: has(3).then_some([value.into(), 0.0]),
        country: has(4).then_some([b'A', b'A' + value]),
        asn: has(5).then_some(value.into()),
        ..ClientRule::default()
    }
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::with_cases(300) })]

    #[test]
    fn two_clients_inside_one_scope_read_the_same_facts(
        entries in prop::collection::vec((network(), 0..4usize), 0..12),
        rules in prop::collection::vec((network(), any::<u8>(), 0..3u8), 0..8),
        measured in prop::collection::vec(address(), 0..6),
        clients in prop::collection::vec((address(), any::<u8>(), any::<u128>()), 40),
    ) {
        let rules: Vec<_> = rules.into_iter().map(|(network, keys, value)| rule(network, keys, value)).collect();
        let mut world = World::new(&rules, 0);
        let (sites, table) = (["a".into()], Arc::new(Latencies::new(vec!["a".into()], 100, 0)));
        for (&address, microseconds) in measured.iter().zip(1..) {
            let word = Figure { microseconds, reach: Reach::Full, measured: 0 }.to_word();
            table.importer(&sites)((latency_group(address), 0, vec![word]));
        }
        world.measure(table, &Latency::default(), &[Arc::new(Site { name: "a".into(), ..Site::default() })]);
        let records = [city("EU", "DE", [1.0, 1.0]), city("EU", "DE", [2.0, 1.0]), city("EU", "FR", [2.0, 1.0]), json!({ "autonomous_system_number": 1 })];
        let known = ("2000::/4".parse().unwrap(), 0);
        let world = with_databases(world, &[mmdb(&records, [known].into_iter().chain(entries))]);

        for &(address, which, bits) in &clients {
            // One fact alone has a wide scope, which is the harder test.
            for which in [which, 1 << (which % 8)] {
                let (facts, scope) = read(&world, address, which);
                let scope = Network::new(address, scope);
                let others = clients.iter().map(|it| it.0).chain([0, bits, u128::MAX].map(|it| scope.host(it)));
                for other in others.filter(|&it| scope.contains(it)) {
                    prop_assert_eq!(&read(&world, other, which).0, &facts, "{} and {} in {}", address, other, scope);
                }
            }
        }
    }

    #[test]
    fn the_longest_rule_counts_and_no_wider_scope_would_do(
        rules in prop::collection::btree_map((0..=255u8, 0..=8u8).prop_map(|(top, prefix)| (top & !255u8.unbounded_shr(prefix.into()), prefix)), 0..3u8, 0..20),
    ) {
        let address = |top: u8| IpAddr::from([top, 0, 0, 0]);
        let rules: Vec<_> = rules.into_iter().map(|((top, prefix), value)| rule(Network::new(address(top), prefix), 1 << 5, value)).collect();
        let expected = |top| rules.iter().filter(|it| it.networks[0].contains(address(top))).max_by_key(|it| it.networks[0].prefix_len()).and_then(|it| it.asn);
        let (world, values) = (Arc::new(World::new(&rules, 0)), Vec::from_iter((0..=255).map(expected)));
        for top in 0..=255u8 {
            let is_even = |prefix: &u8| values.chunks(256 >> prefix).nth(usize::from(top) >> (8 - prefix)).unwrap().windows(2).all(|it| it[0] == it[1]);
            prop_assert_eq!(read(&world, address(top), 1 << 3), (vec![json!(expected(top))], (u8::from(values.iter().any(Option::is_some))..=8).find(is_even).unwrap()));
        }
    }
}

#[test]
fn a_large_database_gives_each_network_its_record() {
    let network =
        |number: u32| Network::new(Ipv4Addr::from_bits(0x0b00_0000 + number * 0x1300).into(), 24);
    let records: Vec<_> = (0..5000).map(|it| json!({ "autonomous_system_number": it })).collect();
    let world = with_databases(
        World::default(),
        &[mmdb(&records, (0..5000).map(|it| (network(it), it as usize)))],
    );
    for number in 0..5000 {
        assert_eq!(
            read(&world, network(number).host(u128::MAX), 1 << 3),
            (vec![json!(number)], 24)
        );
    }
}

#[test]
fn a_damaged_database_is_refused_or_read_and_never_panics() {
    let sound = mmdb(&[city("EU", "DE", [1.0, 2.0])], [("2a00::/12".parse().unwrap(), 0)]);
    let read = |bytes: &[u8]| Geo::default().add_database(bytes).is_ok();
    assert!((0..sound.len()).all(|length| !read(&sound[..length])));
    let flips = (0..sound.len() * 8).map(|bit| {
        let mut bytes = sound.clone();
        bytes[bit / 8] ^= 1 << (bit % 8);
        read(&bytes)
    });
    assert!(flips.filter(|is_read| !is_read).count() > sound.len());
}

#[test]
#[ignore = "needs MaxMind's test databases and their JSON, in the folder MAXMIND_DATA"]
fn maxmind_databases_say_what_their_source_does() {
    let file = |name: String| {
        std::fs::read(format!("{}/GeoLite2-{name}", std::env::var("MAXMIND_DATA").unwrap()))
            .unwrap()
    };
    let world = with_databases(
        World::default(),
        &["City", "ASN"].map(|it| file(format!("{it}-Test.mmdb"))),
    );
    let mut compared = 0;
    for (name, which) in [("City", 0b111), ("ASN", 0b1000)] {
        let source: Vec<serde_json::Map<String, Value>> =
            serde_json::from_slice(&file(format!("{name}-Test.json"))).unwrap();
        let entries: Vec<(Network, _)> = source
            .iter()
            .flatten()
            .map(|(key, record)| {
                let (address, prefix) = key.split_once('/').unwrap();
                (Network::new(address.parse().unwrap(), prefix.parse().unwrap()), record)
            })
            .collect();
        for address in
            entries.iter().flat_map(|(network, _)| [0, u128::MAX].map(|it| network.host(it)))
        {
            let record = entries.iter().rfind(|(network, _)| network.contains(address)).unwrap().1;
            let degrees = |key| record["location"][key].as_f64().map(|it| f64::from(it as f32));
            let expected = [
                json!(degrees("latitude").zip(degrees("longitude"))),
                record["country"]["iso_code"].clone(),
                record["continent"]["code"].clone(),
                record["autonomous_system_number"].clone(),
            ];
            assert_eq!(
                read(&world, address, which).0,
                expected[if name == "City" { 0..3 } else { 3..4 }],
                "{address}"
            );
            compared += 1;
        }
    }
    assert!(compared > 1000, "{compared}");
}
