//! Zone files as Windows and cli53 write them.

use windrose_dns::{Name, RecordType};
use windrose_harness::{ZONE_HEAD, assert_contains};

use crate::files::record;
use crate::load_text_with_services;

const WINDOWS: &str = r#";
;  Database file (null) for example.com zone.
;      Zone version:  42
;

@ 600                   IN  SOA dc1.example.com. hostmaster.example.com. (
                        		42           ; serial number
                        		900          ; refresh
                        		600          ; retry
                        		86400        ; expire
                        		3600       ) ; default TTL

@                       NS	dc1.example.com.
@                       0	WINS	LOCAL L2 C900 (
                        	192.0.2.5 )
@                       [AGE:3634000]	600	A	192.0.2.10
_ldap._tcp              [AGE:3634000]	600	SRV	0 100 389	dc1.example.com.
dc1                     A	192.0.2.10
pc1                     [AGE:3634000]	1200	A	192.0.2.21
                        [AGE:3634001]	1200	AAAA	2001:db8::21
b\303\274ro\0401        TXT	( "x" )
"#;

#[test]
fn an_export_from_windows_loads() {
    let (zone, problems) = load_text_with_services(&WINDOWS.replace('\n', "\r\n"), &[]);
    assert_contains!(problems, "read as octal", "zone:14: warning: WINS is not asked");
    assert_eq!(problems.lines().count(), 2, "{problems}");

    assert_eq!(record(&zone, "pc1", RecordType::A), (1200, &[192, 0, 2, 21][..]));
    assert_eq!(record(&zone, "pc1", RecordType::AAAA).0, 1200);
    assert_eq!(record(&zone, "dc1", RecordType::A).0, 3600);
    assert_eq!(record(&zone, r"b\195\188ro\0321", RecordType::TXT).1, b"\x01x");
}

fn problems_of(records: &str, services: &[&str]) -> String {
    load_text_with_services(&format!("{ZONE_HEAD}{records}\n"), services).1
}

#[test]
fn a_route_53_alias_is_an_error_until_its_service_is_written() {
    let aliases = "www 60 AWS ALIAS A lb.example.net. Z1 false\n\
                   www 60 AWS ALIAS AAAA lb.example.net. Z1 false";
    assert_eq!(
        problems_of(aliases, &[]),
        "zone:5: error: www.example.com is an alias, which only Route 53 can follow; write a \
         [[service]] with name = \"www.example.com\", flatten = true, endpoints = [\"lb.example.net\"]"
    );
    assert_eq!(
        problems_of(aliases, &["www.example.com"]),
        "zone:5: warning: the service www.example.com replaces this Route 53 alias; remove the record"
    );
    assert_contains!(
        problems_of("@ 60 AWS ALIAS MX mail $self false", &[]),
        "error",
        "target's MX records"
    );
    assert_contains!(problems_of("a 60 AWS A 10 192.0.2.1 one", &[]), "error", "[[service]]");
    assert_contains!(problems_of(r"\052 A 192.0.2.1", &[]), "if it is a wildcard");
}

#[test]
fn a_route_53_standby_is_not_served() {
    let records = r#"
www 60 IN A 192.0.2.2 ; AWS routing="FAILOVER" failover="SECONDARY" identifier="b"
www 60 IN A 192.0.2.1 ; AWS routing="FAILOVER" failover="PRIMARY" healthCheckId="1" identifier="a"
"#;
    let (zone, problems) = load_text_with_services(&format!("{ZONE_HEAD}{records}"), &[]);
    assert_contains!(
        problems,
        "warning",
        r#"endpoints = [{ address = "192.0.2.2", tier = 1 }, "192.0.2.1"]"#
    );

    let www = zone.get(&Name::parse("www.example.com").unwrap()).unwrap();
    assert_eq!(Vec::from_iter(www.rrset(RecordType::A).unwrap().records()), [[192, 0, 2, 1]]);
}

#[test]
fn each_routing_policy_shows_its_service() {
    let cases = [
        (r#"routing="WEIGHTED" weight=10"#, r#"{ address = "a.example.net", weight = 10 }"#),
        (r#"routing="LATENCY" region="eu-west-1""#, r#"site = "eu-west-1" }], select = "fastest""#),
        (r#"routing="GEOLOCATION" countryCode="DE""#, r#"site = "de" }], the policy geo-map"#),
        (r#"routing="MULTIVALUE""#, r#"["a.example.net"] and a `check`"#),
    ];
    for (settings, advice) in cases {
        let record = format!("www 60 IN CNAME a.example.net. ; AWS {settings} identifier=\"x\"");
        assert_contains!(problems_of(&record, &[]), "zone:5: warning", advice);
    }
    assert_eq!(problems_of("www A 192.0.2.1 ; AWS load balancer", &[]), "");
}
