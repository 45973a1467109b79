//! Steering by the client's location, from geolocation databases and `[[client]]` rules.

use hickory_proto::rr::RecordType::{A, AAAA};
use serde_json::json;
use windrose_harness::{TestDir, city, mmdb};

use crate::fixture::{TestServer, WWW, answer_data, service};

const FRA: &str = "192.0.2.1";
const IAD: &str = "192.0.2.2";
const SIN: &str = "192.0.2.3";

const SITES: &str = "
    [site.fra]
    location = [50.11, 8.68]
    [site.iad]
    location = [38.95, -77.45]
    [site.sin]
    location = [1.36, 103.99]";

const ENDPOINTS: [&str; 4] = [
    "192.0.2.1 site = \"fra\"",
    "192.0.2.2 site = \"iad\"",
    "192.0.2.3 site = \"sin\"",
    "2001:db8::3 site = \"sin\"",
];

fn city_database() -> Vec<u8> {
    let berlin = city("EU", "DE", [52.5, 13.4]);
    let munich = city("EU", "DE", [48.1, 11.6]);
    let chicago = city("NA", "US", [41.9, -87.6]);
    let tokyo = city("AS", "JP", [35.7, 139.7]);

    let networks = [
        ("11.0.0.0/9", 0),
        ("11.128.0.0/9", 1),
        ("12.0.0.0/8", 2),
        ("13.0.0.0/8", 3),
        ("2a00::/16", 0),
    ];
    let networks = networks.map(|(network, record)| (network.parse().unwrap(), record));
    mmdb(&[berlin, munich, chicago, tokyo], networks)
}

fn asn_database() -> Vec<u8> {
    mmdb(&[json!({ "autonomous_system_number": 64500 })], [("12.8.0.0/16".parse().unwrap(), 0)])
}

fn serve(select: &str, client_rules: &str) -> TestServer {
    let dir = TestDir::default();
    let databases =
        [dir.write("city.mmdb", city_database()), dir.write("asn.mmdb", asn_database())];

    let service = service(&format!("select = {select}"), &ENDPOINTS);
    TestServer::new(
        "",
        &format!("[geo]\ndatabase = {databases:?}\n{SITES}\n{service}{client_rules}"),
    )
}

/// Asserts the address and the ECS scope in the reply to a client.
#[track_caller]
fn assert_steers(server: &mut TestServer, subnet: &str, address: &str, expected_scope: u8) {
    let (reply, scope) = server.ask_from(subnet, WWW, A);
    assert_eq!(answer_data(&reply), [address]);
    assert_eq!(scope, expected_scope);
}

#[test]
fn nearest_picks_the_closest_site_that_can_answer() {
    let mut server = serve("\"nearest\"", "");
    assert_steers(&mut server, "11.1.2.0/24", FRA, 9);
    assert_steers(&mut server, "2a00:1::/56", FRA, 16);
    assert_steers(&mut server, "12.1.2.0/24", IAD, 8);
    assert_steers(&mut server, "13.1.2.0/24", SIN, 8);

    // Only one site has an IPv6 address.
    let (reply, _) = server.ask_from("11.1.2.0/24", WWW, AAAA);
    assert_eq!(answer_data(&reply), ["2001:db8::3"]);

    // Clients that are not in the database are spread by weight.
    server.assert_shares(A, 900, &[FRA, IAD, SIN].map(|address| (address, 1.0 / 3.0)));

    server.drain(FRA);
    assert_steers(&mut server, "11.1.2.0/24", IAD, 9);
}

#[test]
fn the_scope_of_a_geo_map_follows_the_attributes_that_it_read() {
    let map = r#"policy = "geo-map", country.de = "sin", continent.NA = "fra", default = "iad""#;

    let mut server = serve(&format!("{{ {map} }}"), "");
    assert_steers(&mut server, "11.1.2.0/24", SIN, 8);
    assert_steers(&mut server, "12.8.2.0/24", FRA, 8);
    assert_steers(&mut server, "200.1.2.0/24", IAD, 1);

    let mut server = serve(&format!("{{ {map}, asn.AS64500 = \"sin\" }}"), "");
    assert_steers(&mut server, "12.8.2.0/24", SIN, 16);
    assert_steers(&mut server, "12.128.2.0/24", FRA, 9);
}

