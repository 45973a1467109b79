//! The load generator. It runs on CPU 1, never sleeps, and validates every reply.

use std::io::IoSliceMut;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::socket::{MsgFlags, MultiHeaders, recvmmsg, setsockopt, sockopt};
use nix::unistd::Pid;
use windrose_harness::TestQuery;

use crate::workload::{NAME, SECOND_NAME, query};

/// The number of queries in flight at full load. It is high enough that the server is never idle,
/// and low enough for any server's receive buffer.
const WINDOW: u64 = 160;
/// The number of queries that one system call sends, through `UDP_SEGMENT`. Sending them one by one
/// would cost the generator as much as answering them costs the server.
const BURST: u64 = 32;
/// The pause after an empty poll. Polling more often would contend with the server for the socket's
/// cache lines.
const POLL_INTERVAL: Duration = Duration::from_micros(10);
/// After this long without a reply, the queries in flight count as lost.
const LOST_AFTER: Duration = Duration::from_millis(500);

/// The code of the EDNS padding option (RFC 7830).
const PADDING: u8 = 12;
/// The length of an ECS option for a /24, including its code and length fields.
const ECS_OPTION_LENGTH: usize = 11;
/// The position of the query name's first label, which has three letters, in a message.
const FIRST_LABEL: Range<usize> = 13..16;
/// The offset at which the question section ends: after the header, the name, its type and class.
const QUESTION_END: usize = 12 + NAME.len() + 6;

/// Restricts this thread, and the threads and processes that it starts, to these CPUs.
pub fn pin(cpus: &[usize]) {
    let mut set = CpuSet::new();
    for &cpu in cpus {
        set.set(cpu).unwrap();
    }
    sched_setaffinity(Pid::from_raw(0), &set).expect("the benchmarks need CPUs 0 and 1");
}

/// Runs `work` on both CPUs, and then pins this thread to CPU 1 again.
pub fn unpinned<T>(work: impl FnOnce() -> T) -> T {
    pin(&[0, 1]);
    let result = work();
    pin(&[1]);
    result
}

/// The results of one run of the generator.
#[derive(Default)]
pub struct RunStats {
    pub sent: u64,
    pub answered: u64,
    pub elapsed: Duration,
    /// The time in which the generator had nothing to do but wait for the server.
    pub waiting: Duration,
    /// The number of answers for the main service with each endpoint, from 192.0.2.1 to 192.0.2.8.
    pub answers_by_endpoint: [u64; 8],
    /// The number of answers that were a CNAME into the reflection zone.
    pub reflected: u64,
    /// The latency of each reply in microseconds. Only a paced run records them.
    pub latencies: Vec<f64>,
}

impl RunStats {
    /// Returns the answers per second.
    pub fn rate(&self) -> f64 {
        self.answered as f64 / self.elapsed.as_secs_f64()
    }

    /// Returns the number of queries that have no reply.
    pub fn lost(&self) -> u64 {
        self.sent - self.answered
    }
}

/// The kind of query that is sent, which also determines what a valid reply is.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum QueryKind {
    /// Each query has a random ECS prefix.
    #[default]
    Ecs,
    /// Padding replaces the ECS option. CNAMEs are followed, as a resolver would follow them.
    WithoutEcs,
    /// Each query has a random ECS prefix and the DO bit.
    Dnssec,
    /// Queries have the RD bit, like those of a stub resolver, and cycle through a thousand names.
    Recursive,
}

/// Sends queries to one server over UDP, and collects the results.
pub struct Generator {
    query_kind: QueryKind,
    socket: UdpSocket,
    /// The templates for queries with even IDs and with odd IDs.
    templates: [Vec<u8>; 2],
    random: fastrand::Rng,
    outgoing: Vec<u8>,
    incoming: Box<[[u8; 256]; 64]>,
    headers: MultiHeaders<()>,
    /// The time at which each query in flight was due to be sent, indexed by its ID.
    due: Vec<Option<Instant>>,
    /// Passes CNAME replies to the thread that follows them.
    cname_replies: Option<mpsc::Sender<Vec<u8>>>,
    stats: RunStats,
}

impl Generator {
    /// Creates a generator that sends from 127.0.0.1.
    pub fn new(server: SocketAddr) -> Self {
        Self::with_source(Ipv4Addr::LOCALHOST, server)
    }

    /// Creates a generator that sends from `source`. The server must be on loopback.
    pub fn with_source(source: Ipv4Addr, server: SocketAddr) -> Self {
        assert!(server.ip().is_loopback());
        let mut random = fastrand::Rng::with_seed(1);
        let template = query(NAME, &mut random);

        let socket = UdpSocket::bind((source, 0)).unwrap();
        socket.connect(server).unwrap();
        setsockopt(&socket, sockopt::RcvBuf, &(4 << 20)).unwrap();
        setsockopt(&socket, sockopt::UdpGsoSegment, &(template.len() as i32)).unwrap();

        Self {
            query_kind: QueryKind::Ecs,
            socket,
            templates: [template.clone(), template],
            random,
            outgoing: Vec::new(),
            incoming: Box::new([[0; 256]; 64]),
            headers: MultiHeaders::preallocate(64, None),
            due: vec![None; 1 << 16],
            cname_replies: None,
            stats: RunStats::default(),
        }
    }

