//! Secondary zones, which are transferred from BIND.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use windrose_harness::wait_until;

use crate::assert_contains;
use crate::rig::{Named, TestServer, service};

const FILE: &str = "file = \"example.com.zone\"";
const ALLOW_TRANSFER: &str = "allow-transfer { key transfer; };";
/// Enough records for a transfer of several messages.
const RECORDS: &str = "www A 198.51.100.1\nwww TXT \"a \\\"b\\\" \\200\"\n\
                       mail MX 10 Host.Example.NET.\nodd\\.name TYPE999 \\# 0\n\
                       note TXT first\n$GENERATE 1-3000 h$ TXT \"some-text-to-fill-a-message-$\"";

fn unstarted_server() -> TestServer {
    TestServer::new("", &service("", &["192.0.2.1"]))
}

/// Makes example.com a secondary of the primary on this port, with TSIG.
fn set_primary(server: &TestServer, port: u16) {
    let key = format!("{{ name = \"transfer\", secret = \"{}\" }}", Named::SECRET);
    server.edit(FILE, &format!("primaries = \"127.0.0.1:{port}\"\ntsig = {key}"));
}

/// Waits until note.example.com has this TXT value.
fn wait_for_note(server: &TestServer, text: &str) {
    wait_until(text, || server.dig("+short note.example.com TXT") == format!("{text:?}"));
}

#[test]
fn a_zone_is_transferred_with_tsig_follows_notify_and_outlives_its_primary() {
    let mut server = unstarted_server();
    let mut named = Named::start(
        RECORDS,
        &format!(
            "{ALLOW_TRANSFER} also-notify {{ 127.0.0.1 port {} key transfer; }};",
            server.dns.port()
        ),
    );

    set_primary(&server, named.port);
    server.edit("c2Vj", "AAAA");
    server.start();
    wait_until("the key is refused", || {
        server.run("status").contains("a different secret for the key transfer")
    });
    assert_contains!(server.dig("www.example.com"), "SERVFAIL", "no valid copy");
    assert_eq!(server.curl("/readyz", &[]).0, 503);
    assert_contains!(server.run_failing("acme present www.example.com x"), "no valid copy");

    server.edit_and_reload("AAAA", "c2Vj");
    wait_for_note(&server, "first");
    assert!(server.run("check").starts_with("ok: ") && !server.run("reload").contains("warning"));

    for question in [
        "www.example.com TXT",
        "h3000.example.com TXT",
        "odd\\.name.example.com TYPE999",
        "mail.example.com MX",
        "example.com SOA",
    ] {
        let [ours, theirs] = [server.dns.port(), named.port]
            .map(|port| server.dig(&format!("-p {port} +noall +answer {question}")));
        assert!(!ours.is_empty() && ours.eq_ignore_ascii_case(&theirs), "{ours}\n{theirs}");
    }
    assert_eq!(server.answered_addresses(), ["192.0.2.1"]);

    // A transfer does not apply a half-edited configuration.
    server.edit("192.0.2.1", "192.0.2.2");
    named.edit_and_reload(&[("hostmaster 1", "hostmaster 2"), ("TXT first", "TXT second")]);
    wait_for_note(&server, "second");
    assert_eq!(server.answered_addresses(), ["192.0.2.1"]);

    let notify = |flags: &str| server.dig(&format!("+opcode=notify {flags}example.com SOA"));
    let signed = notify(&format!("-y hmac-sha256:transfer:{} ", Named::SECRET));
    assert!(
        signed.contains("status: NOERROR")
            && signed.contains("ANY TSIG")
            && !signed.contains("verif"),
        "{signed}"
    );
    assert_contains!(notify("-b 127.0.0.9 "), "REFUSED");
    assert_contains!(notify("-y hmac-sha256:transfer:AAAA "), "REFUSED");

    named.edit_and_reload(&[("hostmaster 2", "hostmaster 1"), ("TXT second", "TXT third")]);
    wait_until("the server sees that the serial has gone back", || {
        server.run("status").contains("serial 1 is behind our 2")
    });
    assert_contains!(server.run("transfer example.com"), "serial 1, 3007 records");
    assert_contains!(named.log(), "key transfer (example.com): transfer of");

    drop(named);
    server.restart();
    assert_eq!(server.dig("+short note.example.com TXT"), "\"third\"");
    assert!(server.metric("windrose_zone_expiry_seconds{zone=\"example.com\"}") > 1_200_000.0);
}