#[test]
fn the_longest_rule_wins_and_no_scope_extends_into_another_rule() {
    let rules = r#"
        [[client]]
        network = "10.1.0.0/16"
        latency = { fra = "95ms", iad = "12ms", sin = "200ms" }
        [[client]]
        network = "11.0.0.0/8"
        site = "sin"
        [[client]]
        network = "11.1.0.0/16"
        site = "iad"
        [[client]]
        network = "13.0.0.0/16"
        location = [48.86, 2.35]"#;
    let mut server = serve("\"fastest\"", rules);

    assert_steers(&mut server, "10.1.2.0/24", IAD, 16);
    assert_steers(&mut server, "11.1.2.0/24", IAD, 16);
    assert_steers(&mut server, "11.200.2.0/24", SIN, 9);
    assert_steers(&mut server, "13.0.2.0/24", FRA, 16);
    assert_steers(&mut server, "13.1.2.0/24", SIN, 16);

    // Nothing is known about these clients, so only their scope is predictable.
    for (subnet, expected) in [("10.2.0.0/24", 15), ("8000::/56", 1)] {
        let (_, scope) = server.ask_from(subnet, WWW, A);
        assert_eq!(scope, expected, "{subnet}");
    }

    // A pin is ignored while its site has no eligible endpoint.
    server.drain(IAD);
    assert_steers(&mut server, "11.1.2.0/24", FRA, 16);
}

/// The tests' resolver is near iad. One private network has a rule.
const RESOLVER_RULES: &str = "
    [[client]]
    network = '127.0.0.0/8'
    location = [39.0, -77.0]
    [[client]]
    network = '172.16.0.0/16'
    location = [1.0, 104.0]";

#[test]
fn the_resolver_stands_in_for_an_unroutable_prefix() {
    let blocks = [
        ("10.1.2.0/24", 8),
        ("192.168.1.0/24", 16),
        ("100.64.1.0/24", 10),
        ("169.254.1.0/24", 16),
        ("0.1.2.0/24", 8),
        ("198.18.0.0/24", 15),
        ("240.0.0.0/24", 4),
        ("fd00:1::/56", 7),
        ("fe80::/56", 10),
        ("::1/128", 3),
        ("2001:db8::/56", 32),
        // The scope leaves out the network that has a rule.
        ("172.24.0.0/24", 13),
    ];
    for select in ["'nearest'", "'fastest'", "'score'"] {
        let mut server = serve(select, RESOLVER_RULES);
        for (subnet, block) in blocks {
            let (reply, scope) = server.ask_from(subnet, WWW, A);
            assert_eq!(
                (answer_data(&reply), scope),
                (vec![IAD.into()], block),
                "{select} {subnet}"
            );
        }

        let (reply, scope) = server.ask_from("172.16.1.0/24", WWW, A);
        assert_eq!((answer_data(&reply), scope), (vec![SIN.into()], 16), "{select}");
    }
}

#[test]
fn an_unroutable_prefix_is_in_the_group_of_its_resolver() {
    let mut server = serve("'hash'", RESOLVER_RULES);
    let of_resolver = answer_data(&server.ask(WWW, A));
    for third in 0..30 {
        let (reply, scope) = server.ask_from(&format!("192.168.{third}.0/24"), WWW, A);
        assert_eq!((answer_data(&reply), scope), (of_resolver.clone(), 16));
    }

    // Nothing is known of this resolver, so the prefixes are all that tells its clients apart.
    assert_eq!(serve("'hash'", "").answered().len(), 3);
    assert_eq!(serve("'weighted'", RESOLVER_RULES).ask_from("10.1.2.0/24", WWW, A).1, 0);
}

#[test]
fn the_scope_of_an_unknown_client_leaves_out_unroutable_prefixes() {
    // The database has nothing in 192.0.0.0/2, which includes 192.168.0.0/16.
    let (_, scope) = serve("'nearest'", RESOLVER_RULES).ask_from("192.169.0.0/24", WWW, A);
    assert_eq!(scope, 16);
}

#[test]
fn a_client_without_a_location_gets_a_site_without_one_only_as_a_last_resort() {
    for select in ["nearest", "fastest", "score"] {
        let endpoints = [ENDPOINTS[0], ENDPOINTS[1], "192.0.2.8 site = 'lab'", "192.0.2.9"];
        let service = service(&format!("select = '{select}'"), &endpoints);
        let mut server = TestServer::new("", &format!("{SITES}\n[site.lab]\n{service}"));
        server.assert_shares(A, 400, &[(FRA, 0.5), (IAD, 0.5)]);

        server.mark_down(FRA);
        assert_eq!(server.answered(), [IAD], "{select}");
        server.mark_down(IAD);
        assert_eq!(server.answered(), ["192.0.2.8", "192.0.2.9"], "{select}");
    }
}