    /// Sets the seed of the random ECS prefixes.
    pub fn with_seed(self, seed: u64) -> Self {
        Self { random: fastrand::Rng::with_seed(seed), ..self }
    }

    /// Sets the kind of query to send.
    pub fn with_query_kind(mut self, kind: QueryKind) -> Self {
        self.query_kind = kind;
        for template in &mut self.templates {
            let option = template.len() - ECS_OPTION_LENGTH;
            // Set the RD bit in the header, and the DO bit in the OPT record.
            template[2] = u8::from(kind == QueryKind::Recursive);
            template[option - 4] = u8::from(kind == QueryKind::Dnssec) << 7;
            if matches!(kind, QueryKind::WithoutEcs | QueryKind::Recursive) {
                template[option + 1] = PADDING;
            }
        }

        if kind == QueryKind::WithoutEcs {
            self.cname_replies = Some(spawn_cname_follower(self.socket.peer_addr().unwrap()));
        }
        self
    }

    /// Sends every second query for [`SECOND_NAME`].
    pub fn with_second_service(mut self) -> Self {
        self.templates[1] = query(SECOND_NAME, &mut self.random);
        self
    }

    /// Keeps the window full until `is_done` returns true. It is called with the elapsed time.
    pub fn saturate(mut self, mut is_done: impl FnMut(Duration) -> bool) -> RunStats {
        let started = Instant::now();
        let mut last_reply = started;
        let mut timed_out = 0;
        while !is_done(started.elapsed()) {
            let now = Instant::now();
            let in_flight = self.stats.lost().saturating_sub(timed_out);
            if in_flight + BURST <= WINDOW {
                self.send((0..BURST).map(|_| now));
            } else if self.receive(false) > 0 {
                last_reply = now;
            } else {
                while now.elapsed() < POLL_INTERVAL {}
                self.stats.waiting += now.elapsed();
                if now - last_reply > LOST_AFTER {
                    last_reply = now;
                    timed_out = self.stats.lost();
                }
            }
        }
        self.finish(started, false)
    }

    /// Sends at an even rate. Latency counts from when a query was due, so a stall of the
    /// generator cannot hide a stall of the server.
    pub fn pace(mut self, rate: f64, duration: Duration) -> RunStats {
        // Write to the whole buffer once, so that no page fault occurs during the run.
        self.stats.latencies = vec![1.0; (rate * duration.as_secs_f64()) as usize + 1];
        self.stats.latencies.clear();

        let started = Instant::now();
        let due_time = |number: u64| started + Duration::from_secs_f64(number as f64 / rate);
        while let elapsed = started.elapsed()
            && elapsed < duration
        {
            let due = ((elapsed.as_secs_f64() * rate) as u64 + 1).min(self.stats.sent + BURST);
            self.send((self.stats.sent..due).map(due_time));
            self.receive(true);
        }
        self.finish(started, true)
    }

    /// Waits for the replies to the queries that are still in flight.
    fn finish(mut self, started: Instant, record_latency: bool) -> RunStats {
        let stopped = Instant::now();
        self.stats.elapsed = stopped - started;
        while self.stats.lost() > 0 && stopped.elapsed() < LOST_AFTER {
            if self.receive(record_latency) > 0 {
                self.stats.elapsed = started.elapsed();
            }
        }
        self.stats
    }

    /// Sends one query for each due time, all in one system call.
    fn send(&mut self, due_times: impl Iterator<Item = Instant>) {
        self.outgoing.clear();
        for due in due_times {
            let id = self.stats.sent as u16;
            let template = &self.templates[usize::from(id % 2)];

            // Copy the template, replacing its ID, its first label and its ECS prefix.
            self.outgoing.extend(id.to_be_bytes());
            self.outgoing.extend(&template[2..FIRST_LABEL.start]);
            self.outgoing.extend(first_label(self.query_kind, template, id));
            self.outgoing.extend(&template[FIRST_LABEL.end..template.len() - 3]);
            self.outgoing.extend(&self.random.u32(..).to_be_bytes()[..3]);

            self.due[usize::from(id)] = Some(due);
            self.stats.sent += 1;
        }

        if !self.outgoing.is_empty() {
            self.socket.send(&self.outgoing).unwrap();
        }
    }

