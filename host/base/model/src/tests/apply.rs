//! Tests of applying change sets.

use super::*;

#[test]
fn an_untouched_service_keeps_its_allocation() {
    let before = model();
    let after = apply(&before, [put_endpoint("a.example", endpoint("192.0.2.3"))]).unwrap();

    assert_eq!(before.services[0].pool.endpoints.len(), 1);
    assert_eq!(after.services[0].pool.endpoints.len(), 2);
    assert!(Arc::ptr_eq(&before.services[1], &after.services[1]));
}

#[test]
fn a_regular_endpoint_is_added_before_the_fallback() {
    let fallback = Endpoint { fallback: true, ..endpoint("192.0.2.9") };
    let mut service = service("c.example", vec![endpoint("192.0.2.3"), fallback]);
    Arc::make_mut(&mut service.pool).all_down = AllDown::Fallback;

    let changes = [put_service(service), put_endpoint("c.example", endpoint("192.0.2.9"))];
    let after = apply(&model(), changes).unwrap();
    let endpoints = &after.services[2].pool.endpoints;
    assert!(endpoints.iter().map(|endpoint| endpoint.fallback).eq([false, false, true]));
}

#[test]
fn a_changed_site_reaches_the_services_that_use_it() {
    let before = model();
    let site = Arc::new(Site { location: Some([50.0, 8.0]), ..Site::reference("fra") });
    let settings = Settings { sites: vec![Arc::clone(&site)], ..settings() };
    let after = apply(&before, [Change::SetSettings(Arc::new(settings))]).unwrap();

    assert!(Arc::ptr_eq(&before.services[0], &after.services[0]));
    assert_eq!(after.services[1].pool.endpoints[0].site, Some(site));
}

#[test]
fn a_change_must_name_something_that_exists() {
    let changes = [
        Change::RemoveZone(name("other")),
        Change::RemoveService(name("c.example")),
        remove_endpoint("a.example", "192.0.2.2"),
        Change::OrderServices(vec![name("a.example"), name("a.example")]),
    ];
    let expected = [
        r#"zone["other"]"#,
        r#"service["c.example"]"#,
        r#"service["a.example"].endpoints["192.0.2.2"]"#,
        "service",
    ];
    assert_eq!(refused(&model(), changes), expected);
}

#[test]
fn only_the_result_of_a_change_set_is_validated() {
    let remove_last = || remove_endpoint("b.example", "192.0.2.2");
    assert_eq!(refused(&model(), [remove_last()]), [r#"service["b.example"].endpoints"#]);
    assert!(apply(&model(), [remove_last(), put_endpoint("b.example", endpoint("::1"))]).is_ok());
}

#[test]
fn a_model_survives_a_round_trip_through_json() {
    let json = serde_json::to_string(&model()).unwrap();
    assert_eq!(serde_json::from_str::<Model>(&json).unwrap(), model());

    let invalid = json.replace(r#""answers":1"#, r#""answers":0"#);
    let error = serde_json::from_str::<Model>(&invalid).unwrap_err();
    assert!(
        error.to_string().starts_with(r#"service["a.example"].answers: `answers` cannot be 0"#)
    );
}

#[test]
fn a_change_of_one_endpoint_shares_every_other_service() {
    let filler =
        |number| put_service(service(&format!("s{number}.example"), vec![endpoint("::1")]));
    let large = apply(&model(), (2..limits::SERVICES).map(filler)).unwrap();
    assert_eq!(refused(&large, [filler(0)]), ["service"]);

    let changed = apply(&large, [put_endpoint("s50000.example", endpoint("192.0.2.3"))]).unwrap();
    assert!(changed.services.shares_order_with(&large.services));
    assert_eq!(changed.services.changed_since(&large.services), [50_000]);
}
