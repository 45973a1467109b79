//! The load generator. It runs on CPU 1, never sleeps, and checks every reply.

use std::io::IoSliceMut;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::socket::{MsgFlags, MultiHeaders, recvmmsg, setsockopt, sockopt};
use nix::unistd::Pid;
use windrose_harness::TestQuery;

use crate::workload::{NAME, NEIGHBOUR, query};

/// Queries in flight at full load: enough that the server never runs dry, and few enough for
/// any server's receive buffer.
const WINDOW: u64 = 160;
/// Queries that one system call sends, through `UDP_SEGMENT`. PendingQuery one by one they would cost
/// the generator as much as they cost the server.
const BURST: u64 = 32;
/// Polling harder would fight the server for the socket's cache lines.
const REST: Duration = Duration::from_micros(10);
/// After this long without a reply, the queries in flight count as lost.
const LOST_AFTER: Duration = Duration::from_millis(500);

/// The EDNS option of RFC 7830.
const PADDING: u8 = 12;

pub fn pin(cpus: &[usize]) {
    let mut set = CpuSet::new();
    cpus.iter()
        .try_for_each(|&it| set.set(it))
        .and_then(|()| sched_setaffinity(Pid::from_raw(0), &set))
        .expect("CPUs 0 and 1");
}

pub fn unpinned<T>(work: impl FnOnce() -> T) -> T {
    pin(&[0, 1]);
    (work(), pin(&[1])).0
}

#[derive(Default)]
pub struct Run {
    pub sent: u64,
    pub answered: u64,
    pub elapsed: Duration,
    /// Time in which the generator had nothing to do but wait for the server.
    pub waiting: Duration,
    /// Answers for the main name, by the last byte of their address, less one.
    pub spread: [u64; 8],
    /// Answers that were an alias into the reflection zone.
    pub reflected: u64,
    /// In microseconds, for a paced run.
    pub latencies: Vec<f64>,
}

impl Run {
    pub fn rate(&self) -> f64 {
        self.answered as f64 / self.elapsed.as_secs_f64()
    }

    pub fn lost(&self) -> u64 {
        self.sent - self.answered
    }
}

/// What is asked, and so what a reply must be.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Asking {
    #[default]
    Subnets,
    /// With no subnet, but padding in its place. Aliases are followed, as a resolver would.
    Plain,
    Signatures,
    /// As a resolver's clients do, for a thousand names in turn.
    Recursion,
}

pub struct Generator {
    asking: Asking,
    socket: UdpSocket,
    /// For queries with even ids, and with odd ones.
    templates: [Vec<u8>; 2],
    random: fastrand::Rng,
    outgoing: Vec<u8>,
    incoming: Box<[[u8; 256]; 64]>,
    headers: MultiHeaders<()>,
    /// When each query in flight was due, by its id.
    due: Vec<Option<Instant>>,
    aliases: Option<mpsc::Sender<Vec<u8>>>,
    run: Run,
}

impl Generator {
    pub fn new(server: SocketAddr) -> Self {
        Self::from(Ipv4Addr::LOCALHOST, server)
    }

    pub fn from(source: Ipv4Addr, server: SocketAddr) -> Self {
        assert!(server.ip().is_loopback());
        let mut random = fastrand::Rng::with_seed(1);
        let template = query(NAME, &mut random);
        let socket = UdpSocket::bind((source, 0)).unwrap();
        socket.connect(server).unwrap();
        setsockopt(&socket, sockopt::RcvBuf, &(4 << 20)).unwrap();
        setsockopt(&socket, sockopt::UdpGsoSegment, &(template.len() as i32)).unwrap();
        let (incoming, headers) = (Box::new([[0; 256]; 64]), MultiHeaders::preallocate(64, None));
        let (outgoing, run) = Default::default();
        Self {
            asking: Asking::Subnets,
            socket,
            templates: [template.clone(), template],
            random,
            outgoing,
            incoming,
            headers,
            due: vec![None; 1 << 16],
            aliases: None,
            run,
        }
    }

    /// Asks for other subnets than a generator with another seed.
    pub fn with_seed(self, seed: u64) -> Self {
        Self { random: fastrand::Rng::with_seed(seed), ..self }
    }

    pub fn asking(mut self, asking: Asking) -> Self {
        self.asking = asking;
        for template in &mut self.templates {
            let option = template.len() - 11;
            template[2] = u8::from(asking == Asking::Recursion);
            template[option - 4] = u8::from(asking == Asking::Signatures) << 7;
            if matches!(asking, Asking::Plain | Asking::Recursion) {
                template[option + 1] = PADDING;
            }
        }
        if asking != Asking::Plain {
            return self;
        }
        let (aliases, queue) = mpsc::channel::<Vec<u8>>();
        let server = self.socket.peer_addr().unwrap();
        std::thread::spawn(move || {
            for reply in queue {
                let follow = |reply: Message, _| {
                    TestQuery::new(&reply.answers[0].data.to_string(), RecordType::A)
                        .exchange(server)
                };
                (0..2).fold(Message::from_vec(&reply).unwrap(), follow);
            }
        });
        Self { aliases: Some(aliases), ..self }
    }

    /// Sends every second query for the neighbour.
    pub fn with_neighbour(mut self) -> Self {
        self.templates[1] = query(NEIGHBOUR, &mut self.random);
        self
    }

    /// Keeps the window full until `done`, given the time so far, says otherwise.
    pub fn saturate(mut self, mut done: impl FnMut(Duration) -> bool) -> Run {
        let started = Instant::now();
        let (mut heard, mut written_off) = (started, 0);
        while !done(started.elapsed()) {
            let now = Instant::now();
            if self.run.lost().saturating_sub(written_off) + BURST <= WINDOW {
                self.send((0..BURST).map(|_| now));
            } else if self.receive(false) > 0 {
                heard = now;
            } else {
                while now.elapsed() < REST {}
                self.run.waiting += now.elapsed();
                if now - heard > LOST_AFTER {
                    (heard, written_off) = (now, self.run.lost());
                }
            }
        }
        self.finish(started, false)
    }

