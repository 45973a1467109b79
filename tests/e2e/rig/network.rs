//! Hosts in network namespaces of their own, joined by a router that delays and loses packets.
//! Their only way out is that router, and it leads only to each other.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::process::Command;
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, setns, unshare};
use tun::Device;

use super::outputs;

/// A packet that may make no more hops than this draws an error from the last router on its way.
const HOPS: u8 = 6;
const LAST_ROUTER: [u8; 4] = [10, 255, 0, 1];
const TICK: Duration = Duration::from_millis(1);
const ICMP: u8 = 1;
const TIME_EXCEEDED: [u8; 2] = [11, 0];
const PORT_UNREACHABLE: [u8; 2] = [3, 3];

/// The way between two hosts, which is the same in both directions.
#[derive(Clone, Copy, Default)]
pub struct Link {
    pub round_trip_ms: u64,
    pub loss: f64,
    pub drops_pings: bool,
    /// Nothing gets past the last router.
    pub is_walled: bool,
    /// A firewall beside the sender refuses everything.
    pub is_refused: bool,
    pub packets: u64,
}

#[derive(Default)]
struct Router {
    /// By the /24 that each host has to itself.
    ports: HashMap<Ipv4Addr, Device>,
    links: HashMap<[Ipv4Addr; 2], Link>,
    on_the_way: BTreeMap<Instant, Vec<Vec<u8>>>,
}

pub struct Network(Arc<Mutex<Router>>);

pub struct Host {
    pub address: Ipv4Addr,
    namespace: File,
}

impl Network {
    pub fn new() -> Self {
        let router = Arc::default();
        let weak: Weak<Mutex<Router>> = Arc::downgrade(&router);
        thread::spawn(move || {
            while weak.upgrade().map(|it| it.lock().unwrap().forward()).is_some() {
                thread::sleep(TICK);
            }
        });
        Self(router)
    }

    /// An error says why this process may not make one.
    pub fn add(&self, address: Ipv4Addr) -> Result<Host, String> {
        let make = move || {
            unshare(CloneFlags::CLONE_NEWNET)
                .map_err(|it| format!("no network namespace: {it}"))?;
            let device = tun::create(tun::Configuration::default().tun_name("lab"));
            let device = device.map_err(|it| format!("no TUN device: {it}"))?;
            device.set_nonblock().unwrap();
            for line in
                ["link set lo up", &format!("address add {address}/8 dev lab"), "link set lab up"]
            {
                outputs(Command::new("ip").args(line.split(' ')), true);
            }
            Ok::<_, String>((device, File::open("/proc/thread-self/ns/net").unwrap()))
        };
        let (device, namespace) = thread::spawn(make).join().unwrap()?;
        self.0.lock().unwrap().ports.insert(subnet(address), device);
        Ok(Host { address, namespace })
    }

    pub fn link<T>(&self, a: &Host, b: &Host, edit: impl FnOnce(&mut Link) -> T) -> T {
        edit(self.0.lock().unwrap().links.entry(pair(a.address, b.address)).or_default())
    }
}

impl Host {
    /// Gives it a further address in its /24.
    pub fn add_address(&self, address: Ipv4Addr) {
        self.run(|| {
            outputs(
                Command::new("ip").args(["address", "add", &format!("{address}/8"), "dev", "lab"]),
                true,
            )
        });
    }

    /// Its namespace, as `ip` takes one.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.namespace.as_raw_fd())
    }

    /// The sockets and processes that `work` makes are on this host.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let enter = || {
            setns(&self.namespace, CloneFlags::CLONE_NEWNET).unwrap();
            work()
        };
        thread::scope(|scope| scope.spawn(enter).join().unwrap())
    }
}

impl Router {
    fn forward(&mut self) {
        let mut buffer = [0; 2048];
        for port in self.ports.values() {
            while let Ok(length) = port.recv(&mut buffer) {
                let packet = &buffer[..length];
                if packet[0] != 0x45 {
                    continue;
                }
                let link =
                    self.links.entry(pair(address(packet, 12), address(packet, 16))).or_default();
                link.packets += 1;
                let (packet, delay) = match (packet[8], packet[9]) {
                    _ if fastrand::f64() < link.loss => continue,
                    _ if link.is_refused => (error(packet, PORT_UNREACHABLE), 0),
                    (..=HOPS, _) => (error(packet, TIME_EXCEEDED), link.round_trip_ms * 9 / 10),
                    _ if link.is_walled => continue,
                    (_, ICMP) if link.drops_pings && packet[20] == 8 => continue,
                    _ => (packet.to_vec(), link.round_trip_ms / 2),
                };
                self.on_the_way
                    .entry(Instant::now() + Duration::from_millis(delay))
                    .or_default()
                    .push(packet);
            }
        }
        let later = self.on_the_way.split_off(&Instant::now());
        for packet in std::mem::replace(&mut self.on_the_way, later).into_values().flatten() {
            drop(self.ports.get(&subnet(address(&packet, 16))).map(|port| port.send(&packet)));
        }
    }
}

fn pair(a: Ipv4Addr, b: Ipv4Addr) -> [Ipv4Addr; 2] {
    [subnet(a.min(b)), subnet(a.max(b))]
}

fn subnet(address: Ipv4Addr) -> Ipv4Addr {
    Ipv4Addr::from_bits(address.to_bits() & !255)
}

fn address(packet: &[u8], at: usize) -> Ipv4Addr {
    <[u8; 4]>::try_from(&packet[at..at + 4]).unwrap().into()
}

/// From a router (RFC 792).
fn error(packet: &[u8], [kind, code]: [u8; 2]) -> Vec<u8> {
    let seal = |mut bytes: Vec<u8>, at: usize| {
        let sum: u32 = bytes.chunks(2).map(|it| u32::from(it[0]) << 8 | u32::from(it[1])).sum();
        bytes[at..at + 2].copy_from_slice(&(!((sum % 0xffff) as u16)).to_be_bytes());
        bytes
    };
    let head = [&[0x45, 0, 0, 56, 0, 0, 0, 0, 64, ICMP, 0, 0], &LAST_ROUTER[..], &packet[12..16]];
    [seal(head.concat(), 10), seal([&[kind, code, 0, 0, 0, 0, 0, 0], &packet[..28]].concat(), 2)]
        .concat()
}

/// Passes over a test that this machine does not allow. In CI that fails it.
pub fn skip(what: &str, cause: &str) {
    assert!(std::env::var_os("CI").is_none(), "{what} must run in CI: {cause}");
    // The test runner would hide what a macro prints.
    std::io::Write::write_all(
        &mut std::io::stderr(),
        format!("skipped {what}: {cause}\n").as_bytes(),
    )
    .unwrap();
}
