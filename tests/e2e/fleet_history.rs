//! History that nodes send to the collecting nodes.

use hickory_proto::rr::RecordType::A;
use serde_json::json;
use windrose_harness::wait_until;

use crate::rig::{Fleet, TestServer, service};

#[test]
fn after_any_outage_nothing_is_missing_or_counted_twice() {
    let mut fleet = Fleet::<3>::new(&service("", &["192.0.2.1", "192.0.2.2"]));
    fleet.nodes[2].edit("[fleet]", "[history]\ncollect = false\n[fleet]");
    fleet.start();

    let total = |node: &TestServer| node.json("usage")["total"].as_u64().unwrap();
    let send_queries = |node: &TestServer, count| {
        let before = total(node);
        assert_eq!(node.query_groups(A, count).count(), count as usize);
        assert!(total(node) >= before + u64::from(count));
    };
    let wait_for_total = |node: &TestServer, expected| {
        wait_until(&format!("the total is {expected}"), || {
            let total = total(node);
            assert!(total <= expected, "{total} is more than {expected}");
            total == expected
        });
    };

    let [a, b, c] = &mut fleet.nodes;
    send_queries(a, 1);
    send_queries(b, 20);
    send_queries(c, 300);
    c.run("drain www.example.com 192.0.2.2");
    wait_for_total(a, 321);

    // The broker is down, and a node crashes before it can send its history.
    fleet.nats.kill();
    send_queries(c, 40);
    c.restart();
    send_queries(c, 9);
    fleet.nats.start();
    wait_for_total(a, 370);

    // A collector is down while the broker loses its data, so everything is sent again.
    a.kill();
    send_queries(c, 30);
    wait_for_total(b, 400);
    fleet.nats.wipe();
    fleet.nats.start();
    a.start();
    send_queries(b, 500);
    send_queries(c, 1000);
    wait_for_total(a, 1900);
    wait_for_total(b, 1900);
    wait_for_total(c, 1379);

    let events = a.api_get("events");
    let drains = events.as_array().unwrap().iter().filter(|event| event["kind"] == "drain");
    assert_eq!(
        Vec::from_iter(drains.map(|event| json!([event["by"], event["nodes"]]))),
        [json!(["tester", ["c"]])]
    );
    assert_eq!([a, c].map(|node| node.api_get("history")["is_fleets"].take()), [true, false]);
}
