//! How the commands find a server, and which token they send to it.

use std::process::{Command, Stdio};

use crate::assert_contains;
use crate::rig::{TestServer, WINDROSE, run_command, service, uring_is_blocked};

const DRAIN: &str = "drain www.example.com 192.0.2.1";

fn new_server() -> TestServer {
    TestServer::new("", &service("", &["192.0.2.1", "192.0.2.2"]))
}

/// Runs a script in the server's directory, in which `$0` is the program.
fn bash(server: &TestServer, script: &str, succeeds: bool) -> String {
    let mut command = Command::new("bash");
    command.args(["-c", script, &WINDROSE]).current_dir(server.dir.path());
    run_command(&mut command, succeeds)
}

#[test]
fn a_command_waits_for_a_server_that_is_being_started() {
    for has_fixed_port in [true, false] {
        let mut server = new_server();
        if !has_fixed_port {
            server.edit(&server.admin.to_string(), "127.0.0.1:0");
        }

        let drain = server.command(DRAIN).stdout(Stdio::piped()).spawn().unwrap();
        server.spawn(uring_is_blocked());
        let output = drain.wait_with_output().unwrap();
        assert_contains!(String::from_utf8_lossy(&output.stdout), "is drained");
    }
}

#[test]
fn a_token_and_a_ca_file_may_come_from_pipes() {
    let mut server = new_server();
    server.edit("threads = 2", "admin_tls = { certificate = \"admin.pem\", key = \"admin.key\" }");
    let key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout admin.key";
    bash(&server, &format!("openssl req -x509 {key} -subj /CN=127.0.0.1 -out admin.pem"), true);
    server.start();

    let remote = format!("--admin https://{} --ca-file <(cat admin.pem)", server.admin);
    let scripts = [
        format!("\"$0\" {DRAIN} --token-file <(cat state/admin.token)"),
        format!("cat state/admin.token | \"$0\" {DRAIN} --token-file /dev/stdin"),
        format!("\"$0\" {DRAIN} {remote} --token-file <(cat state/admin.token)"),
    ];
    for script in scripts {
        assert_contains!(bash(&server, &script, true), " drained");
    }
    assert_contains!(bash(&server, "\"$0\" status --token-file <(true)", false), "it is empty");
}

#[test]
fn this_directorys_token_goes_only_to_its_own_server() {
    let mut servers = [new_server(), new_server()];
    servers.iter_mut().for_each(TestServer::start);
    let [own, other] = &servers;

    assert_contains!(own.run(&format!("{DRAIN} --admin {}", own.admin)), "is drained");
    assert_contains!(own.run(&format!("status --admin {}", other.admin)), "www.example.com");
    let refusal = own.run_failing(&format!("{DRAIN} --admin {}", other.admin));
    assert_contains!(refusal, "pass --token-file");
    assert_eq!(other.metric("windrose_unauthorised_requests_total"), 0.0);
}