    /// Sends at an even rate. Latency counts from when a query was due, so a stall of the
    /// generator cannot hide one of the server.
    pub fn pace(mut self, rate: f64, duration: Duration) -> Run {
        self.run.latencies = vec![1.0; (rate * duration.as_secs_f64()) as usize + 1];
        self.run.latencies.clear();
        let started = Instant::now();
        while let elapsed = started.elapsed()
            && elapsed < duration
        {
            let due = ((elapsed.as_secs_f64() * rate) as u64 + 1).min(self.run.sent + BURST);
            self.send(
                (self.run.sent..due)
                    .map(|count| started + Duration::from_secs_f64(count as f64 / rate)),
            );
            self.receive(true);
        }
        self.finish(started, true)
    }

    fn finish(mut self, started: Instant, timed: bool) -> Run {
        let stopped = Instant::now();
        self.run.elapsed = stopped - started;
        while self.run.lost() > 0 && stopped.elapsed() < LOST_AFTER {
            if self.receive(timed) > 0 {
                self.run.elapsed = started.elapsed();
            }
        }
        self.run
    }

    fn send(&mut self, due_times: impl Iterator<Item = Instant>) {
        self.outgoing.clear();
        for due in due_times {
            let id = self.run.sent as u16;
            self.outgoing.extend(id.to_be_bytes());
            let template = &self.templates[usize::from(id % 2)];
            self.outgoing.extend(&template[2..13]);
            self.outgoing.extend(first_label(self.asking, template, id));
            self.outgoing.extend(&template[16..template.len() - 3]);
            self.outgoing.extend(&self.random.u32(..).to_be_bytes()[..3]);
            self.due[usize::from(id)] = Some(due);
            self.run.sent += 1;
        }
        if !self.outgoing.is_empty() {
            self.socket.send(&self.outgoing).unwrap();
        }
    }

    fn receive(&mut self, timed: bool) -> usize {
        let mut slices = self.incoming.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
        let socket = self.socket.as_raw_fd();
        let Ok(replies) =
            recvmmsg(socket, &mut self.headers, &mut slices, MsgFlags::MSG_DONTWAIT, None)
        else {
            return 0;
        };
        let (now, mut count) = (Instant::now(), 0);
        let has_neighbour = self.templates[0][13..16] != self.templates[1][13..16];
        for reply in replies {
            let reply = reply.iovs().next().unwrap_or_default();
            let (id, endpoint) = check(reply, self.asking, &self.templates)
                .unwrap_or_else(|| panic!("a wrong reply: {reply:02x?}"));
            let due = self.due[usize::from(id)].take().expect("a reply to a query in flight");
            if timed {
                self.run.latencies.push((now - due).as_secs_f64() * 1e6);
            }
            match endpoint {
                Some(index) => {
                    self.run.spread[usize::from(index)] += u64::from(!has_neighbour || id % 2 == 0)
                }
                None => {
                    self.aliases.as_ref().expect("no alias").send(reply.into()).unwrap();
                    self.run.reflected += 1;
                }
            }
            count += 1;
        }
        self.run.answered += count as u64;
        count
    }
}

fn first_label(asking: Asking, template: &[u8], id: u16) -> [u8; 3] {
    match asking {
        Asking::Recursion => [id / 100, id / 10, id].map(|it| b'0' + (it % 10) as u8),
        _ => [template[13], template[14], template[15]],
    }
}

/// Returns the id and the endpoint of a NOERROR reply that has our question and one A record of the service, or
/// else a CNAME. It must be authoritative, unless it is from a cache.
fn check(reply: &[u8], asking: Asking, templates: &[Vec<u8>; 2]) -> Option<(u16, Option<u8>)> {
    let (&[id0, id1, head @ .., _, _, _, _], body) = reply.split_first_chunk::<12>()?;
    let (id, template) = (u16::from_be_bytes([id0, id1]), &templates[usize::from(id1 % 2)]);
    let flags = if asking == Asking::Recursion { [0x81, 0x80] } else { [0x84, 0] };
    let answers = 1 + u8::from(asking == Asking::Signatures);
    let body = body.strip_prefix(&[3])?.strip_prefix(&first_label(asking, template, id))?;
    let body = body.strip_prefix(&template[16..12 + NAME.len() + 6])?;
    // PowerDNS may put the signature first.
    let signed = past_signature(body);
    let (&record, rest) = (signed.unwrap_or(body).split_first_chunk::<16>())
        .filter(|_| head == [flags[0], flags[1], 0, 1, 0, answers])?;
    let is_signed = signed.or_else(|| past_signature(rest)).is_some();
    match record {
        [0xc0, 12, 0, 1, 0, 1, 0, 0, ttl @ .., 0, 4, 192, 0, 2, host @ 1..=8]
            if (ttl == [0, 30] || asking == Asking::Recursion) && is_signed == (answers == 2) =>
        {
            Some((id, Some(host - 1)))
        }
        [0xc0, 12, 0, 5, ..] => Some((id, None)),
        _ => None,
    }
}

/// What follows the first of these records, if that is an RRSIG.
fn past_signature(records: &[u8]) -> Option<&[u8]> {
    match records {
        [_, _, 0, 46, _, _, _, _, _, _, high, low, rest @ ..] => {
            rest.get(u16::from_be_bytes([*high, *low]).into()..)
        }
        _ => None,
    }
}
