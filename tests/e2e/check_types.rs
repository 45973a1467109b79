//! Checks other than HTTP and TCP, against real servers.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use serde_json::Value;
use windrose_harness::{free_port, wait_until};

use crate::assert_holds;
use crate::rig::{Daemon, Lab, Network, Nginx, service, skip};

const OBJECTS: &str = "1.3.6.1.4.1.8072.9999";

fn check(name: &str, kind: &str, port: u16, keys: &str) -> String {
    format!(
        "[check.{name}]\ntype = \"{kind}\"\nport = {port}\ninterval = \"200ms\"\ntimeout = \"3s\"\n{keys}\n"
    )
}

fn serve(kind: &str, port: u16, keys: &str) -> Lab {
    Lab::serve("", &(check("it", kind, port, keys) + &service("check = \"it\"", &["127.0.0.2"])))
}

/// Rates depend on when each sample arrives.
fn is_about(value: &Value, expected: f64) -> bool {
    value.as_f64().is_some_and(|it| (it / expected - 1.0).abs() < 0.1)
}

/// Serves a bounded number of connections on 127.0.0.2.
fn mock(serve: fn(TcpStream) -> std::io::Result<()>) -> u16 {
    let port = free_port();
    let listener = TcpListener::bind(("127.0.0.2", port)).unwrap();
    thread::spawn(move || {
        listener
            .incoming()
            .flatten()
            .take(5000)
            .for_each(|it| drop(thread::spawn(move || serve(it))))
    });
    port
}

#[test]
fn ftp_logs_in_and_looks_for_a_file() {
    let port = free_port();
    let vsftpd = Daemon::vsftpd(port);
    let lab = serve("ftp", port, "path = \"probe\"");
    lab.wait_until_up();
    lab.change("path = \"probe\"", "path = \"none\"");
    lab.wait_for_error("FTP: 550");
    lab.change("path = \"none\"", "user = \"nobody\"");
    lab.wait_for_error("FTP: 530");
    lab.change("user = \"nobody\"", "");
    lab.wait_until_up();
    drop(vsftpd);
    lab.wait_for_error("Connection refused");
}

#[test]
fn rtsp_asks_for_the_options_or_describes_a_stream() {
    let port = mock(|mut stream| {
        let mut request = [0; 500];
        let length = stream.read(&mut request)?;
        let request = String::from_utf8_lossy(&request[..length]);
        let is_known = request.starts_with("OPTIONS ") || request.contains("/live RTSP/1.0\r\n");
        let is_whole = request.contains("\r\nCSeq: ") && request.ends_with("\r\n\r\n");
        write!(
            stream,
            "RTSP/1.0 {}\r\nCSeq: 1\r\n\r\n",
            if is_known && is_whole { "200 OK" } else { "404 Not Found" }
        )
    });
    let lab = serve("rtsp", port, "#");
    lab.wait_until_up();
    lab.change("#", "path = \"/gone\"");
    lab.wait_for_error("the status is 404");
    lab.change("/gone", "/live");
    lab.wait_until_up();
    let web = free_port();
    let _nginx = Nginx::http("127.0.0.2", web);
    lab.change(&format!("port = {port}"), &format!("port = {web}"));
    lab.wait_for_error("the reply is not RTSP");
}

#[test]
fn dns_holds_a_name_server_to_its_answer() {
    let mut other = Lab::new("probe TXT \"all well\"", "");
    other.edit("listen = [\"127.0.0.1", "listen = [\"127.0.0.2");
    other.start();
    let lab = serve(
        "dns",
        other.dns.port(),
        "name = \"probe.example.com\"\nrecord = \"txt\"\nexpect = \"well\"",
    );
    lab.wait_until_up();
    lab.change("\"well\"", "\"ill\"");
    lab.wait_for_error("no answer contains \"ill\"");
    lab.change("record = \"txt\"\nexpect = \"ill\"", "");
    lab.wait_for_error("the reply holds no answer");
    lab.change("probe.example.com", "none.example.com");
    lab.wait_for_error("the response code is 3");
    drop(other);
    lab.wait_for_error("Connection refused");
}

#[test]
fn icmp_needs_an_echo() {
    let network = Network::new();
    let hosts = [1, 2].map(|it| network.add([10, 0, it, 1].into()));
    let [Ok(here), Ok(there)] = &hosts else {
        return skip("the icmp check", "there are no namespaces");
    };
    network.link(here, there, |it| it.round_trip_ms = 60);
    here.run(|| {
        let check = check("it", "icmp", 0, "").replace("port = 0", "");
        let lab = Lab::serve("", &(check + &service("check = \"it\"", &["10.0.2.1", "::1"])));
        let endpoints = &lab.service_status()["endpoints"];
        assert!(
            endpoints[0]["load"].as_f64().unwrap() >= 60.0 && endpoints[1]["error"].is_null(),
            "{endpoints}"
        );
        network.link(here, there, |it| it.drops_pings = true);
        lab.wait_for_error("no answer within 3s");
    });
}

