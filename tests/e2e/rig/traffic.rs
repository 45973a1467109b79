//! Traffic generators: HTTP requests, and steady queries while a test does something else.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use hickory_proto::rr::RecordType;
use socket2::{Domain, Socket, Type};
use windrose_harness::{TEST_TIMEOUT, TestQuery};

use super::{TestServer, WWW};

const CLIENTS: usize = 3;
/// The clients stop after this long, even if the action has not ended.
const MAX_DURATION: Duration = Duration::from_secs(300);

/// Fetches `pages` pages over one connection from the address `client`.
pub fn browse(client: &str, server: &str, port: u16, pages: usize) {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    let address = |ip: &str, port| SocketAddr::new(ip.parse().unwrap(), port).into();
    socket.bind(&address(client, 0)).and_then(|()| socket.connect(&address(server, port))).unwrap();
    let mut stream = TcpStream::from(socket);

    let request =
        |connection| format!("GET / HTTP/1.1\r\nHost: a\r\nConnection: {connection}\r\n\r\n");
    let requests = request("keep-alive").repeat(pages - 1) + &request("close");
    stream.write_all(requests.as_bytes()).unwrap();
    assert_eq!(std::io::read_to_string(stream).unwrap().matches("200 OK").count(), pages);
}

/// Runs `action` while `clients` threads each call `query` again and again, with a count of their
/// calls. Returns the results of all the calls.
fn repeat_during<T: Ord + Send>(
    clients: usize,
    query: impl Fn(u32) -> T + Sync,
    action: impl FnOnce(),
) -> BTreeSet<T> {
    /// Stops the clients even if the action panics.
    struct StopOnDrop<'a>(&'a AtomicBool);
    impl Drop for StopOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }

    let is_stopped = AtomicBool::new(false);
    let started = Instant::now();
    let client = || {
        let mut results = BTreeSet::new();
        for count in 0.. {
            results.insert(query(count));
            if is_stopped.load(Ordering::Relaxed) || started.elapsed() > MAX_DURATION {
                break;
            }
        }
        results
    };

    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..clients).map(|_| scope.spawn(client)).collect();
        let stop = StopOnDrop(&is_stopped);
        action();
        drop(stop);
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    })
}

/// Runs `action` under UDP queries for www, and returns every address that was answered. No query
/// is sent twice, so one that is lost fails the test, and so does an empty answer.
pub fn under_load(server: &TestServer, action: impl FnOnce()) -> Vec<String> {
    let query = |count: u32| {
        let addresses = server.addresses(RecordType::A, count % (1 << 16));
        assert!(!addresses.is_empty(), "an empty answer");
        addresses
    };

    let answers = repeat_during(CLIENTS, query, action);
    answers.into_iter().flatten().collect::<BTreeSet<_>>().into_iter().collect()
}

/// Runs `action` while www is queried over one new TCP connection after another, each of which must
/// get an answer. Returns the number of connections.
pub fn under_tcp_load(server: &TestServer, action: impl FnOnce()) -> usize {
    let framed = TestQuery::new(WWW, RecordType::A).framed();
    let query = |count: u32| {
        let mut stream = TcpStream::connect(server.dns).unwrap();
        stream.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
        stream.write_all(&framed).unwrap();

        let mut length_and_header = [0; 14];
        stream.read_exact(&mut length_and_header).unwrap();
        assert_eq!(length_and_header[9], 1, "the reply has no answer");
        std::thread::sleep(Duration::from_millis(3));
        count
    };

    repeat_during(1, query, action).len()
}
