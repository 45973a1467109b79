//! Steady queries while something else is done.

use std::collections::BTreeSet;
use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use hickory_proto::rr::RecordType;
use socket2::{Domain, Socket, Type};

use super::Lab;

const CLIENTS: usize = 3;
const LONGEST: Duration = Duration::from_secs(300);

/// Has a client at this address fetch so many pages.
pub fn browse(client: &str, server: &str, port: u16, pages: usize) {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    let address = |ip: &str, port| SocketAddr::new(ip.parse().unwrap(), port).into();
    socket.bind(&address(client, 0)).and_then(|()| socket.connect(&address(server, port))).unwrap();
    let request = |last| format!("GET / HTTP/1.1\r\nHost: a\r\nConnection: {last}\r\n\r\n");
    let mut stream = TcpStream::from(socket);
    stream
        .write_all((request("keep-alive").repeat(pages - 1) + &request("close")).as_bytes())
        .unwrap();
    assert_eq!(std::io::read_to_string(stream).unwrap().matches("200 OK").count(), pages);
}

/// Returns every address that www was answered with meanwhile. No query is sent twice, so one
/// that is lost fails the test, and so does an empty answer.
pub fn under_load(lab: &Lab, action: impl FnOnce()) -> Vec<String> {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }

    let (stopped, started) = (AtomicBool::new(false), Instant::now());
    let client = || {
        let mut seen = BTreeSet::new();
        for group in (0..1 << 16).cycle() {
            let addresses = lab.addresses(RecordType::A, group);
            assert!(!addresses.is_empty(), "an empty answer");
            seen.extend(addresses);
            if stopped.load(Ordering::Relaxed) || started.elapsed() > LONGEST {
                break;
            }
        }
        seen
    };
    std::thread::scope(|scope| {
        let clients = [(); CLIENTS].map(|()| scope.spawn(client));
        let stop = Stop(&stopped);
        action();
        drop(stop);
        let seen: BTreeSet<_> = clients.into_iter().flat_map(|it| it.join().unwrap()).collect();
        seen.into_iter().collect()
    })
}
