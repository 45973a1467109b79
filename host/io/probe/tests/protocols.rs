//! Runs health checks against mock servers in this process. `tests/e2e` uses real servers.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use windrose_config::Config;
use windrose_harness::{TEST_TIMEOUT, TestDir, assert_contains};
use windrose_model::Address;
use windrose_probe::{Health, InitialState, ProbeReport, Prober, Target, TrustStore};
use windrose_source::Problems;

/// Starts a TCP server on loopback that passes each connection to `handler`, and returns its port.
fn mock_server(handler: fn(TcpStream) -> io::Result<()>) -> u16 {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let port = listener.local_addr().unwrap().port();

    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            thread::spawn(move || handler(stream));
        }
    });
    port
}

fn read_request(stream: &mut TcpStream) -> io::Result<String> {
    let mut request = [0; 500];
    let length = stream.read(&mut request)?;
    Ok(String::from_utf8_lossy(&request[..length]).into())
}

/// Configures a check of a loopback port, with these extra keys, and returns its first result.
async fn first_result(check_type: &str, port: u16, keys: &str) -> Health {
    let text = format!(
        r#"
        [server]
        listen = "127.0.0.1"
        [[zone]]
        name = "example.com"
        file = "example.com.zone"
        [[service]]
        name = "www.example.com"
        endpoints = ["127.0.0.1"]
        check = "mock"
        [check.mock]
        type = "{check_type}"
        port = {port}
        interval = "200ms"
        timeout = "3s"
        {keys}"#
    );
    let dir = TestDir::default();
    let mut problems = Problems::default();
    let config = Config::load(&dir.write("windrose.toml", text), &mut problems);
    assert_eq!(problems.errors, 0, "{problems}");

    let config = config.unwrap();
    let check = &config.model.services[0].pool.checks[0];
    let address = Address::Ip(Ipv4Addr::LOCALHOST.into());
    let target = Target { address, method: Arc::clone(&check.method) };

    let (sender, mut results) = tokio::sync::mpsc::unbounded_channel();
    let report = move |report: ProbeReport| {
        if let ProbeReport::State(health) = report {
            let _ = sender.send(health.clone());
        }
    };
    let trust = TrustStore::default();
    let _probe = Prober::new(1).start(target, check.timing, &trust, InitialState::Unknown, report);
    tokio::time::timeout(TEST_TIMEOUT, results.recv()).await.unwrap().unwrap()
}

#[track_caller]
fn assert_up(health: Health) {
    assert!(health.up, "{health:?}");
}

#[track_caller]
fn assert_down(health: Health, reason: &str) {
    assert!(!health.up, "{health:?}");
    assert_contains!(health.error.unwrap(), reason);
}

#[tokio::test]
async fn rtsp_sends_options_or_describes_a_stream() {
    let port = mock_server(|mut stream| {
        let request = read_request(&mut stream)?;
        let is_known = request.starts_with("OPTIONS ") || request.contains("/live RTSP/1.0\r\n");
        let is_complete = request.contains("\r\nCSeq: ") && request.ends_with("\r\n\r\n");

        let status = if is_known && is_complete { "200 OK" } else { "404 Not Found" };
        write!(stream, "RTSP/1.0 {status}\r\nCSeq: 1\r\n\r\n")
    });

    assert_up(first_result("rtsp", port, "").await);
    assert_up(first_result("rtsp", port, "path = \"/live\"").await);
    assert_down(first_result("rtsp", port, "path = \"/gone\"").await, "the status is 404");
}

#[tokio::test]
async fn an_endless_ftp_greeting_is_cut_off() {
    let port = mock_server(|mut stream| {
        loop {
            stream.write_all(&b"220-more\r\n".repeat(1000))?;
        }
    });

    assert_down(first_result("ftp", port, "").await, "the reply is over 64 KiB");
}

#[tokio::test]
async fn an_endless_line_of_metrics_is_cut_off() {
    let port = mock_server(|mut stream| {
        read_request(&mut stream)?;
        stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
        loop {
            stream.write_all(&[b'x'; 10_000])?;
        }
    });

    assert_down(first_result("prometheus", port, "series = \"x\"").await, "a line over 64 KiB");
}

#[tokio::test]
async fn a_reply_that_trickles_in_times_out() {
    let port = mock_server(|mut stream| {
        loop {
            stream.write_all(b"2")?;
            thread::sleep(Duration::from_millis(50));
        }
    });

    assert_down(first_result("rtsp", port, "").await, "no answer within 3s");
}
