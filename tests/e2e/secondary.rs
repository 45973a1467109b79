//! Zones that are transferred from BIND.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use windrose_harness::wait_until;

use crate::assert_holds;
use crate::rig::{Lab, Named, service};

const FILE: &str = "file = \"example.com.zone\"";
const TRANSFERS: &str = "allow-transfer { key transfer; };";
/// Enough for a transfer of several messages.
const RECORDS: &str = "www A 198.51.100.1\nwww TXT \"a \\\"b\\\" \\200\"\nmail MX 10 Host.Example.NET.\nodd\\.name TYPE999 \\# 0\n\
                       note TXT first\n$GENERATE 1-3000 h$ TXT \"some-text-to-fill-a-message-$\"";

fn unstarted() -> Lab {
    Lab::new("", &service("", &["192.0.2.1"]))
}

fn follow(lab: &Lab, port: u16) {
    let key = format!("{{ name = \"transfer\", secret = \"{}\" }}", Named::SECRET);
    lab.edit(FILE, &format!("primaries = \"127.0.0.1:{port}\"\ntsig = {key}"));
}

fn wait_for_note(lab: &Lab, text: &str) {
    wait_until(text, || lab.dig("+short note.example.com TXT") == format!("{text:?}"));
}

#[test]
fn a_zone_comes_with_tsig_follows_notify_and_outlives_its_primary() {
    let mut lab = unstarted();
    let mut named = Named::start(
        RECORDS,
        &format!("{TRANSFERS} also-notify {{ 127.0.0.1 port {} key transfer; }};", lab.dns.port()),
    );
    follow(&lab, named.port);
    lab.edit("c2Vj", "AAAA");
    lab.start();
    wait_until("the key is refused", || {
        lab.run("status").contains("another secret for the key transfer")
    });
    assert_holds!(lab.dig("www.example.com"), "SERVFAIL", "no valid copy");
    assert_eq!(lab.curl("/readyz", &[]).0, 503);
    assert_holds!(lab.fail("acme present www.example.com x"), "no valid copy");
    lab.change("AAAA", "c2Vj");
    wait_for_note(&lab, "first");
    assert!(lab.run("check").starts_with("ok: ") && !lab.run("reload").contains("warning"));
    for question in [
        "www.example.com TXT",
        "h3000.example.com TXT",
        "odd\\.name.example.com TYPE999",
        "mail.example.com MX",
        "example.com SOA",
    ] {
        let [ours, theirs] = [lab.dns.port(), named.port]
            .map(|it| lab.dig(&format!("-p {it} +noall +answer {question}")));
        assert!(!ours.is_empty() && ours.eq_ignore_ascii_case(&theirs), "{ours}\n{theirs}");
    }
    assert_eq!(lab.answered(), ["192.0.2.1"]);

    // A transfer does not put a half-edited configuration in force.
    lab.edit("192.0.2.1", "192.0.2.2");
    named.change(&[("hostmaster 1", "hostmaster 2"), ("TXT first", "TXT second")]);
    wait_for_note(&lab, "second");
    assert_eq!(lab.answered(), ["192.0.2.1"]);
    let notify = |more: &str| lab.dig(&format!("+opcode=notify {more}example.com SOA"));
    let signed = notify(&format!("-y hmac-sha256:transfer:{} ", Named::SECRET));
    assert!(
        signed.contains("status: NOERROR")
            && signed.contains("ANY TSIG")
            && !signed.contains("verif"),
        "{signed}"
    );
    assert_holds!(notify("-b 127.0.0.9 "), "REFUSED");
    assert_holds!(notify("-y hmac-sha256:transfer:AAAA "), "REFUSED");

    named.change(&[("hostmaster 2", "hostmaster 1"), ("TXT second", "TXT third")]);
    wait_until("it sees that the serial has gone back", || {
        lab.run("status").contains("serial 1 is behind our 2")
    });
    assert_holds!(lab.run("transfer example.com"), "serial 1, 3007 records");
    assert_holds!(named.log(), "key transfer (example.com): transfer of");
    drop(named);
    lab.restart();
    assert_eq!(lab.dig("+short note.example.com TXT"), "\"third\"");
    assert!(lab.metric("windrose_zone_expiry_seconds{zone=\"example.com\"}") > 1_200_000.0);
}

