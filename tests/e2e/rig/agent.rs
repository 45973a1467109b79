//! `windrose agent`, with its files.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::Signal;
use windrose_harness::{Process, TestDir, wait_until};

use super::{Nginx, TestServer, WINDROSE, run_command};

/// An agent in a temporary directory.
pub struct Agent {
    process: Option<Process>,
    /// The binary that is run.
    pub program: PathBuf,
    pub dir: TestDir,
    /// The agent's public key.
    pub key: String,
    /// Extra sections for its configuration file.
    pub sections: String,
}

impl Agent {
    pub fn new() -> Self {
        let dir = TestDir::default();
        let program = PathBuf::from(&*WINDROSE);
        let key = run_command(Command::new(&program).arg("key").current_dir(dir.path()), true);
        Self { process: None, program, dir, key: key.trim().into(), sections: String::new() }
    }

    /// Returns the TOML of a site that has this agent. `keys` are extra keys for the agent's entry.
    /// `keys` are further ones of the agent.
    pub fn site(&self, name: &str, keys: &str) -> String {
        format!("[site.{name}]\nagents = [{{ key = \"{}\", {keys} }}]\n", self.key)
    }

    /// Adds a `[[log]]` section, with extra `keys`, for one of nginx's access logs.
    pub fn follow_log(&mut self, web: &Nginx, file: &str, keys: &str) {
        let path = web.dir.path().join(file);
        self.sections +=
            &format!("[[log]]\npath = {path:?}\nservice = \"www.example.com\"\n{keys}\n");
    }

    /// Starts the agent, which connects to `server` at `address`.
    pub fn start(&mut self, server: &TestServer, address: SocketAddr) {
        self.start_with_key(server.run("key").trim(), address);
    }

    /// Starts the agent, which expects the server at `address` to have this public key.
    pub fn start_with_key(&mut self, key: &str, address: SocketAddr) {
        let config = format!("[agent]\nservers = [{{ address = \"{address}\", key = \"{key}\" }}]");
        self.start_with(config);
    }

    /// Starts the agent with this configuration, followed by [`Self::sections`].
    pub fn start_with(&mut self, config: String) {
        self.dir.write("windrose.toml", config + "\n" + &self.sections);

        let mut command = Command::new(&self.program);
        command.arg("agent").current_dir(self.dir.path());
        self.process = Some(Process::spawn(&mut command, &self.dir.path().join("log")));
    }

    pub fn signal(&mut self, signal: Signal) {
        self.process.as_mut().unwrap().signal(signal);
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("the agent's log has {text:?}"), || {
            self.dir.read("log").contains(text)
        });
    }
}
