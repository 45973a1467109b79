use windrose_sdk::testing::{Harness, endpoint, settings};
use windrose_sdk::{Endpoint, Pool};

use super::Policy;

#[test]
fn an_overloaded_endpoint_gets_nothing() {
    let mut harness = Harness::<Policy>::for_select(settings(r#"{ "max_load": 200 }"#)).unwrap();
    let busy = Endpoint { load: 300.0, ..endpoint("192.0.2.1") };
    harness.update(Pool::new([busy, endpoint("192.0.2.2")]));
    assert_eq!(harness.shares(1000), [0.0, 1.0]);
}
