//! What a lookup returns about a client, and the ECS scope for which that is valid.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use serde_json::{Map, Value, json};
use windrose_clients::{
    Client, ClientDb, ClientLookup, GeoDb, LatencyTable, LookupContext, Reach, RttMeasurement,
    resolver_group,
};
use windrose_harness::{city, mmdb};
use windrose_model::{ClientRule, Latency, Network, Site};

/// Something that can be looked up about a client.
#[derive(Clone, Copy)]
enum Attribute {
    Location,
    Country,
    Continent,
    Asn,
    /// The RTT to the site with this id.
    Rtt(u32),
    Group,
    PinnedSite,
}

const ATTRIBUTES: [Attribute; 8] = [
    Attribute::Location,
    Attribute::Country,
    Attribute::Continent,
    Attribute::Asn,
    Attribute::Rtt(0),
    Attribute::Rtt(1),
    Attribute::Group,
    Attribute::PinnedSite,
];

fn has_bit(mask: u8, bit: u8) -> bool {
    mask >> bit & 1 == 1
}

/// Returns the attributes whose bits are set in `mask`.
fn attributes_in(mask: u8) -> Vec<Attribute> {
    (0..8).filter(|&bit| has_bit(mask, bit)).map(|bit| ATTRIBUTES[usize::from(bit)]).collect()
}

/// Looks up some attributes of an ECS client, and returns their values and the resulting scope.
fn look_up(db: &Arc<ClientDb>, address: IpAddr, attributes: &[Attribute]) -> (Vec<Value>, u8) {
    let client = Client::from_ecs(address);
    let mut lookup = ClientLookup::default();
    lookup.begin(db, client, LookupContext::default());

    let code_to_json =
        |code: Option<[u8; 2]>| json!(code.map(|code| code.escape_ascii().to_string()));
    let mut pin_scope = 0;
    let mut values = Vec::new();
    for attribute in attributes {
        values.push(match *attribute {
            Attribute::Location => json!(lookup.location()),
            Attribute::Country => code_to_json(lookup.country()),
            Attribute::Continent => code_to_json(lookup.continent()),
            Attribute::Asn => json!(lookup.asn()),
            Attribute::Rtt(site) => json!(lookup.latency(site).map(|rtt| rtt.milliseconds)),
            Attribute::Group => json!(lookup.group()),
            Attribute::PinnedSite => {
                let (site, scope) = db.pinned_site(client);
                pin_scope = scope;
                json!(site)
            }
        });
    }
    (values, lookup.scope().max(pin_scope))
}

fn with_geo_databases(mut db: ClientDb, databases: &[Vec<u8>]) -> Arc<ClientDb> {
    let mut geo = GeoDb::default();
    for bytes in databases {
        geo.add_database(bytes).unwrap();
    }

    db.geo = Arc::new(geo).into();
    Arc::new(db)
}

/// Gives the client group of each address a different measured RTT to one site.
fn add_measurements(db: &mut ClientDb, addresses: &[IpAddr]) {
    let site_names = ["a".into()];
    let table = Arc::new(LatencyTable::new(vec!["a".into()], 100, 0));
    for (&address, microseconds) in addresses.iter().zip(1..) {
        let packed = RttMeasurement { microseconds, reach: Reach::Full, measured_at: 0 }.to_word();
        table.importer(&site_names)((resolver_group(address), 0, vec![packed]));
    }

    let site = Arc::new(Site { name: "a".into(), ..Site::default() });
    db.enable_latency(table, &Latency::default(), &[site]);
}

/// Generates addresses in which few bits vary, so that networks often adjoin or contain each other.
fn any_address() -> impl Strategy<Value = IpAddr> {
    (any::<bool>(), any::<u32>()).prop_map(|(is_ipv4, bits)| {
        if is_ipv4 {
            Ipv4Addr::from_bits(bits & 0x8101_0381 | 0x7efe_fc7e).into()
        } else {
            let network_bits = u128::from(bits & 0x8001_8180 | 0x2000_0000);
            Ipv6Addr::from_bits(network_bits << 72 | 1 << 125).into()
        }
    })
}

fn any_network() -> impl Strategy<Value = Network> {
    (any_address(), 1..=32u8).prop_map(|(address, prefix)| {
        Network::new(address, if address.is_ipv4() { prefix } else { prefix + 26 })
    })
}

