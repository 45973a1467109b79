//! The history of figures and events, and `windrose usage`.

use hickory_proto::rr::RecordType::A;
use serde_json::{Value, json};
use windrose_harness::{free_port, wait_until};

use crate::assert_holds;
use crate::rig::{Backend, Lab, WWW, named_service, service, under_load, web_check};

fn sum(list: &Value) -> u64 {
    list.as_array().unwrap().iter().map(|it| it.as_u64().unwrap()).sum()
}

#[test]
fn totals_equal_the_queries_sent_through_crashes_stops_and_reloads() {
    let mut lab = Lab::serve(
        "",
        &service("answers = 2", &["192.0.2.1 site = \"fra\"", "192.0.2.2 site = \"iad\""]),
    );
    assert_eq!(lab.survey(A, 1234).count(), 1234);
    lab.dig("nowhere.example.com");
    // Unlike `usage`, this does not have the history written.
    wait_until("it is written", || sum(&lab.read("history")["totals"]) == 1235);
    lab.restart();
    assert_eq!(lab.survey(A, 66).count(), 66);
    lab.stop();
    lab.start();
    assert_eq!(lab.run("usage --period all"), "period,service,queries\nall,www.example.com,1300\n");
    assert_holds!(
        lab.run("usage --period all --by site"),
        "all,www.example.com,fra,1300\nall,www.example.com,iad,1300"
    );
    assert_holds!(lab.run("usage --period all --by outcome"), "all,no_name,1\nall,steered,1300");

    under_load(&lab, || {
        for number in 2..12 {
            lab.change(&format!("192.0.2.{number}\""), &format!("192.0.2.{}\"", number + 1));
        }
    });
    let sent = 1300 + lab.metric("windrose_queries_total") as u64;
    for period in ["minute", "hour", "day", "month"] {
        assert_eq!(lab.json(&format!("usage {WWW} --period {period}"))["total"], sent, "{period}");
    }
    assert_eq!(lab.json("usage --by endpoint --from 1h")["total"], 2 * sent);
    assert_eq!(lab.json("usage --from 2001-01 --to 2001-02-03T04:05")["total"], 0);
    assert_holds!(lab.fail("usage --from 01/02/2026"), "is not a time");
    assert_holds!(lab.fail("usage --from 3d --period minute"), "not kept for so long");
    assert_holds!(lab.fail("usage ww.example.com"), "did you mean www.example.com");
}

#[test]
fn health_load_and_ttls_are_recorded_and_one_failure_is_one_event() {
    let port = free_port();
    let backend = Backend::start("127.0.0.2", port);
    let services = [WWW, "b.example.com"].map(|it| {
        named_service(it, "check = \"web\"\nttl = 42", &["127.0.0.2 site = \"+a,\\\"b\""])
    });
    let lab = Lab::serve("", &(web_check(port, "") + &services.concat()));
    lab.dig(WWW);
    lab.dig("b.example.com");
    assert_holds!(lab.run("usage --period all --by site"), "all,b.example.com,\"'+a,\"\"b\",1");
    let series = lab.read(&format!("history?service={WWW}"));
    let known = |list: &Value| list.as_array().unwrap().iter().find_map(Value::as_f64);
    assert_eq!(known(&series["mean_ttls"]), Some(42.0));
    assert!(known(&series["parts"][0]["means"]) > Some(0.0), "{series}");

    backend.set(|it| it.status = 500);
    lab.wait_for_error("500");
    backend.set(|it| it.status = 200);
    lab.wait_until_up();
    assert_holds!(lab.endpoint()["checks"][0]["last_error"].to_string(), "500");
    lab.run("reload");
    let events = || {
        lab.read("events")
            .as_array()
            .unwrap()
            .iter()
            .map(|it| json!([it["kind"], it["service_count"]]))
            .collect::<Value>()
    };
    wait_until("the events are written", || {
        events() == json!([["reload", 0], ["up", 2], ["down", 2], ["start", 0]])
    });
}

#[test]
fn a_file_that_is_damaged_or_newer_never_keeps_the_server_from_answering() {
    let mut lab = Lab::new("", &service("", &["192.0.2.1"]));
    lab.folder.write(
        "state/history.sqlite",
        "not a database, but long enough to be taken for one".repeat(100),
    );
    lab.start();
    lab.dig(WWW);
    assert_eq!(lab.json("usage")["total"], 1);
    assert_holds!(lab.log(), "history.sqlite is damaged");
    lab.stop();

    let path = lab.folder.path().join("state/history.sqlite");
    let set_version = |version| {
        rusqlite::Connection::open(&path)
            .unwrap()
            .pragma_update(None, "user_version", version)
            .unwrap()
    };
    set_version(99);
    lab.start();
    lab.dig(WWW);
    assert_holds!(lab.fail("usage"), "has format 99, from a newer release");
    assert_eq!(lab.metric("windrose_history_writable"), 0.0);
    // What could not be written has waited.
    set_version(1);
    assert_eq!(lab.json("usage")["total"], 2);
}
