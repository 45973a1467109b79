//! The processes that upgrades have started. They are no children of ours, but must not outlive a test.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::Lab;

#[derive(Default)]
pub struct Heirs(Vec<u32>);

impl Heirs {
    #[track_caller]
    pub fn upgrade(&mut self, lab: &Lab) {
        self.note(&lab.run("upgrade"));
    }

    /// Takes the id from what an upgrade has said.
    pub fn note(&mut self, said: &str) {
        self.0.extend(
            said.split_once("has taken over, as process ")
                .map(|it| it.1.trim().parse::<u32>().unwrap()),
        );
    }

    pub fn running(&self) -> Vec<u32> {
        let is_heir = |id: &u32| {
            std::fs::read_to_string(format!("/proc/{id}/cmdline"))
                .is_ok_and(|it| it.contains("--take-over"))
        };
        self.0.iter().copied().filter(is_heir).collect()
    }
}

impl Drop for Heirs {
    fn drop(&mut self) {
        self.running()
            .into_iter()
            .for_each(|id| _ = kill(Pid::from_raw(id as i32), Signal::SIGTERM));
    }
}
