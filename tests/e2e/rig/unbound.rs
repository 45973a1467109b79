//! Unbound as a resolver. Its root is the server under test, so it asks no one else.

use std::net::SocketAddr;
use std::process::Command;

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType;
use windrose_harness::{Folder, Process, Question, wait_until};

pub struct Unbound {
    _process: Process,
    _folder: Folder,
    port: u16,
}

impl Unbound {
    /// It listens on 127.0.0.1. `settings` are further lines of its `server` section.
    pub fn start(port: u16, server: SocketAddr, settings: &[&str]) -> Self {
        let (folder, stub) =
            (Folder::default(), format!("stub-addr: {}@{}", server.ip(), server.port()));
        let config = format!(
            "server:\n interface: 127.0.0.1@{port}\n username: \"\"\n chroot: \"\"\n directory: \"\"\n \
             pidfile: \"\"\n use-syslog: no\n module-config: iterator\n do-ip6: no\n \
             do-not-query-localhost: no\n max-udp-size: 8000\n {}\n\
             stub-zone:\n name: \".\"\n {stub}\nstub-zone:\n name: example.com\n {stub}\n",
            settings.join("\n ")
        );
        let mut command = Command::new("unbound");
        command.args(["-d", "-c"]).arg(folder.write("unbound.conf", config));
        let process = Process::spawn(&mut command, &folder.path().join("log"));
        wait_until("Unbound has started", || process.log().contains("start of service"));
        Self { _process: process, _folder: folder, port }
    }

    pub fn resolve(&self, name: &str, record_type: RecordType) -> Message {
        let question =
            Question { flags: 0x0100, edns: Some((8000, 0)), ..Question::new(name, record_type) };
        question.ask(([127, 0, 0, 1], self.port).into())
    }
}
