//! Health checks other than HTTP and TCP, against real servers. `windrose-probe` tests misbehaving
//! servers with mocks.

use serde_json::Value;
use windrose_harness::{free_port, wait_until};

use crate::assert_contains;
use crate::rig::{Daemon, Network, Nginx, TestServer, service, skip};

/// The OID under which the test's snmpd has its objects.
const TEST_OID: &str = "1.3.6.1.4.1.8072.9999";

/// Returns a `[check.NAME]` section with a short interval.
fn check(name: &str, check_type: &str, port: u16, keys: &str) -> String {
    format!(
        "[check.{name}]\ntype = \"{check_type}\"\nport = {port}\n\
         interval = \"200ms\"\ntimeout = \"3s\"\n{keys}\n"
    )
}

/// Serves a service whose only endpoint, 127.0.0.2, has this check.
fn serve(check_type: &str, port: u16, keys: &str) -> TestServer {
    let check = check("only", check_type, port, keys);
    TestServer::serve("", &(check + &service("check = \"only\"", &["127.0.0.2"])))
}

/// Returns whether a rate is within 10% of `expected`. It varies with the timing of the samples.
fn is_about(rate: &Value, expected: f64) -> bool {
    rate.as_f64().is_some_and(|rate| (rate / expected - 1.0).abs() < 0.1)
}

#[test]
fn ftp_logs_in_and_looks_for_a_file() {
    let port = free_port();
    let vsftpd = Daemon::vsftpd(port);
    let server = serve("ftp", port, "path = \"probe\"");
    server.wait_until_up();

    server.edit_and_reload("path = \"probe\"", "path = \"none\"");
    server.wait_for_check_error("FTP: 550");

    server.edit_and_reload("path = \"none\"", "user = \"nobody\"");
    server.wait_for_check_error("FTP: 530");

    server.edit_and_reload("user = \"nobody\"", "");
    server.wait_until_up();

    drop(vsftpd);
    server.wait_for_check_error("Connection refused");
}

#[test]
fn rtsp_fails_against_a_web_server() {
    let port = free_port();
    let _nginx = Nginx::http("127.0.0.2", port);

    serve("rtsp", port, "path = \"/live\"").wait_for_check_error("the reply is not RTSP");
}

#[test]
fn dns_checks_a_name_servers_answer() {
    let mut name_server = TestServer::new("probe TXT \"all well\"", "");
    name_server.edit("listen = [\"127.0.0.1", "listen = [\"127.0.0.2");
    name_server.start();

    let server = serve(
        "dns",
        name_server.dns.port(),
        "name = \"probe.example.com\"\nrecord = \"txt\"\nexpect = \"well\"",
    );
    server.wait_until_up();

    server.edit_and_reload("\"well\"", "\"ill\"");
    server.wait_for_check_error("no answer contains \"ill\"");

    server.edit_and_reload("record = \"txt\"\nexpect = \"ill\"", "");
    server.wait_for_check_error("the answer section is empty");

    server.edit_and_reload("probe.example.com", "none.example.com");
    server.wait_for_check_error("the response code is 3");

    drop(name_server);
    server.wait_for_check_error("Connection refused");
}

#[test]
fn icmp_measures_the_rtt_and_fails_without_echo_replies() {
    let network = Network::new();
    let hosts = [1, 2].map(|subnet| network.add([10, 0, subnet, 1].into()));
    let [Ok(server_host), Ok(endpoint)] = &hosts else {
        return skip("the icmp check", "network namespaces are not available");
    };
    network.link(server_host, endpoint, |link| link.rtt_ms = 60);

    server_host.run(|| {
        let check = check("ping", "icmp", 0, "").replace("port = 0", "");
        let server =
            TestServer::serve("", &(check + &service("check = \"ping\"", &["10.0.2.1", "::1"])));

        let endpoints = &server.service_status()["endpoints"];
        assert!(endpoints[0]["load"].as_f64().unwrap() >= 60.0, "{endpoints}");
        assert!(endpoints[1]["error"].is_null(), "{endpoints}");

        network.link(server_host, endpoint, |link| link.drops_pings = true);
        server.wait_for_check_error("no answer within 3s");
    });
}

