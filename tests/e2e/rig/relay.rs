//! A TCP relay on loopback that stands for one node's link to its broker.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{sleep, spawn};
use std::time::Duration;

use windrose_harness::free_port;

/// Passes connections on to one address, until it is dropped.
pub struct Relay {
    pub address: SocketAddr,
    link: Arc<Link>,
}

#[derive(Default)]
struct Link {
    /// Zero for no limit. It applies to each direction.
    bytes_per_second: AtomicU64,
    bytes_passed: AtomicU64,
    is_cut: AtomicBool,
    is_closed: AtomicBool,
}

impl Relay {
    pub fn to(target: SocketAddr) -> Self {
        let address = SocketAddr::from(([127, 0, 0, 1], free_port()));
        let listener = TcpListener::bind(address).unwrap();
        let link = Arc::<Link>::default();

        let shared = Arc::clone(&link);
        spawn(move || {
            for client in listener.incoming().flatten() {
                if shared.is_closed.load(Relaxed) {
                    return;
                }
                let Ok(server) = TcpStream::connect(target) else { continue };
                for (from, to) in [(&client, &server), (&server, &client)] {
                    let (from, to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                    let link = Arc::clone(&shared);
                    spawn(move || link.pass_on(from, to));
                }
            }
        });
        Self { address, link }
    }

    pub fn limit_rate(&self, bytes_per_second: u64) {
        self.link.bytes_per_second.store(bytes_per_second, Relaxed);
    }

    /// While it is cut, a connection is closed instead of carrying anything.
    pub fn set_cut(&self, is_cut: bool) {
        self.link.is_cut.store(is_cut, Relaxed);
    }

    pub fn bytes_passed(&self) -> u64 {
        self.link.bytes_passed.load(Relaxed)
    }
}

impl Link {
    fn pass_on(&self, mut from: TcpStream, mut to: TcpStream) {
        let _ = to.set_nodelay(true);
        let mut buffer = [0; 8192];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            if self.is_cut.load(Relaxed) || to.write_all(&buffer[..length]).is_err() {
                break;
            }
            self.bytes_passed.fetch_add(length as u64, Relaxed);

            let rate = self.bytes_per_second.load(Relaxed);
            if let Some(micros) = (length as u64 * 1_000_000).checked_div(rate) {
                sleep(Duration::from_micros(micros));
            }
        }
        for stream in [from, to] {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.set_cut(true);
        self.link.is_closed.store(true, Relaxed);
        // This wakes the thread that accepts.
        let _ = TcpStream::connect(self.address);
    }
}
