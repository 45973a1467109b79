//! The `nats-server` on the path, with JetStream.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::Value;
use windrose_harness::{Process, TEST_TIMEOUT, TestDir, free_port, wait_until};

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
        Self::with_jetstream("store_dir: store")
    }

    /// Starts a single server that may store this much, such as `16MB`.
    pub fn with_room(size: &str) -> Self {
        Self::with_jetstream(&format!("store_dir: store, max_file_store: {size}"))
    }

    fn with_jetstream(keys: &str) -> Self {
        let address = ([127, 0, 0, 1], free_port()).into();
        let mut nats =
            Self::new(address, &format!("listen: \"{address}\"\njetstream {{ {keys} }}"));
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

    /// Sends a request to JetStream, and returns its reply.
    pub fn request(&self, subject: &str, payload: &[u8]) -> Value {
        let mut stream = TcpStream::connect(self.address).unwrap();
        stream.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
        let head = format!(
            "CONNECT {{\"verbose\":false}}\r\nSUB reply 1\r\nPUB {subject} reply {}\r\n",
            payload.len()
        );
        stream.write_all(&[head.as_bytes(), payload, b"\r\n"].concat()).unwrap();

        let lines = BufReader::new(stream).lines().map(Result::unwrap);
        let reply = lines.skip_while(|line| !line.starts_with("MSG ")).nth(1).unwrap();
        serde_json::from_str(&reply).unwrap()
    }

    /// Returns how many messages a stream has, which is 0 if it does not exist.
    pub fn messages_in(&self, stream: &str) -> u64 {
        let info = self.request(&format!("$JS.API.STREAM.INFO.{stream}"), b"");
        info["state"]["messages"].as_u64().unwrap_or(0)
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