    /// Reads and validates the replies that have arrived, and returns their number.
    fn receive(&mut self, record_latency: bool) -> usize {
        let mut slices = self.incoming.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
        let socket = self.socket.as_raw_fd();
        let Ok(replies) =
            recvmmsg(socket, &mut self.headers, &mut slices, MsgFlags::MSG_DONTWAIT, None)
        else {
            return 0;
        };

        let now = Instant::now();
        let has_second_service = self.templates[0][FIRST_LABEL] != self.templates[1][FIRST_LABEL];
        let mut count = 0;
        for reply in replies {
            let reply = reply.iovs().next().unwrap_or_default();
            let (id, answer) = parse_reply(reply, self.query_kind, &self.templates)
                .unwrap_or_else(|| panic!("invalid reply: {reply:02x?}"));
            let due = self.due[usize::from(id)].take().expect("the reply matches no query");
            if record_latency {
                self.stats.latencies.push((now - due).as_secs_f64() * 1e6);
            }

            match answer {
                Answer::Endpoint(index) => {
                    let is_main_service = !has_second_service || id % 2 == 0;
                    self.stats.answers_by_endpoint[usize::from(index)] +=
                        u64::from(is_main_service);
                }
                Answer::Cname => {
                    let follower = self.cname_replies.as_ref().expect("unexpected CNAME");
                    follower.send(reply.into()).unwrap();
                    self.stats.reflected += 1;
                }
            }
            count += 1;
        }

        self.stats.answered += count as u64;
        count
    }
}

/// Starts a thread that follows the two CNAMEs of a reflection, for each reply that it is sent.
fn spawn_cname_follower(server: SocketAddr) -> mpsc::Sender<Vec<u8>> {
    let (sender, replies) = mpsc::channel::<Vec<u8>>();
    std::thread::spawn(move || {
        for bytes in replies {
            let mut reply = Message::from_vec(&bytes).unwrap();
            for _ in 0..2 {
                let target = reply.answers[0].data.to_string();
                reply = TestQuery::new(&target, RecordType::A).exchange(server);
            }
        }
    });
    sender
}

/// Returns the first label of the query with this ID.
fn first_label(kind: QueryKind, template: &[u8], id: u16) -> [u8; 3] {
    if kind == QueryKind::Recursive {
        [id / 100, id / 10, id].map(|number| b'0' + (number % 10) as u8)
    } else {
        template[FIRST_LABEL].try_into().unwrap()
    }
}

/// The answer in a valid reply.
enum Answer {
    /// An A record for the endpoint with this index.
    Endpoint(u8),
    Cname,
}

/// Returns the ID and the answer of a valid reply.
///
/// A valid reply is NOERROR, repeats the question, and has either one A record of the service or a
/// CNAME. It must be authoritative, unless it comes from a cache.
fn parse_reply(reply: &[u8], kind: QueryKind, templates: &[Vec<u8>; 2]) -> Option<(u16, Answer)> {
    let is_recursive = kind == QueryKind::Recursive;
    let expects_rrsig = kind == QueryKind::Dnssec;

    let (&[id_high, id_low, flags_and_counts @ .., _, _, _, _], body) =
        reply.split_first_chunk::<12>()?;
    let id = u16::from_be_bytes([id_high, id_low]);
    let flags = if is_recursive { [0x81, 0x80] } else { [0x84, 0] };
    let answer_count = if expects_rrsig { 2 } else { 1 };
    if flags_and_counts != [flags[0], flags[1], 0, 1, 0, answer_count] {
        return None;
    }

    let template = &templates[usize::from(id % 2)];
    let records = body
        .strip_prefix(&[3])?
        .strip_prefix(&first_label(kind, template, id))?
        .strip_prefix(&template[FIRST_LABEL.end..QUESTION_END])?;

    // PowerDNS may put the RRSIG first.
    let after_leading_rrsig = skip_rrsig(records);
    let (&record, rest) = after_leading_rrsig.unwrap_or(records).split_first_chunk::<16>()?;
    let has_rrsig = after_leading_rrsig.is_some() || skip_rrsig(rest).is_some();

    match record {
        [0xc0, 12, 0, 1, 0, 1, 0, 0, ttl @ .., 0, 4, 192, 0, 2, host @ 1..=8]
            if (ttl == [0, 30] || is_recursive) && has_rrsig == expects_rrsig =>
        {
            Some((id, Answer::Endpoint(host - 1)))
        }
        [0xc0, 12, 0, 5, ..] => Some((id, Answer::Cname)),
        _ => None,
    }
}

/// Returns the bytes after the first record, if that record is an RRSIG.
fn skip_rrsig(records: &[u8]) -> Option<&[u8]> {
    match records {
        [_, _, 0, 46, _, _, _, _, _, _, length_high, length_low, rest @ ..] => {
            rest.get(u16::from_be_bytes([*length_high, *length_low]).into()..)
        }
        _ => None,
    }
}
