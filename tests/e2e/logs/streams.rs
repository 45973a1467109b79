//! Logs that go to the server's standard output and standard error.

use std::io::{BufRead, BufReader};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Child;

use hickory_proto::rr::RecordType::A;
use windrose_harness::TEST_TIMEOUT;

use crate::rig::{TestServer, WWW, service};

struct KillOnDrop(Child);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        drop(self.0.kill().and_then(|()| self.0.wait()));
    }
}

/// systemd connects both to the journal, with sockets that cannot be opened by their paths.
#[test]
fn logs_reach_standard_outputs_that_are_sockets() {
    let logs =
        "[log.queries]\nfile = \"/dev/stdout\"\nshare = 1\n[log.audit]\nfile = \"/dev/stderr\"\n";
    let server = TestServer::new("", &(service("", &["192.0.2.1"]) + logs));
    let [(stdout, stdout_end), (stderr, stderr_end)] =
        [(); 2].map(|()| UnixStream::pair().unwrap());

    let mut command = server.command("serve");
    command.stdout(OwnedFd::from(stdout_end)).stderr(OwnedFd::from(stderr_end));
    let _process = KillOnDrop(command.spawn().unwrap());
    let has_line = |stream: &UnixStream, text: &str| {
        stream.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
        BufReader::new(stream).lines().any(|line| line.unwrap().contains(text))
    };

    assert!(has_line(&stderr, "\"action\":\"start\""));
    server.query(WWW, A, 0);
    assert!(has_line(&stdout, "\"name\":\"www.example.com\""));
}
