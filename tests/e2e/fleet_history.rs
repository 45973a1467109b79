//! History that nodes ship to those that collect.

use hickory_proto::rr::RecordType::A;
use serde_json::json;
use windrose_harness::wait_until;

use crate::rig::{Fleet, Lab, service};

#[test]
fn after_any_outage_nothing_is_missing_or_counted_twice() {
    let mut fleet = Fleet::<3>::new(&service("", &["192.0.2.1", "192.0.2.2"]));
    fleet.nodes[2].edit("[fleet]", "[history]\ncollect = false\n[fleet]");
    fleet.start();
    let total = |node: &Lab| node.json("usage")["total"].as_u64().unwrap();
    let ask = |node: &Lab, count| {
        let before = total(node);
        assert_eq!(node.survey(A, count).count(), count as usize);
        assert!(total(node) >= before + u64::from(count));
    };
    let wait_for = |node: &Lab, expected| {
        wait_until(&format!("the total is {expected}"), || {
            let total = total(node);
            assert!(total <= expected, "{total} is more than {expected}");
            total == expected
        });
    };
    let [a, b, c] = &mut fleet.nodes;
    [(&*a, 1), (b, 20), (c, 300)].into_iter().for_each(|(node, count)| ask(node, count));
    c.run("drain www.example.com 192.0.2.2");
    wait_for(a, 321);

    // The broker is away, and a node crashes before it can ship.
    fleet.nats.kill();
    ask(c, 40);
    c.restart();
    ask(c, 9);
    fleet.nats.start();
    wait_for(a, 370);

    // A collector is away while the broker loses what it had for it, so all is sent again.
    a.kill();
    ask(c, 30);
    wait_for(b, 400);
    fleet.nats.wipe();
    fleet.nats.start();
    a.start();
    [(&*b, 500), (c, 1000)].into_iter().for_each(|(node, count)| ask(node, count));
    [(&*a, 1900), (b, 1900), (c, 1379)].into_iter().for_each(|(node, count)| wait_for(node, count));

    let events = a.read("events");
    let drains = events.as_array().unwrap().iter().filter(|it| it["kind"] == "drain");
    assert_eq!(
        Vec::from_iter(drains.map(|it| json!([it["by"], it["nodes"]]))),
        [json!(["tester", ["c"]])]
    );
    assert_eq!([a, c].map(|it| it.read("history")["is_fleets"].take()), [true, false]);
}