#[test]
fn snmp_reads_a_gauge_by_community_and_by_user() {
    let port = free_port();
    let _snmpd = Daemon::snmpd(port);
    let server = serve("snmp", port, &format!("oid = \"{TEST_OID}.1\"\ncommunity = \"open\""));
    wait_until("the gauge is read", || server.endpoint_status()["load"] == 42.0);

    let user = "user = \"sha\"\nauth = \"sha256\"\nauth_password = \"first-secret\"\nprivacy_password = \"second-secret\"";
    server.edit_and_reload("community = \"open\"", &user.replace("first", "wrong"));
    server.wait_for_check_error("check the user, passwords and protocols");

    server.edit_and_reload("wrong", "first");
    server.wait_until_up();

    server.edit_and_reload(
        user,
        "user = \"md5\"\nauth = \"md5\"\nauth_password = \"first-secret\"\nscale = 2",
    );
    server.edit_and_reload(&format!("{TEST_OID}.1"), "1.3.6.1.2.1.1.3");
    server.wait_for_check_error("a scalar's OID ends in .0");

    server.edit_and_reload("1.3.6.1.2.1.1.3", &format!("{TEST_OID}.1"));
    server.wait_until_up();
    wait_until("the gauge is scaled", || server.endpoint_status()["load"] == 84.0);

    // No password is logged or shown.
    assert!(!(server.log() + &server.run("status --json")).contains("secret"));
}

#[test]
fn a_site_is_full_when_the_rates_of_its_meters_exceed_its_bandwidth() {
    let port = free_port();
    let _snmpd = Daemon::snmpd(port);
    let meter = |object| {
        let name = format!("m{object}");
        let keys = format!("oid = \"{TEST_OID}.{object}\"\ncommunity = \"open\"\nscale = 8");
        let check = check(&name, "snmp", port, &keys).replace("200ms", "1s");
        format!("{check}[[meter]]\nsite = \"fra\"\naddress = \"127.0.0.2\"\ncheck = \"{name}\"\n")
    };
    let sites = "[site.fra]\nmax_bandwidth = 1e12\n[site.iad]\n";
    let service = service(
        "select = { policy = \"geo-map\", default = [\"fra\", \"iad\"] }",
        &["192.0.2.1 site = \"fra\"", "192.0.2.2 site = \"iad\""],
    );

    let server = TestServer::serve("", &format!("{sites}{}{}{service}", meter(2), meter(3)));
    wait_until("both rates are known", || {
        is_about(&server.json("status")["sites"][0]["bandwidth"], 12e9)
    });
    assert!(server.metric("windrose_site_bandwidth{site=\"fra\"}") > 1e9);
    assert_eq!(server.answered_addresses(), ["192.0.2.1"]);

    server.edit_and_reload("1e12", "1e10");
    server.wait_for_answers(&["192.0.2.2"]);
}

#[test]
fn prometheus_provides_the_load_and_named_metrics() {
    let port = free_port();
    let exporter = Daemon::node_exporter(port);
    let set_jobs = |jobs: u32| {
        let samples = format!(
            "jobs{{queue=\"a\",id=\"1\"}} {jobs}\n\
             jobs{{queue=\"a\",id=\"2\"}} 5\n\
             jobs{{queue=\"b\",id=\"1\"}} 900\n"
        );
        exporter.dir.write("own.prom", samples);
    };
    set_jobs(2);

    let jobs_keys = "series = \"jobs\"\nlabels = { queue = \"a\" }";
    let pace_keys = "series = \"node_time_seconds\"\nrate = true\nmetric = \"pace\"";
    let config = [
        check("jobs", "prometheus", port, jobs_keys),
        check("pace", "prometheus", port, pace_keys),
        check("tcp", "tcp", port, ""),
        service("check = [\"tcp\", \"jobs\", \"pace\"]", &["127.0.0.2"]),
    ];
    let server = TestServer::serve("", &config.concat());
    wait_until("the series are summed", || server.endpoint_status()["load"] == 7.0);
    wait_until("the rate is known", || is_about(&server.endpoint_status()["metrics"]["pace"], 1.0));

    set_jobs(30);
    wait_until("the load follows", || server.endpoint_status()["load"] == 35.0);
    assert_contains!(server.run("status"), "35.0", "pace=");

    server.edit_and_reload("queue = \"a\"", "queue = \"c\"");
    server.wait_for_check_error("the page has no jobs with those labels");
}