#[test]
fn a_broken_forged_or_faulty_transfer_leaves_the_old_zone() {
    let (lab, mut named) = (unstarted(), Named::start(RECORDS, TRANSFERS));
    follow(&lab, named.port);
    let mut lab = lab.started();
    wait_for_note(&lab, "first");
    named.change(&[("hostmaster 1", "hostmaster 2"), ("TXT first", "TXT second\nwww NS ns1")]);
    assert_holds!(
        lab.fail("transfer example.com"),
        "the last copy stays",
        "hidden by the delegation"
    );
    named.change(&[("www NS ns1", "")]);

    type Harm = fn(usize, &mut Vec<u8>);
    let harms: [(Harm, &str); 3] = [
        (
            |number, message| message.truncate(if number == 2 { 99 } else { usize::MAX }),
            "ended early",
        ),
        (
            |number, message| {
                message
                    .iter_mut()
                    .filter(|it| number == 1 && **it == b'f')
                    .take(1)
                    .for_each(|it| *it = b'F')
            },
            "not signed with the key",
        ),
        (|_, message| message[13] = 0, "its message is not signed"),
    ];
    let mut port = named.port;
    for (harm, complaint) in harms {
        let (listener, primary) = (TcpListener::bind("127.0.0.1:0").unwrap(), named.port);
        let next = listener.local_addr().unwrap().port();
        std::thread::spawn(move || {
            listener.incoming().flatten().take(20).for_each(|it| drop(relay(it, primary, harm)))
        });
        lab.change(&format!(":{port}\""), &format!(":{next}\""));
        port = next;
        assert_holds!(lab.fail("transfer example.com"), complaint);
        lab.restart();
        assert_eq!(lab.dig("+short note.example.com TXT"), "\"first\"");
    }
    lab.change(&format!(":{port}\""), &format!(":{}\"", named.port));
    wait_for_note(&lab, "second");
}

/// Passes on one request, and its replies as `harm` leaves them with their lengths. One that it cuts is the last.
fn relay(mut client: TcpStream, port: u16, harm: fn(usize, &mut Vec<u8>)) -> std::io::Result<()> {
    let read = |stream: &mut TcpStream| {
        let mut message = vec![0; 2];
        stream.read_exact(&mut message)?;
        message.resize(2 + usize::from(u16::from_be_bytes([message[0], message[1]])), 0);
        stream.read_exact(&mut message[2..]).map(|()| message)
    };
    let mut primary = TcpStream::connect(("127.0.0.1", port))?;
    primary.set_read_timeout(Some(std::time::Duration::from_secs(2)))?;
    primary.write_all(&read(&mut client)?)?;
    for number in 0.. {
        let mut message = read(&mut primary)?;
        let length = message.len();
        harm(number, &mut message);
        client.write_all(&message)?;
        if message.len() < length {
            break;
        }
    }
    Ok(())
}

#[test]
fn the_timers_refresh_and_expire_a_zone_that_is_signed_here() {
    let (lab, mut named) = (unstarted(), Named::start("note TXT first", TRANSFERS));
    named.change(&[("1 7200 900 1209600", "2 1 1 8")]);
    follow(&lab, named.port);
    lab.edit("tsig", "dnssec = true\ntsig");
    let mut lab = lab.started();
    wait_for_note(&lab, "first");
    named.change(&[("hostmaster 2", "hostmaster 3"), ("first", "second")]);
    wait_for_note(&lab, "second");
    assert_holds!(lab.dig("+dnssec note.example.com TXT"), "RRSIG TXT");
    drop(named);
    lab.wait_for_log("zone example.com has expired");
    wait_until("it fails", || lab.dig("www.example.com").contains("SERVFAIL"));
    lab.restart();
    assert_holds!(lab.run("status"), "zone example.com: NO VALID COPY");
}

#[test]
fn a_primary_that_hangs_or_lags_hides_nothing() {
    let hanging = TcpListener::bind("127.0.0.1:0").unwrap();
    let zone = |number| {
        format!(
            "[[zone]]\nname = \"z{number}.example\"\nprimaries = \"{}\"\n",
            hanging.local_addr().unwrap()
        )
    };
    let (lab, lagging, mut refusing) = (
        unstarted(),
        Named::start("note TXT first", TRANSFERS),
        Named::start("", "allow-transfer { none; };"),
    );
    follow(&lab, lagging.port);
    lab.edit("[[zone]]", &(String::from_iter((0..200).map(zone)) + "[[zone]]"));
    let lab = lab.started();
    wait_for_note(&lab, "first");
    refusing.change(&[("hostmaster 1", "hostmaster 2")]);
    let listed = format!("\"127.0.0.1:{}\"", lagging.port);
    lab.change(&listed, &format!("[\"127.0.0.1:{}\", {listed}]", refusing.port));
    wait_until("the refusal is shown", || lab.run("status").contains("it refuses"));
}

#[test]
fn a_file_serves_until_there_is_a_copy_and_a_damaged_copy_stops_no_start() {
    let lab = Lab::new("note TXT seed", "");
    lab.edit(FILE, &format!("{FILE}\nprimaries = \"127.0.0.1:1\""));
    let mut lab = lab.started();
    wait_for_note(&lab, "seed");
    let first_format = include_str!("../fixtures/copy-1.zone");
    lab.folder.write("state/zones/example.com.zone", first_format);
    lab.restart();
    wait_for_note(&lab, "copy");
    lab.folder.write("state/zones/example.com.zone", &first_format[..150]);
    lab.restart();
    assert_holds!(lab.log(), "example.com.zone is damaged");
}
