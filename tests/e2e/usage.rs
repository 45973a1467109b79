//! The history of measurements and events, and `windrose usage`.

use hickory_proto::rr::RecordType::A;
use serde_json::{Value, json};
use windrose_harness::{free_port, wait_until};

use crate::assert_contains;
use crate::rig::{Backend, TestServer, WWW, named_service, service, under_load, web_check};

fn sum(list: &Value) -> u64 {
    list.as_array().unwrap().iter().map(|count| count.as_u64().unwrap()).sum()
}

#[test]
fn totals_equal_the_queries_sent_through_crashes_stops_and_reloads() {
    let mut server = TestServer::serve(
        "",
        &service("answers = 2", &["192.0.2.1 site = \"fra\"", "192.0.2.2 site = \"iad\""]),
    );
    assert_eq!(server.query_groups(A, 1234).count(), 1234);
    server.dig("nowhere.example.com");
    // Unlike `usage`, this does not flush the history to disk.
    wait_until("the history is written", || sum(&server.api_get("history")["totals"]) == 1235);

    server.restart();
    assert_eq!(server.query_groups(A, 66).count(), 66);
    server.stop();
    server.start();

    assert_eq!(
        server.run("usage --period all"),
        "period,service,queries\nall,www.example.com,1300\n"
    );
    assert_contains!(
        server.run("usage --period all --by site"),
        "all,www.example.com,fra,1300\nall,www.example.com,iad,1300"
    );
    assert_contains!(
        server.run("usage --period all --by outcome"),
        "all,no_name,1\nall,steered,1300"
    );

    under_load(&server, || {
        for number in 2..12 {
            server.edit_and_reload(
                &format!("192.0.2.{number}\""),
                &format!("192.0.2.{}\"", number + 1),
            );
        }
    });

    let sent = 1300 + server.metric("windrose_queries_total") as u64;
    for period in ["minute", "hour", "day", "month"] {
        assert_eq!(
            server.json(&format!("usage {WWW} --period {period}"))["total"],
            sent,
            "{period}"
        );
    }
    assert_eq!(server.json("usage --by endpoint --from 1h")["total"], 2 * sent);
    assert_eq!(server.json("usage --from 2001-01 --to 2001-02-03T04:05")["total"], 0);

    assert_contains!(server.run_failing("usage --from 01/02/2026"), "is not a time");
    assert_contains!(server.run_failing("usage --from 3d --period minute"), "not kept for so long");
    assert_contains!(server.run_failing("usage ww.example.com"), "did you mean www.example.com");
}

#[test]
fn health_load_and_ttls_are_recorded_and_one_failure_is_one_event() {
    let port = free_port();
    let backend = Backend::start("127.0.0.2", port);
    let services = [WWW, "b.example.com"].map(|name| {
        named_service(name, "check = \"web\"\nttl = 42", &["127.0.0.2 site = \"+a,\\\"b\""])
    });
    let server = TestServer::serve("", &(web_check(port, "") + &services.concat()));

    server.dig(WWW);
    server.dig("b.example.com");
    assert_contains!(
        server.run("usage --period all --by site"),
        "all,b.example.com,\"'+a,\"\"b\",1"
    );

    let series = server.api_get(&format!("history?service={WWW}"));
    let first_value = |list: &Value| list.as_array().unwrap().iter().find_map(Value::as_f64);
    assert_eq!(first_value(&series["mean_ttls"]), Some(42.0));
    assert!(first_value(&series["parts"][0]["means"]) > Some(0.0), "{series}");

    backend.set(|behaviour| behaviour.status = 500);
    server.wait_for_check_error("500");
    backend.set(|behaviour| behaviour.status = 200);
    server.wait_until_up();
    assert_contains!(server.endpoint_status()["checks"][0]["last_error"].to_string(), "500");

    server.run("reload");
    let events = || {
        let events = server.api_get("events");
        events
            .as_array()
            .unwrap()
            .iter()
            .map(|event| json!([event["kind"], event["service_count"]]))
            .collect::<Value>()
    };
    wait_until("the events are written", || {
        events() == json!([["reload", 0], ["up", 2], ["down", 2], ["start", 0]])
    });
}

#[test]
fn a_damaged_or_newer_history_file_does_not_stop_the_answers() {
    let mut server = TestServer::new("", &service("", &["192.0.2.1"]));
    server.dir.write(
        "state/history.sqlite",
        "not a database, but long enough to be taken for one".repeat(100),
    );
    server.start();
    server.dig(WWW);
    assert_eq!(server.json("usage")["total"], 1);
    assert_contains!(server.log(), "history.sqlite is damaged");
    server.stop();

    let path = server.dir.path().join("state/history.sqlite");
    let set_version = |version| {
        let database = rusqlite::Connection::open(&path).unwrap();
        database.pragma_update(None, "user_version", version).unwrap()
    };
    set_version(99);
    server.start();
    server.dig(WWW);
    assert_contains!(server.run_failing("usage"), "has format 99, from a newer release");
    assert_eq!(server.metric("windrose_history_writable"), 0.0);

    // The counts that could not be written were kept in memory.
    set_version(1);
    assert_eq!(server.json("usage")["total"], 2);
}