#[test]
fn snmp_reads_a_gauge_by_community_and_by_user() {
    let port = free_port();
    let _snmpd = Daemon::snmpd(port);
    let lab = serve("snmp", port, &format!("oid = \"{OBJECTS}.1\"\ncommunity = \"open\""));
    wait_until("the gauge is read", || lab.endpoint()["load"] == 42.0);
    let user = "user = \"sha\"\nauth = \"sha256\"\nauth_password = \"first-secret\"\nprivacy_password = \"second-secret\"";
    lab.change("community = \"open\"", &user.replace("first", "wrong"));
    lab.wait_for_error("check the user, passwords and protocols");
    lab.change("wrong", "first");
    lab.wait_until_up();
    lab.change(user, "user = \"md5\"\nauth = \"md5\"\nauth_password = \"first-secret\"\nscale = 2");
    lab.change(&format!("{OBJECTS}.1"), "1.3.6.1.2.1.1.3");
    lab.wait_for_error("a scalar's OID ends in .0");
    lab.change("1.3.6.1.2.1.1.3", &format!("{OBJECTS}.1"));
    lab.wait_until_up();
    wait_until("the gauge is scaled", || lab.endpoint()["load"] == 84.0);
    assert!(!(lab.log() + &lab.run("status --json")).contains("secret"));
}

#[test]
fn a_site_is_full_when_its_counters_rates_add_up_to_its_bandwidth() {
    let port = free_port();
    let _snmpd = Daemon::snmpd(port);
    let meter = |number| {
        let keys = format!("oid = \"{OBJECTS}.{number}\"\ncommunity = \"open\"\nscale = 8");
        let check = check(&format!("m{number}"), "snmp", port, &keys).replace("200ms", "1s");
        format!(
            "{check}[[meter]]\nsite = \"fra\"\naddress = \"127.0.0.2\"\ncheck = \"m{number}\"\n"
        )
    };
    let service = service(
        "select = { policy = \"geo-map\", default = [\"fra\", \"iad\"] }",
        &["192.0.2.1 site = \"fra\"", "192.0.2.2 site = \"iad\""],
    );
    let lab = Lab::serve(
        "",
        &format!("[site.fra]\nmax_bandwidth = 1e12\n[site.iad]\n{}{}{service}", meter(2), meter(3)),
    );
    wait_until("both rates are known", || {
        is_about(&lab.json("status")["sites"][0]["bandwidth"], 12e9)
    });
    assert!(lab.metric("windrose_site_bandwidth{site=\"fra\"}") > 1e9);
    assert_eq!(lab.answered(), ["192.0.2.1"]);
    lab.change("1e12", "1e10");
    lab.wait_for_answers(&["192.0.2.2"]);
}

#[test]
fn prometheus_gives_the_load_and_named_metrics() {
    let port = free_port();
    let exporter = Daemon::node_exporter(port);
    let queue = |jobs| {
        format!(
            "jobs{{queue=\"a\",id=\"1\"}} {jobs}\njobs{{queue=\"a\",id=\"2\"}} 5\njobs{{queue=\"b\",id=\"1\"}} 900\n"
        )
    };
    exporter.folder.write("own.prom", queue(2));
    let checks = check("jobs", "prometheus", port, "series = \"jobs\"\nlabels = { queue = \"a\" }")
        + &check(
            "pace",
            "prometheus",
            port,
            "series = \"node_time_seconds\"\nrate = true\nmetric = \"pace\"",
        )
        + &check("tcp", "tcp", port, "");
    let lab = Lab::serve(
        "",
        &(checks + &service("check = [\"tcp\", \"jobs\", \"pace\"]", &["127.0.0.2"])),
    );
    wait_until("the series are summed", || lab.endpoint()["load"] == 7.0);
    wait_until("the rate is known", || is_about(&lab.endpoint()["metrics"]["pace"], 1.0));
    exporter.folder.write("own.prom", queue(30));
    wait_until("the load follows", || lab.endpoint()["load"] == 35.0);
    assert_holds!(lab.run("status"), "35.0", "pace=");
    lab.change("queue = \"a\"", "queue = \"c\"");
    lab.wait_for_error("the page has no jobs with those labels");
}

#[test]
fn an_endless_or_slow_reply_is_cut_off() {
    let lines = mock(|mut stream| {
        loop {
            stream.write_all(&b"220-more\r\n".repeat(1000))?;
        }
    });
    let one_line = mock(|mut stream| {
        let mut bytes = stream.read(&mut [0; 500]).map(|_| b"HTTP/1.1 200 OK\r\n\r\n".to_vec())?;
        loop {
            stream.write_all(&std::mem::replace(&mut bytes, vec![b'x'; 10_000]))?;
        }
    });
    let trickle = mock(|mut stream| {
        loop {
            stream.write_all(b"2")?;
            thread::sleep(std::time::Duration::from_millis(50));
        }
    });
    serve("ftp", lines, "").wait_for_error("the reply is over 64 KiB");
    serve("prometheus", one_line, "series = \"x\"").wait_for_error("a line over 64 KiB");
    serve("rtsp", trickle, "").wait_for_error("no answer within 3s");
}
