//! Hosts in network namespaces of their own, joined by a router that delays and loses packets.
//! Their only way out is that router, and it leads only to each other.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::Write;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::process::Command;
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, setns, unshare};
use tun::Device;

use super::run_command;

/// A packet whose IP TTL is no more than this gets an ICMP error from the last router on its path.
const HOPS: u8 = 6;
const LAST_ROUTER: [u8; 4] = [10, 255, 0, 1];
const TICK: Duration = Duration::from_millis(1);
const IPV4_WITHOUT_OPTIONS: u8 = 0x45;
const ICMP: u8 = 1;
const ECHO_REQUEST: u8 = 8;
const TIME_EXCEEDED: [u8; 2] = [11, 0];
const PORT_UNREACHABLE: [u8; 2] = [3, 3];

/// The path between two hosts, which is the same in both directions.
#[derive(Clone, Copy, Default)]
pub struct Link {
    pub rtt_ms: u64,
    pub loss: f64,
    pub drops_pings: bool,
    /// A firewall drops everything after the last router.
    pub is_filtered: bool,
    /// A firewall next to the sender rejects everything.
    pub is_refused: bool,
    /// The number of packets sent on the link.
    pub packets: u64,
}

#[derive(Default)]
struct Router {
    /// Each host's TUN device, by the host's /24.
    ports: HashMap<Ipv4Addr, Device>,
    links: HashMap<[Ipv4Addr; 2], Link>,
    /// Packets by their time of delivery.
    in_flight: BTreeMap<Instant, Vec<Vec<u8>>>,
}

/// The network, whose router runs in a thread until this is dropped.
pub struct Network(Arc<Mutex<Router>>);

/// A network namespace that is attached to the router.
pub struct Host {
    pub address: Ipv4Addr,
    namespace: File,
}

impl Network {
    pub fn new() -> Self {
        let router = Arc::default();
        let weak: Weak<Mutex<Router>> = Arc::downgrade(&router);
        thread::spawn(move || {
            while weak.upgrade().map(|router| router.lock().unwrap().forward()).is_some() {
                thread::sleep(TICK);
            }
        });
        Self(router)
    }

    /// Adds a host. An error says why this process may not create one.
    pub fn add(&self, address: Ipv4Addr) -> Result<Host, String> {
        let create = move || {
            unshare(CloneFlags::CLONE_NEWNET)
                .map_err(|error| format!("no network namespace: {error}"))?;
            let device = tun::create(tun::Configuration::default().tun_name("lab"));
            let device = device.map_err(|error| format!("no TUN device: {error}"))?;
            device.set_nonblock().unwrap();

            for line in
                ["link set lo up", &format!("address add {address}/8 dev lab"), "link set lab up"]
            {
                run_command(Command::new("ip").args(line.split(' ')), true);
            }
            Ok::<_, String>((device, File::open("/proc/thread-self/ns/net").unwrap()))
        };

        let (device, namespace) = thread::spawn(create).join().unwrap()?;
        self.0.lock().unwrap().ports.insert(subnet(address), device);
        Ok(Host { address, namespace })
    }

    /// Reads or changes the link between two hosts.
    pub fn link<T>(&self, a: &Host, b: &Host, edit: impl FnOnce(&mut Link) -> T) -> T {
        edit(self.0.lock().unwrap().links.entry(pair(a.address, b.address)).or_default())
    }
}

impl Host {
    /// Gives the host another address in its /24.
    pub fn add_address(&self, address: Ipv4Addr) {
        self.run(|| {
            run_command(
                Command::new("ip").args(["address", "add", &format!("{address}/8"), "dev", "lab"]),
                true,
            )
        });
    }

    /// Returns the path of its namespace, in the form that `ip` accepts.
    pub fn namespace_path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.namespace.as_raw_fd())
    }

    /// Runs `work` so that the sockets and processes that it creates are on this host.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let enter = || {
            setns(&self.namespace, CloneFlags::CLONE_NEWNET).unwrap();
            work()
        };
        thread::scope(|scope| scope.spawn(enter).join().unwrap())
    }
}

