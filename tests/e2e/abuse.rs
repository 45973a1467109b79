//! Cookies, the rate limit, and giving up root.

use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;
use std::time::Instant;

use hickory_proto::rr::RecordType;
use windrose_harness::{TestQuery, wait_until};

use crate::assert_holds;
use crate::rig::{Lab, Named, WWW, service, skip};

const SECRET: &str = "000102030405060708090a0b0c0d0e0f";
const CLIENT: &str = "0102030405060708";

fn cookie(output: &str) -> String {
    output.split_once("COOKIE: ").unwrap().1[..48].into()
}

#[test]
fn cookies_are_checked_and_shared_with_bind() {
    let lab = Lab::serve("", &format!("[cookies]\nsecret = \"{SECRET}\""));
    let check =
        |lab: &Lab, cookie: &str| lab.dig(&format!("+header-only +nobadcookie +cookie={cookie}"));
    let ours = cookie(&lab.dig(&format!("+cookie={CLIENT} example.com SOA")));
    assert_holds!(check(&lab, &ours), "NOERROR", &ours);
    assert_holds!(check(&lab, CLIENT), "NOERROR", "(good)");
    assert_holds!(check(&lab, &format!("{}00000000", &ours[..40])), "BADCOOKIE");
    assert_holds!(
        lab.dig(&format!("-b 127.0.0.9 +header-only +nobadcookie +cookie={ours}")),
        "BADCOOKIE"
    );
    assert_holds!(lab.dig("+nocookie +ednsopt=10:0102 example.com"), "FORMERR");

    let named =
        Named::start("", &format!("cookie-secret \"{SECRET}\"; require-server-cookie yes;"));
    let ask_bind = |cookie: &str| {
        lab.dig(&format!("-p {} +nobadcookie +cookie={cookie} example.com SOA", named.port))
    };
    assert_holds!(ask_bind(&ours), "NOERROR");
    assert_holds!(check(&lab, &cookie(&ask_bind(CLIENT))), "NOERROR");

    lab.change(&format!("\"{SECRET}\""), &format!("[\"{}\", \"{SECRET}\"]", "f".repeat(32)));
    let renewed = check(&lab, &ours);
    assert!(renewed.contains("NOERROR") && cookie(&renewed) != ours);
    lab.change("[cookies]", "[cookies]\nenabled = false");
    assert!(!lab.dig("example.com SOA").contains("COOKIE"));
}

/// Sends 200 queries from an address. Returns the counts of full, truncated and BADCOOKIE replies.
fn burst(lab: &Lab, from: &str, cookie: Option<&[u8]>) -> [usize; 3] {
    const BATCH: usize = 100;
    let socket = UdpSocket::bind((from, 0)).unwrap();
    socket.set_nonblocking(true).unwrap();
    let query = TestQuery::new(WWW, RecordType::A);
    let query = cookie.map_or(query.clone(), |cookie| query.option(10, cookie)).bytes();
    let dropped = || lab.metric("windrose_outcomes_total{outcome=\"limited\"}") as usize;
    let dropped_before = dropped();

    let mut counts = [0; 3];
    let mut reply = [0; 512];
    for sent in [BATCH, 2 * BATCH] {
        for _ in 0..BATCH {
            socket.send_to(&query, lab.dns).unwrap();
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
fn the_rate_is_limited_by_network_but_not_for_tcp_cookies_or_loopback() {
    let lab = Lab::serve("", &(service("", &["192.0.2.1"]) + "[rate_limit]\nrate = 2"));
    assert_eq!(burst(&lab, "127.0.5.1", None), [200, 0, 0]);
    lab.change("rate = 2", "rate = 2\nexempt = [\"127.0.7.0/24\"]");
    let started = Instant::now();
    let ([first, slipped, _], [second, _, refused]) =
        (burst(&lab, "127.0.5.1", None), burst(&lab, "127.0.5.2", Some(&[7; 8])));
    assert!(
        first >= 2 && (first + second) as f64 <= 2.0 + 2.0 * started.elapsed().as_secs_f64(),
        "{first} and {second}"
    );
    assert!([slipped, refused].iter().all(|it| (50..150).contains(it)), "{slipped} and {refused}");
    assert_eq!(lab.metric("windrose_outcomes_total{outcome=\"slipped\"}"), slipped as f64);

    assert_eq!(lab.dig("-b 127.0.6.1 +short www.example.com"), "192.0.2.1");
    let proof = cookie(&lab.dig("-b 127.0.5.1 +tcp www.example.com"));
    let proof = data_encoding::HEXLOWER.decode(proof.as_bytes()).unwrap();
    assert_eq!(
        [burst(&lab, "127.0.5.1", Some(&proof)), burst(&lab, "127.0.7.1", None)],
        [[200, 0, 0]; 2]
    );
}

#[test]
fn root_is_given_up_in_every_thread() {
    if !nix::unistd::geteuid().is_root() {
        return skip("giving up root", "this is not root");
    }
    let checked = "[check.ping]\ntype = \"icmp\"\n".to_owned()
        + &service("check = \"ping\"\nall_down = \"servfail\"", &["127.0.0.2"]);
    for (rest, kept) in [(service("", &["127.0.0.2"]), "0000"), (checked, "2000")] {
        let mut lab = Lab::new("", &format!("user = \"no-such-user\"\n{rest}"));
        std::fs::set_permissions(lab.folder.path(), PermissionsExt::from_mode(0o755)).unwrap();
        assert_holds!(lab.run("check"), "warning: there is no user");
        assert_holds!(lab.fail("serve"), "there is no user \"no-such-user\"");
        lab.edit("no-such-user", "nobody");
        lab.start();
        lab.run("reload");
        assert_eq!(lab.answered(), ["127.0.0.2"]);
        let threads = std::fs::read_dir(format!("/proc/{}/task", lab.process().id())).unwrap();
        for status in
            threads.filter_map(|it| std::fs::read_to_string(it.ok()?.path().join("status")).ok())
        {
            assert_holds!(
                status,
                "Uid:\t65534\t65534\t65534\t65534",
                "Gid:\t65534\t65534\t65534\t65534"
            );
            assert_holds!(
                status,
                &format!(
                    "CapPrm:\t000000000000{}",
                    if status.contains("Name:\tlog\n") { "0000" } else { kept }
                )
            );
        }
    }
}
