//! A soak test: half an hour of valid queries, mixed with failing backends, reloads, policy swaps
//! and malformed packets.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::RecordType;
use windrose_harness::wasm::{FIRST, Policy};
use windrose_harness::{TestQuery, free_port};

use crate::generator::unpinned;
use crate::report::{heading, target};
use crate::rig::{Nginx, TestServer, WWW, service};

/// The length of the test. One change is made each second.
const SECONDS: usize = 30 * 60;
/// A row is printed after this many seconds.
const REPORT_EVERY: usize = 300;
const ENDPOINTS: [&str; 4] = ["127.0.0.2", "127.0.0.3", "127.0.0.4", "127.0.0.5"];
/// Each backend in turn is down for this many seconds.
const DOWN_FOR: usize = 12;
/// An answer is wrong if its endpoint has been down for longer than this.
const FAILOVER_LIMIT: Duration = Duration::from_secs(5);
const LOST_AFTER: Duration = Duration::from_secs(5);
/// The number of UDP queries in flight.
const WINDOW: u16 = 30;

/// The state that the test's threads share.
#[derive(Default)]
struct SoakState {
    valid: AtomicU64,
    lost: AtomicU64,
    wrong: AtomicU64,
    malformed: AtomicU64,
    changes: AtomicU64,
    /// The endpoint that is down, and the time at which it was stopped.
    down: Mutex<Option<(&'static str, Instant)>>,
}

/// The server's use of resources at one time.
struct Resources {
    memory: f64,
    open_files: usize,
}

/// Runs the soak test.
pub fn run() {
    let port = free_port();
    let log_and_check = format!(
        "[log.queries]\n[check.web]\ntype = \"http\"\nport = {port}\ninterval = \"500ms\"\ntimeout = \"2s\"\n"
    );
    let mut lab = TestServer::new(
        "fixed A 192.0.2.1\nturn TXT 0",
        &(log_and_check + &service("check = \"web\"", &ENDPOINTS)),
    );
    lab.edit("[server]", "dnssec = true\n[server]");

    let state = &SoakState::default();
    unpinned(|| {
        let mut backends = ENDPOINTS.map(|address| Some(Nginx::http(address, port)));
        lab.start();
        let server = lab.dns;
        let started = Instant::now();
        let end = started + Duration::from_secs(SECONDS as u64);

        let columns = [
            "Minutes",
            "Valid queries",
            "Lost",
            "Wrong",
            "Malformed",
            "Changes",
            "Memory",
            "Open files",
        ];
        heading("Soak test", &columns);
        let mut samples = Vec::new();
        std::thread::scope(|scope| {
            scope.spawn(move || query_over_udp(server, end, state));
            scope.spawn(move || query_over_tcp(server, end, state));
            scope.spawn(move || send_malformed(server, end, state));

            for second in 0..SECONDS {
                if second.is_multiple_of(DOWN_FOR) {
                    stop_next_backend(second / DOWN_FOR, &mut backends, port, state);
                }
                change_server(&lab, second);
                state.changes.fetch_add(1, Relaxed);

                let completed = second + 1;
                let due = started + Duration::from_secs(completed as u64);
                sleep(due.saturating_duration_since(Instant::now()));
                if completed.is_multiple_of(REPORT_EVERY) {
                    samples.push(print_row(&mut lab, completed / 60, state));
                }
            }
        });

        println!();
        let failures = state.lost.load(Relaxed) + state.wrong.load(Relaxed);
        target("valid queries lost or wrong", failures as f64, ..=0.0);
        target("panics", lab.metric("windrose_panics_total"), ..=0.0);

        let first = samples.first().unwrap();
        let last = samples.last().unwrap();
        target("memory at the end ÷ after 5 minutes", last.memory / first.memory, ..=1.1);
        let file_growth = last.open_files as f64 / first.open_files as f64;
        target("open files at the end ÷ after 5 minutes", file_growth, ..=1.1);
    });
}

/// Prints the totals so far, and returns the server's current use of resources.
fn print_row(lab: &mut TestServer, minutes: usize, state: &SoakState) -> Resources {
    let [valid, lost, wrong, malformed, changes] =
        [&state.valid, &state.lost, &state.wrong, &state.malformed, &state.changes]
            .map(|counter| counter.load(Relaxed));
    let memory = lab.process().memory();
    let open_files = lab.process().open_files();

    println!(
        "| {minutes} | {valid} | {lost} | {wrong} | {malformed} | {changes} | {memory:.1} MB | {open_files} |"
    );
    Resources { memory, open_files }
}

/// Restarts the backend that is down, and stops the next one.
fn stop_next_backend(
    outage: usize,
    backends: &mut [Option<Nginx>; 4],
    port: u16,
    state: &SoakState,
) {
    let next = outage % ENDPOINTS.len();
    let previous = (next + ENDPOINTS.len() - 1) % ENDPOINTS.len();

    *state.down.lock().unwrap() = None;
    backends[previous].get_or_insert_with(|| Nginx::http(ENDPOINTS[previous], port));

    backends[next] = None;
    *state.down.lock().unwrap() = Some((ENDPOINTS[next], Instant::now()));
}

/// Makes one of four changes: a reload, a module upload, a bundled policy, or a refused reload.
fn change_server(lab: &TestServer, number: usize) {
    match number % 4 {
        0 => {
            let old = format!("TXT {}", number / 4);
            let new = format!("TXT {}", number / 4 + 1);
            lab.dir.edit("example.com.zone", &old, &new);
            lab.run("reload");
        }
        1 => {
            let select = &format!("(drop (i32.const {number})) (i32.const 0)");
            lab.load_policy(Policy { select, ..FIRST }, "");
        }
        2 => {
            let policy = ["weighted", "hash", "round-robin"][number % 3];
            lab.run(&format!("policy load {WWW} {policy}"));
        }
        _ => {
            lab.edit("[log.queries]", "[log.query]");
            lab.run_failing("reload");
            lab.edit("[log.query]", "[log.queries]");
        }
    }
}

/// Returns the query with this ID. The IDs cycle through a steered, a static and a nonexistent name,
/// and odd IDs have the DO bit. Every query has a client cookie.
fn query_with_id(id: u16) -> TestQuery {
    let name = match id % 3 {
        0 => WWW.into(),
        1 => "fixed.example.com".into(),
        _ => format!("n{}.example.com", fastrand::u32(..)),
    };
    let edns = Some((1232, u32::from(id % 2) << 15));
    TestQuery { id, edns, ..TestQuery::new(&name, RecordType::A) }.option(10, &[7; 8])
}

/// Counts the reply if it is wrong. The first five wrong replies are printed.
fn check_reply(bytes: &[u8], queries: &[TestQuery], sent_at: Instant, state: &SoakState) {
    let reply = Message::from_vec(bytes);
    if reply.as_ref().is_ok_and(|reply| is_correct(reply, queries, sent_at, state)) {
        return;
    }

    if state.wrong.fetch_add(1, Relaxed) < 5 {
        eprintln!("wrong reply: {reply:?}");
    }
}

/// Returns whether `reply` correctly answers one of `queries`.
fn is_correct(reply: &Message, queries: &[TestQuery], sent_at: Instant, state: &SoakState) -> bool {
    let Some(query) = queries.iter().find(|query| query.id == reply.metadata.id) else {
        return false;
    };
    let name = reply.queries.first().map(|question| question.name().to_string());
    if name != Some(format!("{}.", query.name)) {
        return false;
    }

    let is_signed = query.id % 2 == 1;
    let shape = (reply.metadata.response_code, reply.answers.len(), reply.authorities.len());
    let is_positive = shape == (ResponseCode::NoError, if is_signed { 2 } else { 1 }, 0);
    let address = reply.answers.first().map(|record| record.data.to_string()).unwrap_or_default();

    match query.id % 3 {
        0 => {
            let down = *state.down.lock().unwrap();
            let is_dead = down.is_some_and(|(endpoint, since)| {
                endpoint == address && sent_at > since + FAILOVER_LIMIT
            });
            is_positive && ENDPOINTS.contains(&address.as_str()) && !is_dead
        }
        1 => is_positive && address == "192.0.2.1",
        // Compact denial of existence has an SOA and an NSEC record, each with its RRSIG.
        _ if is_signed => shape == (ResponseCode::NoError, 0, 4),
        _ => shape == (ResponseCode::NXDomain, 0, 1),
    }
}

fn query_over_udp(server: SocketAddr, end: Instant, state: &SoakState) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(server).unwrap();
    socket.set_read_timeout(Some(LOST_AFTER)).unwrap();