/// Generates a `[[client]]` rule that sets a random subset of its keys.
fn any_rule() -> impl Strategy<Value = ClientRule> {
    (any_network(), any::<u8>(), 0..3u8).prop_map(|(network, keys, value)| {
        let rtt = Duration::from_secs(value.into());
        let sites = (0..2).filter(|&site| has_bit(keys, site));
        ClientRule {
            networks: vec![network],
            latency: sites.map(|site| (site.into(), rtt)).collect(),
            site: has_bit(keys, 2).then_some(value.into()),
            location: has_bit(keys, 3).then_some([value.into(), 0.0]),
            country: has_bit(keys, 4).then_some([b'A', b'A' + value]),
            asn: has_bit(keys, 5).then_some(value.into()),
            ..ClientRule::default()
        }
    })
}

fn address_with_first_octet(octet: u8) -> IpAddr {
    IpAddr::from([octet, 0, 0, 0])
}

/// Generates rules that set an ASN, for distinct IPv4 networks of /8 or wider.
fn any_asn_rules() -> impl Strategy<Value = Vec<ClientRule>> {
    let network = (0..=255u8, 0..=8u8)
        .prop_map(|(octet, prefix)| (octet & !255u8.unbounded_shr(prefix.into()), prefix));
    let to_rule = |((octet, prefix), asn)| ClientRule {
        networks: vec![Network::new(address_with_first_octet(octet), prefix)],
        asn: Some(asn),
        ..ClientRule::default()
    };
    btree_map(network, 0..3u32, 0..20).prop_map(move |asns| asns.into_iter().map(to_rule).collect())
}

/// Finds the longest matching rule by a linear search, and returns its ASN.
fn expected_asn(rules: &[ClientRule], address: IpAddr) -> Option<u32> {
    let matching = rules.iter().filter(|rule| rule.networks[0].contains(address));
    matching.max_by_key(|rule| rule.networks[0].prefix_len())?.asn
}

/// Returns the shortest prefix around the first octet `octet` in which all ASNs are equal. `asns`
/// has the ASN for each first octet.
fn expected_scope(asns: &[Option<u32>], octet: u8) -> u8 {
    let is_uniform = |prefix: &u8| {
        let block = asns.chunks(256 >> prefix).nth(usize::from(octet) >> (8 - prefix)).unwrap();
        block.iter().all(|asn| *asn == block[0])
    };

    // The scope is 0 only if no rule applies to any address.
    let shortest = if asns.iter().any(Option::is_some) { 1 } else { 0 };
    (shortest..=8).find(is_uniform).unwrap()
}

proptest! {
    #![proptest_config(ProptestConfig {
        failure_persistence: None,
        ..ProptestConfig::with_cases(300)
    })]

    #[test]
    fn all_clients_inside_a_scope_have_the_same_attributes(
        geo_networks in vec((any_network(), 0..4usize), 0..12),
        rules in vec(any_rule(), 0..8),
        measured in vec(any_address(), 0..6),
        clients in vec((any_address(), any::<u8>(), any::<u128>()), 40),
    ) {
        let records = [
            city("EU", "DE", [1.0, 1.0]),
            city("EU", "DE", [2.0, 1.0]),
            city("EU", "FR", [2.0, 1.0]),
            json!({ "autonomous_system_number": 1 }),
        ];
        let always_present = ("2000::/4".parse().unwrap(), 0);
        let geo_database = mmdb(&records, [always_present].into_iter().chain(geo_networks));

        let mut db = ClientDb::new(&rules, 0);
        add_measurements(&mut db, &measured);
        let db = with_geo_databases(db, &[geo_database]);

        for &(address, mask, host_bits) in &clients {
            // A single attribute has a wider scope, which makes for a stricter test.
            for attributes in [mask, 1 << (mask % 8)].map(attributes_in) {
                let (values, scope) = look_up(&db, address, &attributes);
                let scope = Network::new(address, scope);

                let hosts = [0, host_bits, u128::MAX].map(|bits| scope.host(bits));
                let others = clients.iter().map(|&(other, ..)| other).chain(hosts);
                for other in others.filter(|&other| scope.contains(other)) {
                    let (other_values, _) = look_up(&db, other, &attributes);
                    prop_assert_eq!(&other_values, &values, "{} and {} in {}", address, other, scope);
                }
            }
        }
    }

    #[test]
    fn the_longest_rule_wins_and_the_scope_is_as_wide_as_possible(rules in any_asn_rules()) {
        let db = Arc::new(ClientDb::new(&rules, 0));
        let asns: Vec<_> =
            (0..=255).map(|octet| expected_asn(&rules, address_with_first_octet(octet))).collect();

        for octet in 0..=255u8 {
            let (values, scope) = look_up(&db, address_with_first_octet(octet), &[Attribute::Asn]);
            prop_assert_eq!(values, [json!(asns[usize::from(octet)])]);
            prop_assert_eq!(scope, expected_scope(&asns, octet));
        }
    }
}

