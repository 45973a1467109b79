//! Tests that a module built for interface 1.0.0 runs on this host, and on one with more imports.

use std::sync::Arc;
use std::time::Duration;

use wasmtime::StoreContextMut;
use windrose_clients::{Client, ClientDb};
use windrose_model::ClientRule;

use crate::*;

/// A module that was built once from `policies/examples/every-call`. Never rebuild it.
const FIXTURE: &[u8] = include_bytes!("../../../../tests/fixtures/interface-1.0.0.wasm");

fn endpoint(address: &str, weight: u32) -> Endpoint {
    let site = Site { id: 0, name: "fra".into(), location: None };
    Endpoint {
        key: 0,
        address: address.into(),
        site: Some(site),
        weight,
        capacity: None,
        load: 1.0,
        loss: None,
        cost: 0.0,
        utilisation: None,
        alarm: false,
        assigned_demand: None,
        metrics: vec![Metric { name: "from-a-later-release".into(), value: 1.0 }],
    }
}

fn assert_runs_the_fixture(runtime: &Runtime) {
    let module = runtime.compile(FIXTURE).unwrap();
    let bind = |role, parameters: &str, predecessor: Option<&Arc<Binding>>| {
        let settings = Settings {
            service: "www.example.com".into(),
            parameters: parameters.into(),
            min_ttl: None,
            max_ttl: None,
            cores: 1,
        };
        Binding::new(Arc::clone(&module), role, "fixture".into(), settings, predecessor).unwrap()
    };

    let endpoints = vec![endpoint("192.0.2.1", 1), endpoint("192.0.2.2", 9), endpoint("::1", 5)];
    let metrics = Vec::new();
    let pool = Pool { endpoints, down: 0, changing: 0, drained: 0, all_down: false, metrics };
    let rule = ClientRule {
        networks: vec!["10.0.0.0/8".parse().unwrap()],
        latency: vec![(0, Duration::from_millis(12))],
        location: Some([50.5, 8.25]),
        country: Some(*b"DE"),
        continent: Some(*b"EU"),
        asn: Some(64_500),
        ..ClientRule::default()
    };
    let client_db = Arc::new(ClientDb::new(&[rule], 0));
    let client = Client::from_ecs([10, 1, 2, 0].into());
    let decision = Decision {
        family: Family::Ipv4,
        pool: &pool,
        version: 1,
        now: 1,
        client,
        client_db: &client_db,
        is_real_query: true,
        salt: 0,
    };

    let mut runner = runtime.runner();
    let mut decide = |select: &Arc<Binding>, ttl: &Arc<Binding>| {
        let mut picks = Picks::new();
        runner.select(select, &decision, 2, 0, &mut picks).unwrap();
        let ttl = runner.ttl(ttl, &decision, picks[0], 0).unwrap();
        assert_eq!(runner.usage().facts_read.iter().count(), 7);
        runner.finish(Family::Ipv4, ttl);
        (picks.to_vec(), ttl)
    };

    let select = bind(Role::Select, "{}", None);
    let ttl = bind(Role::Ttl, r#"{"base":40}"#, None);
    assert_eq!(decide(&select, &ttl), (vec![1, 2], 40));
    assert_eq!(decide(&select, &ttl), (vec![2, 0], 41));

    let next_select = bind(Role::Select, "{}", Some(&select));
    let next_ttl = bind(Role::Ttl, r#"{"base":70}"#, Some(&ttl));
    assert_eq!(decide(&next_select, &next_ttl), (vec![0, 1], 72));

    let Some(Event::Log { message, .. }) = std::iter::from_fn(|| runtime.next_event()).nth(1)
    else {
        panic!("the second decision logged nothing");
    };
    let facts = "Some(Location { latitude: 50.5, longitude: 8.25 }), Some([68, 69]), Some([69, 85]), Some(64500), \
                 Some(RoundTrip { milliseconds: 12.0, age: 0, partial: false, confidence: None }), None";
    assert_eq!(message, format!("::1 for {:x} after Some(40); ({facts})", client.key()));
}

#[test]
fn this_host_runs_the_first_interface() {
    assert_eq!(
        Digest::of(FIXTURE).to_string(),
        "58b5edfc9f6b3960f6005c76c441512ec2870a3ae00ec0370c5a91816f8eb1d7"
    );
    assert_runs_the_fixture(&Runtime::new(1).unwrap());
}

#[test]
fn a_host_with_one_more_import_runs_it_too() {
    let extended = Runtime::with_imports(1, |linker| {
        imports::link(linker, "1.1.0")?;
        let weather = |_: StoreContextMut<_>, ()| Ok((21u32,));
        linker.instance("windrose:policy/weather@1.1.0")?.func_wrap("degrees", weather)
    });
    assert_runs_the_fixture(&extended.unwrap());

    // Another major version must be rejected, or the test above proves nothing.
    let incompatible = Runtime::with_imports(1, |linker| imports::link(linker, "2.0.0")).unwrap();
    assert!(matches!(incompatible.compile(FIXTURE), Err(Rejection::Interface(_))));
}
