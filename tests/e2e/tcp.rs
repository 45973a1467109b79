//! DNS over TCP (RFC 7766).

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream, UdpSocket};
use std::time::Duration;

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType;
use nix::sys::signal::Signal;
use windrose_harness::{TEST_TIMEOUT, TestQuery, assert_no_steady_growth, free_port, wait_until};

use crate::rig::{Backend, TestServer, service, uring_is_blocked, web_check};

fn question(id: u16) -> TestQuery {
    TestQuery { id, ..TestQuery::new("ns1.example.com", RecordType::A) }
}

fn connect(server: &TestServer) -> TcpStream {
    let stream = TcpStream::connect(server.dns).unwrap();
    stream.set_nodelay(true).unwrap();
    stream.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
    stream
}

/// Returns the id of the next reply, or `None` once the server has closed the connection.
fn read_reply(stream: &mut TcpStream) -> Option<u16> {
    let mut length = [0; 2];
    if let Err(error) = stream.read_exact(&mut length) {
        assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock, "neither a reply nor a close");
        return None;
    }

    let mut reply = vec![0; u16::from_be_bytes(length).into()];
    stream.read_exact(&mut reply).unwrap();
    let reply = Message::from_vec(&reply).unwrap();
    assert_eq!(reply.answers.len(), 1);
    Some(reply.metadata.id)
}

fn is_served(stream: &mut TcpStream) -> bool {
    stream.write_all(&question(7).framed()).is_ok() && read_reply(stream) == Some(7)
}

#[test]
fn queries_may_be_pipelined_and_split_anywhere() {
    let server = TestServer::serve("", "");
    let mut stream = connect(&server);
    let two_queries = [question(1).framed(), question(2).framed()].concat();
    for cut in 1..two_queries.len() {
        stream.write_all(&two_queries[..cut]).unwrap();
        std::thread::sleep(Duration::from_millis(2));
        stream.write_all(&two_queries[cut..]).unwrap();
        assert_eq!([read_reply(&mut stream), read_reply(&mut stream)], [Some(1), Some(2)]);
    }

    // An empty message is ignored, and a half-close loses no reply.
    let largest = question(0).option(12, &vec![0; 65_487]).framed();
    let burst = [vec![0, 0], largest].into_iter().chain((1..5000).map(|id| question(id).framed()));
    let mut writer = stream.try_clone().unwrap();
    std::thread::spawn(move || {
        writer.write_all(&burst.flatten().collect::<Vec<_>>()).unwrap();
        writer.shutdown(Shutdown::Write).unwrap();
    });
    assert!(std::iter::from_fn(|| read_reply(&mut stream)).eq(0..5000));
}

#[test]
fn connections_made_during_startup_are_served_and_do_not_stop_the_server() {
    let port = free_port();
    let backend = Backend::start("127.0.0.2", port);
    backend.set(|behaviour| behaviour.delay = Duration::from_secs(1));
    let mut server =
        TestServer::new("", &(web_check(port, "") + &service("check = \"web\"", &["127.0.0.2"])));

    server.spawn(uring_is_blocked());
    wait_until("the first check is under way", || backend.requests("/") > 0);

    let early: Vec<_> = (0..10).map(|_| connect(&server)).collect();
    assert!(early.into_iter().all(|mut stream| is_served(&mut stream)));

    wait_until("two more checks have begun", || backend.requests("/") > 2);
    assert!(is_served(&mut connect(&server)));
}

#[test]
fn idle_and_trickling_connections_are_closed() {
    let server = TestServer::serve("", "tcp_idle_timeout = \"500ms\"");
    let mut idle = connect(&server);
    let mut trickling = connect(&server);
    wait_until("the trickle is cut off", || trickling.write_all(&[0xff]).is_err());
    assert_eq!(read_reply(&mut idle), None);
}

#[test]
fn slow_clients_cannot_lock_out_good_ones() {
    let records = format!("big TXT {}", format!("{} ", "x".repeat(250)).repeat(200));
    let mut server =
        TestServer::serve(&records, "tcp_connections = 20\ntcp_idle_timeout = \"10m\"");
    assert_eq!(server.query_groups(RecordType::A, 100).count(), 100);
    let sockets = server.process().open_sockets();

    let mut regular = connect(&server);
    let mut slow = Vec::new();
    let mut answered = 0.0;
    // Some stop inside a query, and some request 50 MB and read none of it.
    let stalls = [
        vec![0xff, 0xff, 0],
        TestQuery::new("big.example.com", RecordType::TXT).framed().repeat(1000),
    ];

    assert_no_steady_growth("the server's memory in MB", 0.2, || {
        for stall in stalls.iter().cycle().take(20) {
            let mut stream = connect(&server);
            stream.write_all(stall).unwrap();
            slow.push(stream);
            assert!(is_served(&mut connect(&server)), "a new client is locked out");

            // Until its buffers are full, a client that reads nothing is more active than the
            // regular one.
            wait_until("the slow client has stalled", || {
                let queries = server.metric("windrose_tcp_queries_total");
                std::mem::replace(&mut answered, queries) == queries
            });
            assert!(is_served(&mut regular), "the regular client is evicted");
        }
        server.process().anonymous_memory()
    });

    let large_replies_requested = (slow.len() / 2 * 1000) as f64;
    assert!(answered < large_replies_requested / 2.0, "replies that nobody reads are buffered");
    assert!(server.metric("windrose_tcp_evicted_total") >= (slow.len() - 20) as f64);
    wait_until("the cap holds", || server.process().open_sockets() <= sockets + 20);
}

#[test]
fn connections_that_come_and_go_leave_nothing_behind() {
    let mut server = TestServer::serve("", "");
    // Until every worker has served, the count of sockets may still rise.
    assert_eq!(server.query_groups(RecordType::A, 100).count(), 100);
    let sockets = server.process().open_sockets();

    // The tolerance is about 50 bytes a connection.
    assert_no_steady_growth("the server's memory in MB", 0.1, || {
        for _ in 0..2000 {
            assert!(is_served(&mut connect(&server)));
        }
        wait_until("the connections are closed", || server.process().open_sockets() <= sockets);
        server.process().anonymous_memory()
    });
}

#[test]
fn sigterm_finishes_the_queries_in_flight() {
    let mut server = TestServer::serve("", "");
    let mut stream = connect(&server);
    let query = question(9).framed();
    stream.write_all(&[&question(8).framed(), &query[..10]].concat()).unwrap();
    assert_eq!(read_reply(&mut stream), Some(8));

    // While the server is frozen, the queries can only wait in its sockets.
    server.process().signal(Signal::SIGSTOP);
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
    for id in 0..100 {
        socket.send_to(&question(id).bytes(), server.dns).unwrap();
    }

    server.process().signal(Signal::SIGTERM);
    server.process().signal(Signal::SIGCONT);
    server.wait_for_log("stopping");
    std::thread::sleep(Duration::from_millis(300));

    stream.write_all(&query[10..]).unwrap();
    assert_eq!([read_reply(&mut stream), read_reply(&mut stream)], [Some(9), None]);
    for _ in 0..100 {
        socket.recv(&mut [0; 512]).unwrap();
    }
    assert!(server.process().wait().success());
}
