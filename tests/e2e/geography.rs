//! Loading and reloading geolocation databases, and what the commands say about geographic steering.
//! The steering itself is tested in `tests/in-memory`.

use serde_json::json;
use windrose_harness::{city, mmdb, wait_until};

use crate::assert_contains;
use crate::rig::{TestServer, service};

const SITES: &str = "[site.fra]\nlocation = [50.11, 8.68]\n[site.iad]\nlocation = [38.95, -77.45]\n[site.sin]\nlocation = [1.36, 103.99]\n";
const ENDPOINTS: [&str; 4] = [
    "192.0.2.1 site = \"fra\"",
    "192.0.2.2 site = \"iad\"",
    "192.0.2.3 site = \"sin\"",
    "2001:db8::3 site = \"sin\"",
];

const CHICAGO: usize = 1;
const TOKYO: usize = 2;

/// Returns a database with 11.0.0.0/9 in Berlin, 13.0.0.0/8 in Tokyo, and 12.0.0.0/8 in the given
/// city.
fn city_database(city_of_12: usize) -> Vec<u8> {
    let records = [
        city("EU", "DE", [52.5, 13.4]),
        city("NA", "US", [41.9, -87.6]),
        city("AS", "JP", [35.7, 139.7]),
    ];
    let networks = [("11.0.0.0/9", 0), ("12.0.0.0/8", city_of_12), ("13.0.0.0/8", TOKYO)];
    mmdb(&records, networks.map(|(network, record)| (network.parse().unwrap(), record)))
}

fn serve(select: &str, client_rules: &str) -> TestServer {
    let geo = "[geo]\ndatabase = [\"city.mmdb\", \"asn.mmdb\"]";
    let service = service(&format!("select = {select}"), &ENDPOINTS);
    let asn_record = json!({ "autonomous_system_number": 64500 });

    let mut server = TestServer::new("", &format!("{geo}\n{SITES}{service}{client_rules}"));
    server.dir.write("city.mmdb", city_database(CHICAGO));
    server.dir.write("asn.mmdb", mmdb(&[asn_record], [("12.8.0.0/16".parse().unwrap(), 0)]));
    server.start();
    server
}

#[test]
fn explain_shows_the_clients_location_and_the_scope() {
    let server = serve("\"nearest\"", "");

    assert_contains!(
        server.run("explain www.example.com --client 11.1.2.3"),
        "location: 52.50, 13.40",
        "scope /9"
    );
}

#[test]
fn explain_shows_what_comes_from_a_client_rule() {
    let rules = r#"
        [[client]]
        network = "10.1.0.0/16"
        latency = { fra = "95ms", iad = "12ms", sin = "200ms" }
        [[client]]
        network = "11.1.0.0/16"
        site = "iad""#;
    let server = serve("\"fastest\"", rules);

    assert_contains!(
        server.run("explain www.example.com --client 10.1.2.3"),
        "latency to iad: 12.0 ms, by a rule"
    );
    assert_contains!(
        server.run("explain www.example.com --client 11.1.2.3"),
        "a [[client]] rule pins the client"
    );
}

#[test]
fn mistakes_in_a_geo_map_are_reported_by_check_policy_load_and_reload() {
    let server = serve(r#"{ policy = "geo-map", country.de = "sin", default = "iad" }"#, "");

    server.edit("default = \"iad\"", "default = \"aid\"");
    assert_contains!(
        server.run("check"),
        "warning: www.example.com: policy geo-map says: the map names \"aid\""
    );
    assert_contains!(
        server.run("policy load www.example.com geo-map --param default=far"),
        "the map names \"far\""
    );

    server.edit("country.de", "country.UK");
    assert_contains!(server.run_failing("reload"), "`country` cannot have \"UK\"; write GB");
}

#[test]
fn a_changed_database_is_reloaded_and_a_corrupt_one_is_ignored() {
    let server = serve("\"nearest\"", "");
    let answer_and_scope = || server.answer_and_scope("12.1.2.0");
    let from_chicago = ("192.0.2.2".to_owned(), 8);
    // The scope widens, because the neighbouring /8 is in Tokyo too.
    let from_tokyo = ("192.0.2.3".to_owned(), 7);

    server.dir.write("city.mmdb", city_database(TOKYO));
    wait_until("the new file is in use", || answer_and_scope() == from_tokyo);

    server.dir.write("city.mmdb", &city_database(CHICAGO)[..200]);
    server.wait_for_log("the last good geolocation databases keep serving");
    assert_contains!(server.run_failing("reload"), "cannot use city.mmdb");
    assert_eq!(answer_and_scope(), from_tokyo);

    server.dir.write("city.mmdb", city_database(CHICAGO));
    wait_until("the repaired file is in use", || answer_and_scope() == from_chicago);
}
