//! `windrose sim cache`. The simulation and the trace formats are tested in `windrose-sim`.

use std::time::Duration;

use crate::assert_contains;
use crate::rig::{ScriptedUpstream, TestServer};

#[test]
fn without_a_trace_it_compares_synthetic_page_loads_with_a_control() {
    let report = TestServer::new("", "").json("sim cache --clients 20 --hours 2 --seed 7");

    let workloads = report.as_array().unwrap();
    assert_eq!(workloads.len(), 2);
    for workload in workloads {
        assert_eq!(workload["synthetic"], true);

        // Each ratio compares prediction with refresh-ahead.
        for (ratio, field) in [("miss_ratio", "misses"), ("upstream_ratio", "upstream_queries")] {
            let count = |method: usize| workload["results"][method][field].as_f64().unwrap();
            let error = workload[ratio].as_f64().unwrap() - count(2) / count(1);
            assert!(error.abs() < 1e-9, "{workload}");
        }
    }
}

#[test]
fn an_invalid_trace_fails_the_command() {
    let server = TestServer::new("", "");
    server.dir.write("bad.csv", "0,a,x.example,60\nnoon,a,x.example,60\n");

    assert_contains!(server.run_failing("sim cache bad.csv"), "bad.csv", "line 2");
}

#[test]
fn the_servers_query_log_and_dnstap_file_can_be_replayed() {
    let upstream = ScriptedUpstream::with_ttl(60);
    let logs = "[log.queries]\nshare = 1\n[log.dnstap]\nfile = \"tap\"";
    let mut server = TestServer::forwarder(&[upstream.address], "", logs).started();

    for name in ["x.example", "y.example", "x.example"] {
        server.resolve(name);
        std::thread::sleep(Duration::from_millis(100));
    }
    server.stop();

    for file in ["state/queries.log", "tap"] {
        let workload = &server.json(&format!("sim cache {file}"))[0];
        let plain_cache = &workload["results"][0];
        assert_eq!(plain_cache["queries"], 3, "{file}");
        assert_eq!(plain_cache["misses"], 2, "{file}");
        assert_eq!(workload["questions_without_ttl"], 0, "{file}");
    }
}