impl Router {
    /// Queues the packets that hosts have sent, and delivers those that are due.
    fn forward(&mut self) {
        let mut buffer = [0; 2048];
        for port in self.ports.values() {
            while let Ok(length) = port.recv(&mut buffer) {
                let packet = &buffer[..length];
                if packet[0] != IPV4_WITHOUT_OPTIONS {
                    continue;
                }

                let link = self.links.entry(pair(source(packet), destination(packet))).or_default();
                link.packets += 1;
                if let Some((packet, delay_ms)) = link.carry(packet) {
                    let due = Instant::now() + Duration::from_millis(delay_ms);
                    self.in_flight.entry(due).or_default().push(packet);
                }
            }
        }

        let later = self.in_flight.split_off(&Instant::now());
        let due = std::mem::replace(&mut self.in_flight, later);
        for packet in due.into_values().flatten() {
            if let Some(port) = self.ports.get(&subnet(destination(&packet))) {
                drop(port.send(&packet));
            }
        }
    }
}

impl Link {
    /// Returns the packet to deliver, which may be an ICMP error, and its delay in milliseconds.
    /// Returns `None` if the packet is dropped.
    fn carry(&self, packet: &[u8]) -> Option<(Vec<u8>, u64)> {
        let ttl = packet[8];
        let is_ping = packet[9] == ICMP && packet[20] == ECHO_REQUEST;

        if fastrand::f64() < self.loss {
            None
        } else if self.is_refused {
            Some((icmp_error(packet, PORT_UNREACHABLE), 0))
        } else if ttl <= HOPS {
            Some((icmp_error(packet, TIME_EXCEEDED), self.rtt_ms * 9 / 10))
        } else if self.is_filtered || (self.drops_pings && is_ping) {
            None
        } else {
            Some((packet.to_vec(), self.rtt_ms / 2))
        }
    }
}

/// Returns the key of the link between two addresses.
fn pair(a: Ipv4Addr, b: Ipv4Addr) -> [Ipv4Addr; 2] {
    [subnet(a.min(b)), subnet(a.max(b))]
}

fn subnet(address: Ipv4Addr) -> Ipv4Addr {
    Ipv4Addr::from_bits(address.to_bits() & !255)
}

fn source(packet: &[u8]) -> Ipv4Addr {
    Ipv4Addr::new(packet[12], packet[13], packet[14], packet[15])
}

fn destination(packet: &[u8]) -> Ipv4Addr {
    Ipv4Addr::new(packet[16], packet[17], packet[18], packet[19])
}

/// Builds the last router's ICMP error about a packet (RFC 792).
fn icmp_error(packet: &[u8], [kind, code]: [u8; 2]) -> Vec<u8> {
    let fixed_fields = [IPV4_WITHOUT_OPTIONS, 0, 0, 56, 0, 0, 0, 0, 64, ICMP, 0, 0];
    let ip_header = [&fixed_fields[..], &LAST_ROUTER, &source(packet).octets()].concat();
    let message = [&[kind, code, 0, 0, 0, 0, 0, 0], &packet[..28]].concat();

    [with_checksum(ip_header, 10), with_checksum(message, 2)].concat()
}

/// Writes the Internet checksum (RFC 1071) of `bytes` at `offset`.
fn with_checksum(mut bytes: Vec<u8>, offset: usize) -> Vec<u8> {
    let words = bytes.chunks(2).map(|word| u32::from(word[0]) << 8 | u32::from(word[1]));
    let checksum = !((words.sum::<u32>() % 0xffff) as u16);

    bytes[offset..offset + 2].copy_from_slice(&checksum.to_be_bytes());
    bytes
}

/// Reports that a test is skipped because the machine does not allow it. In CI, it fails the test.
pub fn skip(what: &str, cause: &str) {
    assert!(std::env::var_os("CI").is_none(), "{what} must run in CI: {cause}");

    // The test runner would hide what a macro prints.
    let line = format!("skipped {what}: {cause}\n");
    std::io::stderr().write_all(line.as_bytes()).unwrap();
}
