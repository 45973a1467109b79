//! Hands sockets and state to a new process during a hot upgrade.
//!
//! The old process starts the new one with a Unix socket as its standard input. It sends a length,
//! a [`HandoffMessage`], and the file descriptors that the message lists. The new process replies
//! with [`READY_PREFIX`] and its release, or else with an error message. The two may be different
//! releases, so the message can gain fields but must never lose or rename one.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};

use crate::{descriptors, detach};

/// The argument that is appended to the new process's command line.
pub const TAKE_OVER_FLAG: &str = "--take-over";
const PROTOCOL_VERSION: u32 = 1;
const READY_PREFIX: &str = "serving ";
/// The time allowed for loading large zones and for a first round of health checks.
const START_TIMEOUT: Duration = Duration::from_secs(300);
/// How often the old process checks for cancellation while it waits.
const POLL_INTERVAL: Duration = Duration::from_millis(50);
const MAX_REPLY_BYTES: u64 = 1 << 20;

#[derive(Serialize, Deserialize)]
struct HandoffMessage {
    version: u32,
    /// The label of each file descriptor that follows the message.
    labels: Vec<String>,
    #[serde(with = "serde_bytes")]
    state: Vec<u8>,
}

/// The sockets and state that a new process inherits from the old one.
#[derive(Default)]
pub struct InheritedState {
    /// The file descriptors, keyed by a label that identifies their purpose.
    pub files: HashMap<String, OwnedFd>,
    /// Serialised state, which this crate does not interpret.
    pub state: Vec<u8>,
}

/// A connection to the old process, which is waiting for the result of this one's start.
pub struct OldProcess(UnixStream);

/// Runs this process's command again, and blocks until the new process is serving. Returns its
/// PID and its release. After an error, the new process is not serving.
pub fn hand_over(
    inherited: InheritedState,
    is_cancelled: impl Fn() -> bool,
) -> Result<(u32, String)> {
    ensure!(
        std::process::id() != 1,
        "the server is PID 1, so its exit would stop the container; start a new container instead"
    );

    let mut arguments = std::env::args_os().filter(|argument| argument != TAKE_OVER_FLAG);
    let program = arguments.next().context("this process has no program name to run again")?;
    let mut command = Command::new(&program);
    command.args(arguments).arg(TAKE_OVER_FLAG);
    let (pid, channel) =
        detach::spawn(command).with_context(|| format!("cannot start {}", program.display()))?;

    // A process that fails early reads nothing, and its reply explains more than the send error.
    let is_sent = send(&channel, inherited).is_ok();
    let reply = read_reply(&channel, is_cancelled).inspect_err(|_| {
        // Kill it only here. After a reply it may have exited, and its PID may have been reused.
        _ = kill(Pid::from_raw(pid.cast_signed()), Signal::SIGKILL);
    })?;

    if is_sent && let Some(release) = reply.strip_prefix(READY_PREFIX) {
        return Ok((pid, release.into()));
    }
    ensure!(!reply.is_empty(), "the new process exited without a reply; see the server's log");
    bail!("{reply}")
}

fn send(mut channel: &UnixStream, inherited: InheritedState) -> Result<()> {
    channel.set_write_timeout(Some(START_TIMEOUT))?;
    channel.set_read_timeout(Some(POLL_INTERVAL))?;

    let (labels, fds): (_, Vec<_>) = inherited.files.into_iter().unzip();
    let message = HandoffMessage { version: PROTOCOL_VERSION, labels, state: inherited.state };
    let bytes = rmp_serde::to_vec_named(&message)?;
    channel.write_all(&[&u32::try_from(bytes.len())?.to_be_bytes(), &bytes[..]].concat())?;

    for fd in &fds {
        descriptors::send(channel, fd)?;
    }
    Ok(())
}

/// Reads until the new process closes the channel. Fails only on cancellation or a timeout.
fn read_reply(channel: &UnixStream, is_cancelled: impl Fn() -> bool) -> Result<String> {
    let deadline = Instant::now() + START_TIMEOUT;
    let mut reader = channel.take(MAX_REPLY_BYTES);
    let mut reply = Vec::new();

    loop {
        let result = reader.read_to_end(&mut reply);
        ensure!(!is_cancelled(), "the server is being stopped");

        let is_pending = result.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock);
        if !is_pending {
            return Ok(String::from_utf8_lossy(&reply).into_owned());
        }
        ensure!(
            Instant::now() <= deadline,
            "the new process was not ready within {START_TIMEOUT:?}"
        );
    }
}

impl OldProcess {
    /// Opens the channel that the old process passed as standard input.
    pub fn connect() -> Result<Self> {
        let channel = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
        if channel.local_addr().is_err() {
            bail!("{TAKE_OVER_FLAG} is for the server's own use; run `windrose upgrade`");
        }
        Ok(Self(channel))
    }

    /// Receives the old process's sockets and state.
    pub fn inherit(&mut self) -> Result<InheritedState> {
        let mut length = [0; 4];
        self.0.read_exact(&mut length)?;
        let mut bytes = Vec::new();
        (&self.0).take(u32::from_be_bytes(length).into()).read_to_end(&mut bytes)?;

        let HandoffMessage { version, labels, state } = rmp_serde::from_slice(&bytes)?;
        ensure!(
            version <= PROTOCOL_VERSION,
            "the running release is too new to take over from; restart instead"
        );

        let mut files = HashMap::new();
        for label in labels {
            let fd = descriptors::receive(&self.0).context("cannot receive the sockets")?;
            files.insert(label, fd);
        }
        Ok(InheritedState { files, state })
    }

    /// Tells the old process that this one is serving. Fails if the old one has been stopped.
    pub fn report_ready(self, release: &str) -> Result<()> {
        self.reply(&format!("{READY_PREFIX}{release}")).context("the old process has stopped")
    }

    /// Tells the old process why this one could not start.
    pub fn report_failure(self, cause: &str) {
        drop(self.reply(cause));
    }

    fn reply(mut self, text: &str) -> io::Result<()> {
        self.0.write_all(text.as_bytes())?;
        self.0.shutdown(Shutdown::Write)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_message_keeps_its_released_encoding() {
        let message = HandoffMessage { version: 1, labels: vec!["udp".into()], state: vec![7] };
        let expected = b"\x83\xa7version\x01\xa6labels\x91\xa3udp\xa5state\xc4\x01\x07";
        assert_eq!(rmp_serde::to_vec_named(&message).unwrap(), expected);
    }

    #[test]
    fn the_new_process_receives_working_descriptors_and_replies() {
        let (old_end, new_end) = UnixStream::pair().unwrap();
        let (passed, mut peer) = UnixStream::pair().unwrap();
        let files = HashMap::from([("socket".to_owned(), OwnedFd::from(passed))]);
        send(&old_end, InheritedState { files, state: vec![1, 2] }).unwrap();

        let mut old_process = OldProcess(new_end);
        let mut inherited = old_process.inherit().unwrap();
        assert_eq!(inherited.state, [1, 2]);

        let mut received = UnixStream::from(inherited.files.remove("socket").unwrap());
        let mut byte = [0];
        received.write_all(b"x").unwrap();
        peer.read_exact(&mut byte).unwrap();
        assert_eq!(&byte, b"x");

        old_process.report_ready("1.2.3").unwrap();
        assert_eq!(read_reply(&old_end, || false).unwrap(), "serving 1.2.3");
        assert!(read_reply(&old_end, || true).is_err());
    }
}
