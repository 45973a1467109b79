//! DNS cookies, response rate limiting (RRL), and dropping root privileges.

use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;
use std::time::Instant;

use hickory_proto::rr::RecordType;
use windrose_harness::{TestQuery, wait_until};

use crate::assert_contains;
use crate::rig::{Named, TestServer, WWW, service, skip};

const SECRET: &str = "000102030405060708090a0b0c0d0e0f";
const CLIENT_COOKIE: &str = "0102030405060708";

/// Returns the client and server cookie in dig's output.
fn cookie(output: &str) -> String {
    output.split_once("COOKIE: ").unwrap().1[..48].into()
}

#[test]
fn cookies_are_validated_and_interoperate_with_bind() {
    let server = TestServer::serve("", &format!("[cookies]\nsecret = \"{SECRET}\""));
    let check = |server: &TestServer, cookie: &str| {
        server.dig(&format!("+header-only +nobadcookie +cookie={cookie}"))
    };

    let our_cookie = cookie(&server.dig(&format!("+cookie={CLIENT_COOKIE} example.com SOA")));
    assert_contains!(check(&server, &our_cookie), "NOERROR", &our_cookie);
    assert_contains!(check(&server, CLIENT_COOKIE), "NOERROR", "(good)");
    assert_contains!(check(&server, &format!("{}00000000", &our_cookie[..40])), "BADCOOKIE");
    assert_contains!(
        server.dig(&format!("-b 127.0.0.9 +header-only +nobadcookie +cookie={our_cookie}")),
        "BADCOOKIE"
    );
    assert_contains!(server.dig("+nocookie +ednsopt=10:0102 example.com"), "FORMERR");

    let named =
        Named::start("", &format!("cookie-secret \"{SECRET}\"; require-server-cookie yes;"));
    let query_bind = |cookie: &str| {
        server.dig(&format!("-p {} +nobadcookie +cookie={cookie} example.com SOA", named.port))
    };
    assert_contains!(query_bind(&our_cookie), "NOERROR");
    assert_contains!(check(&server, &cookie(&query_bind(CLIENT_COOKIE))), "NOERROR");

    server.edit_and_reload(
        &format!("\"{SECRET}\""),
        &format!("[\"{}\", \"{SECRET}\"]", "f".repeat(32)),
    );
    let renewed = check(&server, &our_cookie);
    assert!(renewed.contains("NOERROR") && cookie(&renewed) != our_cookie);

    server.edit_and_reload("[cookies]", "[cookies]\nenabled = false");
    assert!(!server.dig("example.com SOA").contains("COOKIE"));
}

/// Sends 200 queries from an address. Returns the counts of full, truncated and BADCOOKIE replies.
fn burst(server: &TestServer, from: &str, cookie: Option<&[u8]>) -> [usize; 3] {
    const BATCH: usize = 100;
    let socket = UdpSocket::bind((from, 0)).unwrap();
    socket.set_nonblocking(true).unwrap();
    let query = TestQuery::new(WWW, RecordType::A);
    let query = cookie.map_or(query.clone(), |cookie| query.option(10, cookie)).bytes();
    let dropped = || server.metric("windrose_outcomes_total{outcome=\"limited\"}") as usize;
    let dropped_before = dropped();

    let mut counts = [0; 3];
    let mut reply = [0; 512];
    for sent in [BATCH, 2 * BATCH] {
        for _ in 0..BATCH {
            socket.send_to(&query, server.dns).unwrap();
        }
        wait_until("every query is answered or dropped", || {
            while socket.recv(&mut reply).is_ok() {
                let has_answer = reply[7] > 0;
                let is_truncated = reply[2] & 2 != 0;
                match (has_answer, is_truncated) {
                    (true, _) => counts[0] += 1,
                    (false, true) => counts[1] += 1,
                    (false, false) => counts[2] += 1,
                }
            }
            counts.iter().sum::<usize>() + dropped() - dropped_before == sent
        });
    }
    counts
}

#[test]
fn rrl_limits_each_network_but_not_tcp_cookies_or_loopback() {
    let server = TestServer::serve("", &(service("", &["192.0.2.1"]) + "[rate_limit]\nrate = 2"));
    assert_eq!(burst(&server, "127.0.5.1", None), [200, 0, 0]);

    server.edit_and_reload("rate = 2", "rate = 2\nexempt = [\"127.0.7.0/24\"]");
    let started = Instant::now();
    let [first, slipped, _] = burst(&server, "127.0.5.1", None);
    let [second, _, bad_cookies] = burst(&server, "127.0.5.2", Some(&[7; 8]));
    assert!(
        first >= 2 && (first + second) as f64 <= 2.0 + 2.0 * started.elapsed().as_secs_f64(),
        "{first} and {second}"
    );
    assert!(
        [slipped, bad_cookies].iter().all(|count| (50..150).contains(count)),
        "{slipped} and {bad_cookies}"
    );
    assert_eq!(server.metric("windrose_outcomes_total{outcome=\"slipped\"}"), slipped as f64);

    assert_eq!(server.dig("-b 127.0.6.1 +short www.example.com"), "192.0.2.1");
    let valid_cookie = cookie(&server.dig("-b 127.0.5.1 +tcp www.example.com"));
    let valid_cookie = data_encoding::HEXLOWER.decode(valid_cookie.as_bytes()).unwrap();
    assert_eq!(
        [burst(&server, "127.0.5.1", Some(&valid_cookie)), burst(&server, "127.0.7.1", None)],
        [[200, 0, 0]; 2]
    );
}

#[test]
fn root_privileges_are_dropped_in_every_thread() {
    if !nix::unistd::geteuid().is_root() {
        return skip("giving up root", "this is not root");
    }
    let with_icmp = "[check.ping]\ntype = \"icmp\"\n".to_owned()
        + &service("check = \"ping\"\nall_down = \"servfail\"", &["127.0.0.2"]);

    // An ICMP check needs CAP_NET_RAW, which is 0x2000.
    for (rest, capabilities) in [(service("", &["127.0.0.2"]), "0000"), (with_icmp, "2000")] {
        let mut server = TestServer::new("", &format!("user = \"no-such-user\"\n{rest}"));
        std::fs::set_permissions(server.dir.path(), PermissionsExt::from_mode(0o755)).unwrap();
        assert_contains!(server.run("check"), "warning: there is no user");
        assert_contains!(server.run_failing("serve"), "there is no user \"no-such-user\"");

        server.edit("no-such-user", "nobody");
        server.start();
        server.run("reload");
        assert_eq!(server.answered_addresses(), ["127.0.0.2"]);

        let threads = std::fs::read_dir(format!("/proc/{}/task", server.process().id())).unwrap();
        let statuses = threads
            .filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("status")).ok());
        for status in statuses {
            assert_contains!(
                status,
                "Uid:\t65534\t65534\t65534\t65534",
                "Gid:\t65534\t65534\t65534\t65534"
            );
            let permitted = if status.contains("Name:\tlog\n") { "0000" } else { capabilities };
            assert_contains!(status, &format!("CapPrm:\t000000000000{permitted}"));
        }
    }
}