    let mut reply = [0; 1232];
    let first_ids = (0..60_000).step_by(WINDOW.into()).cycle();
    for first_id in first_ids.take_while(|_| Instant::now() < end) {
        let queries: Vec<_> = (first_id..first_id + WINDOW).map(query_with_id).collect();
        let sent_at = Instant::now();
        for query in &queries {
            socket.send(&query.bytes()).unwrap();
        }

        let mut unanswered = u64::from(WINDOW);
        while unanswered > 0 {
            match socket.recv(&mut reply) {
                Ok(length) => check_reply(&reply[..length], &queries, sent_at, state),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(_) => break,
            }
            unanswered -= 1;
        }

        state.valid.fetch_add(WINDOW.into(), Relaxed);
        state.lost.fetch_add(unanswered, Relaxed);
        sleep(Duration::from_millis(5));
    }
}

fn query_over_tcp(server: SocketAddr, end: Instant, state: &SoakState) {
    for id in (0..60_000).cycle().take_while(|_| Instant::now() < end) {
        let query = query_with_id(id);
        let sent_at = Instant::now();
        let reply = exchange_over_tcp(server, &query);

        state.valid.fetch_add(1, Relaxed);
        if let Ok(reply) = reply {
            check_reply(&reply, &[query], sent_at, state);
        } else {
            state.lost.fetch_add(1, Relaxed);
        }
        sleep(Duration::from_millis(20));
    }
}

fn exchange_over_tcp(server: SocketAddr, query: &TestQuery) -> io::Result<Vec<u8>> {
    let mut stream = TcpStream::connect(server)?;
    stream.set_read_timeout(Some(LOST_AFTER))?;
    stream.write_all(&query.framed())?;

    let mut length = [0; 2];
    stream.read_exact(&mut length)?;
    let mut reply = vec![0; u16::from_be_bytes(length).into()];
    stream.read_exact(&mut reply)?;
    Ok(reply)
}

/// Sends queries with some bytes corrupted, about half of them also truncated. One in fifty is sent
/// over TCP.
fn send_malformed(server: SocketAddr, end: Instant, state: &SoakState) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    while Instant::now() < end {
        let mut bytes = query_with_id(fastrand::u16(..)).framed();
        let length = bytes.len();
        for _ in 0..fastrand::usize(1..6) {
            bytes[fastrand::usize(..length)] = fastrand::u8(..);
        }
        bytes.truncate(fastrand::usize(2..2 * length));

        if state.malformed.fetch_add(1, Relaxed).is_multiple_of(50) {
            // The server may close the connection at any point.
            let _ = TcpStream::connect(server).and_then(|mut stream| stream.write_all(&bytes));
        } else {
            socket.send_to(&bytes[2..], server).unwrap();
        }
        sleep(Duration::from_millis(2));
    }
}
