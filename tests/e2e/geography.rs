//! Steering by where clients are, from databases and from rules.

use hickory_proto::rr::RecordType;
use serde_json::json;
use windrose_harness::{city, mmdb, wait_until};

use crate::assert_holds;
use crate::rig::{Lab, service};

const SITES: &str = "[site.fra]\nlocation = [50.11, 8.68]\n[site.iad]\nlocation = [38.95, -77.45]\n[site.sin]\nlocation = [1.36, 103.99]\n";
const ENDPOINTS: [&str; 4] = [
    "192.0.2.1 site = \"fra\"",
    "192.0.2.2 site = \"iad\"",
    "192.0.2.3 site = \"sin\"",
    "2001:db8::3 site = \"sin\"",
];

/// 11/8 is in Germany, half of it in Berlin and half in Munich. The next two are as given.
fn cities(twelve: usize, thirteen: usize) -> Vec<u8> {
    let records = [
        city("EU", "DE", [52.5, 13.4]),
        city("EU", "DE", [48.1, 11.6]),
        city("NA", "US", [41.9, -87.6]),
        city("AS", "JP", [35.7, 139.7]),
    ];
    let networks = [
        ("11.0.0.0/9", 0),
        ("11.128.0.0/9", 1),
        ("12.0.0.0/8", twelve),
        ("13.0.0.0/8", thirteen),
        ("2a00::/16", 0),
    ];
    mmdb(&records, networks.map(|(network, record)| (network.parse().unwrap(), record)))
}

fn serve(select: &str, rules: &str) -> Lab {
    let geo = "[geo]\ndatabase = [\"city.mmdb\", \"asn.mmdb\"]";
    let mut lab = Lab::new(
        "",
        &format!("{geo}\n{SITES}{}{rules}", service(&format!("select = {select}"), &ENDPOINTS)),
    );
    lab.folder.write("city.mmdb", cities(2, 3));
    lab.folder.write(
        "asn.mmdb",
        mmdb(
            &[json!({ "autonomous_system_number": 64500 })],
            [("12.8.0.0/16".parse().unwrap(), 0)],
        ),
    );
    lab.start();
    lab
}

#[track_caller]
fn assert_steers(lab: &Lab, client: &str, host: u8, scope: u8) {
    assert_eq!(lab.steer(client), (format!("192.0.2.{host}"), scope));
}

#[test]
fn nearest_goes_on_to_the_next_site_and_to_the_only_one_of_a_family() {
    let lab = serve("\"nearest\"", "");
    assert_steers(&lab, "11.1.2.0", 1, 9);
    assert_steers(&lab, "2a00:1::", 1, 16);
    assert_steers(&lab, "12.1.2.0", 2, 8);
    assert_steers(&lab, "13.1.2.0", 3, 8);
    assert_eq!(lab.dig("+short +subnet=11.1.2.0/24 www.example.com AAAA"), "2001:db8::3");
    assert_holds!(
        lab.run("explain www.example.com --client 11.1.2.3"),
        "location: 52.50, 13.40",
        "scope /9"
    );
    // Clients that the database does not have go by weight.
    lab.assert_spread(
        RecordType::A,
        900,
        &[("192.0.2.1", 1.0 / 3.0), ("192.0.2.2", 1.0 / 3.0), ("192.0.2.3", 1.0 / 3.0)],
    );
    lab.run("drain --site fra");
    assert_steers(&lab, "11.1.2.0", 2, 9);
}

#[test]
fn a_map_has_the_scope_of_the_facts_that_it_needed() {
    let lab = serve(
        "{ policy = \"geo-map\", country.de = \"sin\", continent.NA = \"fra\", default = \"iad\" }",
        "",
    );
    assert_steers(&lab, "11.1.2.0", 3, 8);
    assert_steers(&lab, "12.8.2.0", 1, 8);
    assert_steers(&lab, "200.1.2.0", 2, 1);
    lab.change("default", "asn.AS64500 = \"sin\", default");
    assert_steers(&lab, "12.8.2.0", 3, 16);
    assert_steers(&lab, "12.128.2.0", 1, 9);

    lab.edit("default = \"iad\"", "default = \"aid\"");
    assert_holds!(
        lab.run("check"),
        "warning: www.example.com: policy geo-map says: the map names \"aid\""
    );
    assert_holds!(
        lab.run("policy load www.example.com geo-map --param default=far"),
        "the map names \"far\""
    );
    lab.edit("country.de", "country.UK");
    assert_holds!(lab.fail("reload"), "`country` cannot have \"UK\"; write GB");
}

#[test]
fn a_changed_database_is_read_again_and_a_damaged_one_is_not_used() {
    let lab = serve("\"nearest\"", "");
    lab.folder.write("city.mmdb", cities(3, 3));
    wait_until("the new file is in use", || lab.steer("12.1.2.0") == ("192.0.2.3".into(), 7));
    lab.folder.write("city.mmdb", &cities(2, 3)[..200]);
    lab.wait_for_log("the last good geography keeps serving");
    assert_holds!(lab.fail("reload"), "cannot use city.mmdb");
    assert_steers(&lab, "12.1.2.0", 3, 7);
    lab.folder.write("city.mmdb", cities(2, 3));
    wait_until("the repaired file is in use", || lab.steer("12.1.2.0") == ("192.0.2.2".into(), 8));
}

#[test]
fn the_longest_rule_wins_and_no_scope_covers_a_rule_from_outside() {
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
    let lab = serve("\"fastest\"", rules);
    assert_steers(&lab, "10.1.2.0", 2, 16);
    assert_eq!(lab.steer("10.2.0.0").1, 15);
    assert_eq!(lab.steer("8000::").1, 1);
    assert_steers(&lab, "11.1.2.0", 2, 16);
    assert_steers(&lab, "11.200.2.0", 3, 9);
    assert_steers(&lab, "13.0.2.0", 1, 16);
    assert_steers(&lab, "13.1.2.0", 3, 16);
    assert_holds!(
        lab.run("explain www.example.com --client 10.1.2.3"),
        "latency to iad: 12.0 ms, by a rule"
    );
    assert_holds!(
        lab.run("explain www.example.com --client 11.1.2.3"),
        "a [[client]] rule pins the client"
    );
    // A pin gives way when its site is out.
    lab.run("drain --site iad");
    assert_steers(&lab, "11.1.2.0", 1, 16);
}