#[test]
fn a_truncated_tampered_or_invalid_transfer_leaves_the_old_zone() {
    let server = unstarted_server();
    let mut named = Named::start(RECORDS, ALLOW_TRANSFER);
    set_primary(&server, named.port);
    let mut server = server.started();
    wait_for_note(&server, "first");

    named.edit_and_reload(&[
        ("hostmaster 1", "hostmaster 2"),
        ("TXT first", "TXT second\nwww NS ns1"),
    ]);
    assert_contains!(
        server.run_failing("transfer example.com"),
        "the last copy stays",
        "hidden by the delegation"
    );
    named.edit_and_reload(&[("www NS ns1", "")]);

    let faults: [(Tamper, &str); 3] = [
        (truncate_third_message, "ended early"),
        (alter_second_message, "not signed with the key"),
        (remove_tsig, "its message is not signed"),
    ];
    let mut port = named.port;
    for (tamper, expected_error) in faults {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let primary = named.port;
        let next = listener.local_addr().unwrap().port();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten().take(20) {
                drop(relay(client, primary, tamper));
            }
        });

        server.edit_and_reload(&format!(":{port}\""), &format!(":{next}\""));
        port = next;
        assert_contains!(server.run_failing("transfer example.com"), expected_error);
        server.restart();
        assert_eq!(server.dig("+short note.example.com TXT"), "\"first\"");
    }

    server.edit_and_reload(&format!(":{port}\""), &format!(":{}\"", named.port));
    wait_for_note(&server, "second");
}

/// Changes a message of a transfer, given its index. The message includes its length prefix.
type Tamper = fn(usize, &mut Vec<u8>);

fn truncate_third_message(index: usize, message: &mut Vec<u8>) {
    if index == 2 {
        message.truncate(99);
    }
}

#[expect(clippy::ptr_arg, reason = "it must be a `Tamper`")]
fn alter_second_message(index: usize, message: &mut Vec<u8>) {
    if index == 1
        && let Some(byte) = message.iter_mut().find(|byte| **byte == b'f')
    {
        *byte = b'F';
    }
}

/// Sets ARCOUNT to zero.
#[expect(clippy::ptr_arg, reason = "it must be a `Tamper`")]
fn remove_tsig(_index: usize, message: &mut Vec<u8>) {
    message[13] = 0;
}

/// Relays one request to the primary, and its replies after `tamper` has changed them. A truncated
/// reply is the last.
fn relay(mut client: TcpStream, port: u16, tamper: Tamper) -> std::io::Result<()> {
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
        tamper(number, &mut message);
        client.write_all(&message)?;
        if message.len() < length {
            break;
        }
    }
    Ok(())
}

#[test]
fn soa_timers_refresh_and_expire_a_locally_signed_zone() {
    let server = unstarted_server();
    let mut named = Named::start("note TXT first", ALLOW_TRANSFER);
    named.edit_and_reload(&[("1 7200 900 1209600", "2 1 1 8")]);
    set_primary(&server, named.port);
    server.edit("tsig", "dnssec = true\ntsig");
    let mut server = server.started();
    wait_for_note(&server, "first");

    named.edit_and_reload(&[("hostmaster 2", "hostmaster 3"), ("first", "second")]);
    wait_for_note(&server, "second");
    assert_contains!(server.dig("+dnssec note.example.com TXT"), "RRSIG TXT");

    drop(named);
    server.wait_for_log("has expired, and is answered with SERVFAIL zone=example.com");
    wait_until("the zone gives SERVFAIL", || server.dig("www.example.com").contains("SERVFAIL"));
    server.restart();
    assert_contains!(server.run("status"), "zone example.com: NO VALID COPY");
}

#[test]
fn a_hanging_or_lagging_primary_hides_no_transfer_and_no_error() {
    let hanging = TcpListener::bind("127.0.0.1:0").unwrap();
    let zone = |number| {
        format!(
            "[[zone]]\nname = \"z{number}.example\"\nprimaries = \"{}\"\n",
            hanging.local_addr().unwrap()
        )
    };
    let server = unstarted_server();
    let lagging = Named::start("note TXT first", ALLOW_TRANSFER);
    let mut refusing = Named::start("", "allow-transfer { none; };");

    set_primary(&server, lagging.port);
    server.edit("[[zone]]", &(String::from_iter((0..200).map(zone)) + "[[zone]]"));
    let server = server.started();
    wait_for_note(&server, "first");

    refusing.edit_and_reload(&[("hostmaster 1", "hostmaster 2")]);
    let listed = format!("\"127.0.0.1:{}\"", lagging.port);
    server.edit_and_reload(&listed, &format!("[\"127.0.0.1:{}\", {listed}]", refusing.port));
    wait_until("the refusal is shown", || server.run("status").contains("it refuses"));
}

