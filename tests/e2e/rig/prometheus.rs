//! Debian's Prometheus.

use std::process::Command;

use serde_json::Value;
use windrose_harness::{Process, TestDir, free_port, wait_until};

use super::TestServer;

/// A running Prometheus, with its temporary directory.
pub struct Prometheus {
    _process: Process,
    _dir: TestDir,
    address: String,
}

impl Prometheus {
    /// Starts Prometheus, and waits until it has scraped all these servers.
    pub fn scraping(servers: &[&TestServer]) -> Self {
        let dir = TestDir::default();
        let address = format!("127.0.0.1:{}", free_port());
        let targets = Vec::from_iter(servers.iter().map(|server| server.admin.to_string()));
        let job = format!(
            "{{job_name: windrose, scrape_interval: 2s, static_configs: [{{targets: {targets:?}}}]}}"
        );
        dir.write("prometheus.yml", format!("scrape_configs: [{job}]"));

        let mut command = Command::new("prometheus");
        command.args([
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=tsdb",
            "--web.listen-address",
            &address,
        ]);
        let process = Process::spawn(command.current_dir(dir.path()), &dir.path().join("log"));

        let prometheus = Self { _process: process, _dir: dir, address };
        wait_until("Prometheus has scraped", || {
            prometheus.query("sum(up)") == [servers.len() as f64]
        });
        prometheus
    }

    /// Returns the value of each series in the result, or nothing if Prometheus is not ready.
    pub fn query(&self, expression: &str) -> Vec<f64> {
        let mut curl = Command::new("curl");
        curl.args(["-s", "--noproxy", "*", "--data-urlencode", &format!("query={expression}")]);
        let body =
            curl.arg(format!("http://{}/api/v1/query", self.address)).output().unwrap().stdout;

        let reply: Value = serde_json::from_slice(&body).unwrap_or_default();
        assert_ne!(reply["errorType"], "bad_data", "{expression}: {reply}");
        let series = reply["data"]["result"].as_array().into_iter().flatten();
        series.map(|series| series["value"][1].as_str().unwrap().parse().unwrap()).collect()
    }
}
