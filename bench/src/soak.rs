//! Half an hour of valid queries, among failing back ends, reloads, swaps and malformed packets.

use std::io::{Read, Write};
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
use crate::rig::{Lab, Nginx, WWW, service};

const MINUTES: u64 = 30;
const ENDPOINTS: [&str; 4] = ["127.0.0.2", "127.0.0.3", "127.0.0.4", "127.0.0.5"];
/// A back end stays down for so many changes, which are a second apart.
const DOWN_FOR: usize = 12;
/// An answer with an endpoint that has been down for longer is wrong.
const NOTICED: Duration = Duration::from_secs(5);
const LOST_AFTER: Duration = Duration::from_secs(5);
const WINDOW: u16 = 30;

#[derive(Default)]
struct Tally {
    valid: AtomicU64,
    lost: AtomicU64,
    wrong: AtomicU64,
    malformed: AtomicU64,
    changes: AtomicU64,
    /// The endpoint that is down, and since when.
    down: Mutex<Option<(&'static str, Instant)>>,
}

pub fn run() {
    let (port, tally) = (free_port(), Tally::default());
    let check = format!(
        "[log.queries]\n[check.web]\ntype = \"http\"\nport = {port}\ninterval = \"500ms\"\ntimeout = \"2s\"\n"
    );
    let mut lab = Lab::new(
        "fixed A 192.0.2.1\nturn TXT 0",
        &(check + &service("check = \"web\"", &ENDPOINTS)),
    );
    lab.edit("[server]", "dnssec = true\n[server]");
    unpinned(|| {
        let mut backends = ENDPOINTS.map(|it| Some(Nginx::http(it, port)));
        lab.start();
        let (end, server, tally) =
            (Instant::now() + Duration::from_secs(60 * MINUTES), lab.dns, &tally);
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
        heading("The soak", &columns);
        let mut samples = Vec::new();
        std::thread::scope(|scope| {
            scope.spawn(move || ask_over_udp(server, end, tally));
            scope.spawn(move || ask_over_tcp(server, end, tally));
            scope.spawn(move || send_malformed(server, end, tally));
            for (count, due) in
                (0..).zip((0..60 * MINUTES).rev().map(|it| end - Duration::from_secs(it)))
            {
                change(&lab, count, &mut backends, port, tally);
                sleep(due.saturating_duration_since(Instant::now()));
                if (count + 1) % 300 == 0 {
                    let [valid, lost, wrong, malformed, changes] =
                        [&tally.valid, &tally.lost, &tally.wrong, &tally.malformed, &tally.changes]
                            .map(|it| it.load(Relaxed));
                    let (memory, files) = (lab.process().memory(), lab.process().open_files());
                    println!(
                        "| {} | {valid} | {lost} | {wrong} | {malformed} | {changes} | {memory:.1} MB | {files} |",
                        (count + 1) / 60
                    );
                    samples.push([memory, files as f64]);
                }
            }
        });
        println!();
        target(
            "valid queries lost or wrong",
            (tally.lost.load(Relaxed) + tally.wrong.load(Relaxed)) as f64,
            ..=0.0,
        );
        target("panics", lab.metric("windrose_panics_total"), ..=0.0);
        let growth = |column: usize| samples[samples.len() - 1][column] / samples[0][column];
        target("memory at the end ÷ after 5 minutes", growth(0), ..=1.1);
        target("open files at the end ÷ after 5 minutes", growth(1), ..=1.1);
    });
}

fn change(lab: &Lab, count: usize, backends: &mut [Option<Nginx>; 4], port: u16, tally: &Tally) {
    if count.is_multiple_of(DOWN_FOR) {
        let [last, next] = [3, 0].map(|it| (count / DOWN_FOR + it) % ENDPOINTS.len());
        *tally.down.lock().unwrap() = None;
        backends[last].get_or_insert_with(|| Nginx::http(ENDPOINTS[last], port));
        backends[next] = None;
        *tally.down.lock().unwrap() = Some((ENDPOINTS[next], Instant::now()));
    }
    match count % 4 {
        0 => {
            lab.folder.edit(
                "example.com.zone",
                &format!("TXT {}", count / 4),
                &format!("TXT {}", count / 4 + 1),
            );
            lab.run("reload");
        }
        1 => lab.load(
            Policy { select: &format!("(drop (i32.const {count})) (i32.const 0)"), ..FIRST },
            "",
        ),
        2 => {
            drop(lab.run(&format!(
                "policy load {WWW} {}",
                ["weighted", "hash", "round-robin"][count % 3]
            )))
        }
        _ => {
            lab.edit("[log.queries]", "[log.query]");
            lab.fail("reload");
            lab.edit("[log.query]", "[log.queries]");
        }
    }
    tally.changes.fetch_add(1, Relaxed);
}

/// Steered, static and missing names in turn. Every second query asks for signatures.
fn question(id: u16) -> TestQuery {
    let name =
        [WWW.into(), "fixed.example.com".into(), format!("n{}.example.com", fastrand::u32(..))];
    let edns = Some((1232, u32::from(id % 2) << 15));
    TestQuery { id, edns, ..TestQuery::new(&name[usize::from(id % 3)], RecordType::A) }
        .option(10, &[7; 8])
}

fn judge(bytes: &[u8], questions: &[TestQuery], asked: Instant, tally: &Tally) {
    let is_right = Message::from_vec(bytes).is_ok_and(|reply| {
        let Some(question) = questions.iter().find(|it| it.id == reply.metadata.id) else {
            return false;
        };
        let (is_signed, address) =
            (question.id % 2 == 1, reply.answers.first().map(|it| it.data.to_string()));
        let is_dead = |it: &str| {
            tally.down.lock().unwrap().is_some_and(|down| down.0 == it && asked > down.1 + NOTICED)
        };
        let shape = (reply.metadata.response_code, reply.answers.len(), reply.authorities.len());
        let is_answer = shape == (ResponseCode::NoError, 1 + usize::from(is_signed), 0);
        reply
            .queries
            .first()
            .is_some_and(|it| it.name().to_string() == format!("{}.", question.name))
            && match question.id % 3 {
                0 => {
                    is_answer
                        && address.is_some_and(|it| ENDPOINTS.contains(&&*it) && !is_dead(&it))
                }
                1 => is_answer && address.is_some_and(|it| it == "192.0.2.1"),
                _ if is_signed => shape == (ResponseCode::NoError, 0, 4),
                _ => shape == (ResponseCode::NXDomain, 0, 1),
            }
    });
    if !is_right && tally.wrong.fetch_add(1, Relaxed) < 5 {
        eprintln!("a wrong reply: {:?}", Message::from_vec(bytes));
    }
}

fn ask_over_udp(server: SocketAddr, end: Instant, tally: &Tally) {
    let (socket, mut reply) = (UdpSocket::bind("127.0.0.1:0").unwrap(), [0; 1232]);
    socket.connect(server).and_then(|()| socket.set_read_timeout(Some(LOST_AFTER))).unwrap();
    for first in (0..60_000).step_by(WINDOW.into()).cycle().take_while(|_| Instant::now() < end) {
        let (questions, asked) =
            (Vec::from_iter((first..first + WINDOW).map(question)), Instant::now());
        questions.iter().for_each(|it| _ = socket.send(&it.bytes()).unwrap());
        let mut missing = u64::from(WINDOW);
        while missing > 0 {
            match socket.recv(&mut reply) {
                Ok(length) => judge(&reply[..length], &questions, asked, tally),
                Err(error) if error.kind() == std::io::ErrorKind::Interrupted => continue,
                Err(_) => break,
            }
            missing -= 1;
        }
        tally.valid.fetch_add(WINDOW.into(), Relaxed);
        tally.lost.fetch_add(missing, Relaxed);
        sleep(Duration::from_millis(5));
    }
}

fn ask_over_tcp(server: SocketAddr, end: Instant, tally: &Tally) {
    for question in (0..60_000).cycle().take_while(|_| Instant::now() < end).map(question) {
        let asked = Instant::now();
        let reply = TcpStream::connect(server).and_then(|mut stream| {
            let mut length = [0; 2];
            stream.set_read_timeout(Some(LOST_AFTER))?;
            stream.write_all(&question.framed()).and_then(|()| stream.read_exact(&mut length))?;
            let mut reply = vec![0; u16::from_be_bytes(length).into()];
            stream.read_exact(&mut reply).map(|()| reply)
        });
        tally.valid.fetch_add(1, Relaxed);
        tally.lost.fetch_add(
            reply.map(|it| judge(&it, &[question], asked, tally)).is_err().into(),
            Relaxed,
        );
        sleep(Duration::from_millis(20));
    }
}

/// Valid queries with some bytes changed and their ends cut, and one in fifty of them over TCP.
fn send_malformed(server: SocketAddr, end: Instant, tally: &Tally) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    while Instant::now() < end {
        let mut bytes = question(fastrand::u16(..)).framed();
        let length = bytes.len();
        (0..fastrand::usize(1..6))
            .for_each(|_| bytes[fastrand::usize(..length)] = fastrand::u8(..));
        bytes.truncate(fastrand::usize(2..2 * length));
        if tally.malformed.fetch_add(1, Relaxed).is_multiple_of(50) {
            drop(TcpStream::connect(server).and_then(|mut it| it.write_all(&bytes)));
        } else {
            socket.send_to(&bytes[2..], server).unwrap();
        }
        sleep(Duration::from_millis(2));
    }
}
