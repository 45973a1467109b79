//! The processes that upgrades start. They are not children of the test, but must not outlive it.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::TestServer;

/// The process ids of a server's successors, which are stopped when this is dropped.
#[derive(Default)]
pub struct Successors(Vec<u32>);

impl Successors {
    /// Upgrades a server in place, and records the new process.
    #[track_caller]
    pub fn upgrade(&mut self, server: &TestServer) {
        self.record(&server.run("upgrade"));
    }

    /// Records the process id in the output of an upgrade, if it has one.
    pub fn record(&mut self, output: &str) {
        if let Some((_, id)) = output.split_once("has taken over, as process ") {
            self.0.push(id.trim().parse().unwrap());
        }
    }

    /// Returns the ids of the successors that are still running.
    pub fn running(&self) -> Vec<u32> {
        let is_successor = |id: &u32| {
            std::fs::read_to_string(format!("/proc/{id}/cmdline"))
                .is_ok_and(|command_line| command_line.contains("--take-over"))
        };
        self.0.iter().copied().filter(is_successor).collect()
    }
}

impl Drop for Successors {
    fn drop(&mut self) {
        for id in self.running() {
            _ = kill(Pid::from_raw(id as i32), Signal::SIGTERM);
        }
    }
}