#[test]
fn a_large_database_gives_each_network_its_record() {
    let network =
        |number: u32| Network::new(Ipv4Addr::from_bits(0x0b00_0000 + number * 0x1300).into(), 24);
    let records: Vec<_> = (0..5000).map(|asn| json!({ "autonomous_system_number": asn })).collect();
    let networks = (0..5000).map(|number| (network(number), number as usize));
    let db = with_geo_databases(ClientDb::default(), &[mmdb(&records, networks)]);

    for number in 0..5000 {
        let last_host = network(number).host(u128::MAX);
        assert_eq!(look_up(&db, last_host, &[Attribute::Asn]), (vec![json!(number)], 24));
    }
}

#[test]
fn a_corrupt_database_never_causes_a_panic() {
    let intact = mmdb(&[city("EU", "DE", [1.0, 2.0])], [("2a00::/12".parse().unwrap(), 0)]);
    let is_rejected = |bytes: &[u8]| GeoDb::default().add_database(bytes).is_err();

    assert!((0..intact.len()).all(|length| is_rejected(&intact[..length])));

    let flip_bit = |bit: usize| {
        let mut bytes = intact.clone();
        bytes[bit / 8] ^= 1 << (bit % 8);
        bytes
    };
    let rejected = (0..intact.len() * 8).filter(|&bit| is_rejected(&flip_bit(bit))).count();
    assert!(rejected > intact.len());
}

/// Reads one of MaxMind's test files, such as `GeoLite2-City-Test.mmdb`.
fn read_maxmind_file(edition: &str, extension: &str) -> Vec<u8> {
    let dir = std::env::var("MAXMIND_DATA").unwrap();
    std::fs::read(format!("{dir}/GeoLite2-{edition}-Test.{extension}")).unwrap()
}

/// Reads the networks and the records that a test database was built from.
fn read_maxmind_source(edition: &str) -> Vec<(Network, Value)> {
    let source: Vec<Map<String, Value>> =
        serde_json::from_slice(&read_maxmind_file(edition, "json")).unwrap();
    let parse_entry = |(cidr, record): (String, Value)| {
        let (address, prefix) = cidr.split_once('/').unwrap();
        (Network::new(address.parse().unwrap(), prefix.parse().unwrap()), record)
    };
    source.into_iter().flatten().map(parse_entry).collect()
}

/// Returns an attribute of a MaxMind record, in the form that [`look_up`] returns it.
fn maxmind_value(record: &Value, attribute: Attribute) -> Value {
    // Coordinates are stored in single precision.
    let degrees = |key| record["location"][key].as_f64().map(|degrees| f64::from(degrees as f32));
    match attribute {
        Attribute::Location => json!(degrees("latitude").zip(degrees("longitude"))),
        Attribute::Country => record["country"]["iso_code"].clone(),
        Attribute::Continent => record["continent"]["code"].clone(),
        Attribute::Asn => record["autonomous_system_number"].clone(),
        _ => unreachable!("a geolocation database has no such attribute"),
    }
}

#[test]
#[ignore = "needs MaxMind's test databases and their JSON sources, in the directory MAXMIND_DATA"]
fn maxmind_databases_match_their_json_sources() {
    let databases = ["City", "ASN"].map(|edition| read_maxmind_file(edition, "mmdb"));
    let db = with_geo_databases(ClientDb::default(), &databases);
    let editions: [(&str, &[Attribute]); 2] = [
        ("City", &[Attribute::Location, Attribute::Country, Attribute::Continent]),
        ("ASN", &[Attribute::Asn]),
    ];

    let mut compared = 0;
    for (edition, attributes) in editions {
        let entries = read_maxmind_source(edition);
        let first_and_last_hosts =
            entries.iter().flat_map(|(network, _)| [network.host(0), network.host(u128::MAX)]);

        for address in first_and_last_hosts {
            let (_, record) =
                entries.iter().rfind(|(network, _)| network.contains(address)).unwrap();
            let expected: Vec<_> =
                attributes.iter().map(|&attribute| maxmind_value(record, attribute)).collect();

            let (values, _) = look_up(&db, address, attributes);
            assert_eq!(values, expected, "{address}");
            compared += 1;
        }
    }
    assert!(compared > 1000, "{compared}");
}
