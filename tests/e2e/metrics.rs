//! Metrics, as a real Prometheus reads them.

use std::process::Command;

use hickory_proto::rr::RecordType::A;
use serde_json::Value;
use windrose_harness::{Process, free_port, wait_until};

use crate::rig::{Backend, Lab, WWW, named_service, service, web_check};

#[test]
fn prometheus_scrapes_the_counts_of_all_cores() {
    let port = free_port();
    let _up = Backend::start("127.0.0.2", port);
    // Enough services that the page is rendered in several parts.
    let many: String = (0..600)
        .map(|it| named_service(&format!("s{it}.example.com"), "", &["192.0.2.1"]))
        .collect();
    let lab = Lab::serve(
        "",
        &(web_check(port, "") + &service("check = \"web\"", &["127.0.0.2", "127.0.0.3"]) + &many),
    );
    (0..200).for_each(|group| drop(lab.ask(WWW, A, group)));
    lab.dig("+tcp nowhere.example.com");
    // Counts carry over when the endpoints change.
    lab.edit(
        "{ address = \"127.0.0.2\" }",
        "{ address = \"127.0.0.4\" }, { address = \"127.0.0.2\" }",
    );
    lab.run("reload");

    let page = std::fs::File::open(lab.folder.write("page", lab.curl("/metrics", &[]).1)).unwrap();
    let lint = Command::new("promtool").args(["check", "metrics"]).stdin(page).output().unwrap();
    assert!(lint.status.success(), "{lint:?}");

    let web = format!("127.0.0.1:{}", free_port());
    let jobs = format!(
        "[{{job_name: windrose, scrape_interval: 2s, static_configs: [{{targets: ['{}']}}]}}]",
        lab.admin
    );
    lab.folder.write("prometheus.yml", format!("scrape_configs: {jobs}"));
    let mut command = Command::new("prometheus");
    command.args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=tsdb",
        "--web.listen-address",
        &web,
    ]);
    let _prometheus = Process::spawn(
        command.current_dir(lab.folder.path()),
        &lab.folder.path().join("prometheus.log"),
    );
    let query = |expression: &str| {
        let mut curl = Command::new("curl");
        curl.args(["-s", "--noproxy", "*", "--data-urlencode", &format!("query={expression}")]);
        let body = curl.arg(format!("http://{web}/api/v1/query")).output().unwrap().stdout;
        let reply: Value = serde_json::from_slice(&body).ok()?;
        reply["data"]["result"][0]["value"][1].as_str()?.parse::<u32>().ok()
    };
    wait_until("Prometheus has scraped", || query("up") == Some(1));
    let expected = [
        ("windrose_queries_total", 201),
        ("windrose_tcp_queries_total", 1),
        ("windrose_responses_total{rcode='NXDOMAIN'}", 1),
        ("windrose_outcomes_total{outcome='steered'}", 200),
        ("windrose_answers_total{service='www.example.com',endpoint='127.0.0.2'}", 200),
        ("windrose_endpoint_up{service='www.example.com',endpoint='127.0.0.3'}", 0),
        ("sum(windrose_endpoint_up)", 601),
        ("windrose_policy_faults_total", 0),
        ("windrose_reloads_total{result='success'}", 1),
    ];
    for (expression, value) in expected {
        assert_eq!(query(expression), Some(value), "{expression}");
    }
}
