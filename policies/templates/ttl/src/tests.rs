use windrose_sdk::testing::{Harness, endpoint, settings};
use windrose_sdk::{Endpoint, Pool};

use super::Policy;

#[test]
fn an_overloaded_endpoint_gets_a_short_ttl() {
    let mut harness = Harness::<Policy>::for_ttl(settings(r#"{ "max_load": 200 }"#)).unwrap();
    let busy = Endpoint { load: 300.0, ..endpoint("192.0.2.1") };
    harness.update(Pool::new([busy, endpoint("192.0.2.2")]));
    assert_eq!([harness.ttl(0), harness.ttl(1)], [10, 120]);
}
