//! Debian's `nats-server`, with JetStream.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use nix::sys::signal::Signal;
use windrose_harness::{Process, TestDir, free_port, wait_until};

/// A NATS server, with its temporary directory.
pub struct Nats {
    pub process: Option<Process>,
    pub dir: TestDir,
    pub address: SocketAddr,
}

impl Nats {
    /// Writes the configuration of a server, without starting it.
    pub fn new(address: SocketAddr, config: &str) -> Self {
        let dir = TestDir::default();
        dir.write("nats.conf", config);
        Self { process: None, dir, address }
    }

    /// Starts a single server on loopback.
    pub fn standalone() -> Self {
        let address = ([127, 0, 0, 1], free_port()).into();
        let mut nats =
            Self::new(address, &format!("listen: \"{address}\"\njetstream {{ store_dir: store }}"));
        nats.start();
        nats
    }

    /// Configures one server of a cluster. Its routes use the port after the client port.
    pub fn clustered(all: &[SocketAddr], number: usize) -> Self {
        let route = |address: &SocketAddr| format!("{}:{}", address.ip(), address.port() + 1);
        let routes = Vec::from_iter(all.iter().map(|address| format!("nats://{}", route(address))));
        let config = format!(
            "server_name: n{number}\nlisten: \"{}\"\nping_interval: \"1s\"\nping_max: 2\n\
             jetstream {{ store_dir: store }}\n\
             cluster {{ name: lab, listen: \"{}\", routes: {routes:?} }}",
            all[number],
            route(&all[number])
        );
        Self::new(all[number], &config)
    }

    pub fn start(&mut self) {
        let mut command = Command::new("nats-server");
        command.args(["-c", "nats.conf"]).current_dir(self.dir.path());
        let process =
            self.process.insert(Process::spawn(&mut command, &self.dir.path().join("log")));

        wait_until("NATS is ready", || {
            assert!(process.is_running(), "NATS has ended");
            process.log().contains("Server is ready")
        });
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.signal(Signal::SIGKILL);
        }
    }

    /// Kills the server, and deletes its data.
    pub fn wipe(&mut self) {
        self.kill();
        std::fs::remove_dir_all(self.dir.path().join("store")).unwrap();
    }

    /// Publishes a raw message, and waits until the server has processed it.
    pub fn publish(&self, subject: &str, payload: &[u8]) {
        let mut stream = TcpStream::connect(self.address).unwrap();
        let head = format!("CONNECT {{\"verbose\":false}}\r\nPUB {subject} {}\r\n", payload.len());
        stream.write_all(&[head.as_bytes(), payload, b"\r\nPING\r\n"].concat()).unwrap();
        assert!(BufReader::new(stream).lines().any(|line| line.unwrap() == "PONG"));
    }

    /// Whether any file in the JetStream store contains this text.
    pub fn store_contains(&self, text: &str) -> bool {
        Command::new("grep")
            .args(["-rqF", text, "store"])
            .current_dir(self.dir.path())
            .status()
            .unwrap()
            .success()
    }
}

impl Drop for Nats {
    fn drop(&mut self) {
        self.kill();
    }
}
