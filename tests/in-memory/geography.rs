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
