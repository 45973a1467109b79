//! The names that hide a wildcard service.

use windrose_harness::{ZONE_HEAD, assert_contains};

use crate::load_text_with_services;

fn hidden_names(records: &str, services: &[&str]) -> Vec<String> {
    let (_, problems) = load_text_with_services(&format!("{ZONE_HEAD}{records}\n"), services);
    let name = |line: &str| {
        Some(line.split_once("warning: ")?.1.split_once(".example.com has no address")?.0.into())
    };
    problems.lines().filter_map(name).collect()
}

#[test]
fn the_warning_names_the_cause_and_the_service() {
    let text = format!("{ZONE_HEAD}_443._tcp.www TLSA 3 1 1 00\n");
    let (_, problems) = load_text_with_services(&text, &["*.example.com"]);
    assert_contains!(
        problems,
        "config:1: warning: www.example.com has no address",
        "because of _443._tcp.www.example.com",
        "service *.example.com"
    );
    assert_eq!(problems.lines().count(), 1);
}

#[test]
fn every_host_name_without_an_address_is_found() {
    let wildcard = "*.example.com";
    assert_eq!(hidden_names("a.b.c A 192.0.2.1", &[wildcard]), ["c", "b.c"]);
    assert_eq!(hidden_names("shop TXT x", &[wildcard]), ["shop"]);
    assert_eq!(hidden_names("", &[wildcard, "api.eu.example.com"]), ["eu"]);
    assert_eq!(hidden_names("_x.a.eu TXT x", &[wildcard, "*.eu.example.com"]), ["eu", "a.eu"]);
}

#[test]
fn names_that_need_no_address_or_have_one_are_left_alone() {
    let records = "_dmarc TXT x\ns._domainkey TXT x\nsub NS a.\na.b.sub A 192.0.2.1\n\
                   _x.www TXT x\n_x.old TXT x\nold CNAME a.";
    assert_eq!(hidden_names(records, &["*.example.com", "www.example.com"]), [""; 0]);
    assert_eq!(hidden_names("_x.www TXT x", &["*.eu.example.com"]), [""; 0]);
}