#[test]
fn the_zone_file_serves_until_the_first_transfer_and_a_damaged_copy_is_survived() {
    let server = TestServer::new("note TXT seed", "");
    server.edit(FILE, &format!("{FILE}\nprimaries = \"127.0.0.1:1\""));
    let mut server = server.started();
    wait_for_note(&server, "seed");

    let format_1 = include_str!("../fixtures/copy-1.zone");
    server.dir.write("state/zones/example.com.zone", format_1);
    server.restart();
    wait_for_note(&server, "copy");

    server.dir.write("state/zones/example.com.zone", &format_1[..150]);
    server.restart();
    assert_contains!(server.log(), "example.com.zone is damaged");

    let without_ns: Vec<_> = format_1.lines().filter(|line| !line.contains(" NS ")).collect();
    server.dir.write("state/zones/example.com.zone", without_ns.join("\n"));
    server.restart();
    assert_contains!(server.run("status"), "zone example.com: NO VALID COPY");
}

#[test]
fn a_copy_that_cannot_be_written_is_served_from_memory_and_written_later() {
    let server = unstarted_server();
    let mut named = Named::start("note TXT first", ALLOW_TRANSFER);
    set_primary(&server, named.port);
    // No file can be renamed over a directory, even by root.
    let copy = server.dir.path().join("state/zones/example.com.zone");
    std::fs::create_dir_all(&copy).unwrap();
    let mut server = server.started();
    wait_for_note(&server, "first");

    named.edit_and_reload(&[("hostmaster 1", "hostmaster 2"), ("first", "second")]);
    assert_contains!(server.run("transfer example.com"), "serial 2", "only in memory");
    assert_contains!(server.run("status"), "zone example.com is served from memory");
    assert_eq!(server.metric("windrose_degraded{kind=\"unsaved_zone\"}"), 1.0);

    // New settings make the zone be read again.
    drop(named);
    server.edit_and_reload("tsig", "notify_from = \"192.0.2.0/24\"\ntsig");
    assert_eq!(server.dig("+short note.example.com TXT"), "\"second\"");

    std::fs::remove_dir(&copy).unwrap();
    wait_until("the copy is written", || !server.run("status").contains("from memory"));
    server.restart();
    assert_eq!(server.dig("+short note.example.com TXT"), "\"second\"");
}

#[test]
fn a_signed_primary_is_a_trouble_until_its_keys_are_used() {
    let server = unstarted_server();
    let signed = "@ DNSKEY 257 3 15 l02Woi0iS8Aa25FQkUd9RMzZHJpBoRQwAQEX1SxZJA4=\n\
                  @ RRSIG SOA 15 2 60 20400101000000 20200101000000 3613 example.com. AAAA";
    let named = Named::start(&format!("note TXT first\n{signed}"), ALLOW_TRANSFER);
    set_primary(&server, named.port);
    let server = server.started();
    wait_for_note(&server, "first");

    wait_until("the trouble is shown", || server.run("status").contains("without signatures"));
    assert_eq!(server.metric("windrose_degraded{kind=\"presigned_zone\"}"), 1.0);

    server.edit_and_reload("tsig", "dnssec = true\ntsig");
    assert_contains!(server.run("status"), "signed elsewhere with other keys");
}

#[test]
fn an_expire_timer_below_refresh_is_raised() {
    let server = unstarted_server();
    let mut named = Named::start("note TXT first", ALLOW_TRANSFER);
    named.edit_and_reload(&[("1 7200 900 1209600", "2 7200 900 0")]);
    set_primary(&server, named.port);
    let mut server = server.started();
    wait_for_note(&server, "first");
    assert_contains!(server.run("transfer example.com"), "serial 2");

    drop(named);
    server.restart();
    assert_eq!(server.dig("+short note.example.com TXT"), "\"first\"");
    let seconds_left = server.metric("windrose_zone_expiry_seconds{zone=\"example.com\"}");
    assert!((7200.0..=8100.0).contains(&seconds_left), "{seconds_left}");
}
