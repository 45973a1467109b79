//! Hands sockets and state to a new process.
//!
//! The old one starts it with a socket as its standard input, and sends a length, a [`Will`], and the files that
//! this lists. The new one replies with [`SERVING`] and its release, or else with why it cannot. Two releases
//! meet here, so a will only ever gains fields.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};

use crate::{descriptors, orphan};

/// The new process gets this argument after those of the old one.
pub const TAKE_OVER: &str = "--take-over";
const VERSION: u32 = 1;
const SERVING: &str = "serving ";
/// Enough to read large zones, and for a first round of checks.
const PATIENCE: Duration = Duration::from_secs(300);
const REPLY_BYTES: u64 = 1 << 20;

#[derive(Serialize, Deserialize)]
struct Will {
    version: u32,
    labels: Vec<String>,
    #[serde(with = "serde_bytes")]
    state: Vec<u8>,
}

/// What one process leaves to the next.
#[derive(Default)]
pub struct Estate {
    /// Each by a label that says what it is for.
    pub files: HashMap<String, OwnedFd>,
    pub state: Vec<u8>,
}

/// The old process, which waits to hear how the start has gone.
pub struct Predecessor(UnixStream);

/// Starts this process's command again, and blocks until that serves. Returns its id and its release. After an
/// error it does not.
pub fn hand_over(estate: Estate, is_called_off: impl Fn() -> bool) -> Result<(u32, String)> {
    ensure!(
        std::process::id() != 1,
        "this is process 1, whose end would end its container; start a new container instead"
    );
    let mut arguments = std::env::args_os().filter(|it| it != TAKE_OVER);
    let program = arguments.next().context("this process has no name to start again")?;
    let mut command = Command::new(&program);
    command.args(arguments).arg(TAKE_OVER);
    let (heir, channel) =
        orphan::start(command).with_context(|| format!("cannot start {}", program.display()))?;

    // One that fails early reads nothing, and its own account is the better one.
    let (sent, mut reply) = (send(&channel, estate), Vec::new());
    let (mut reader, deadline) = ((&channel).take(REPLY_BYTES), Instant::now() + PATIENCE);
    let ending = loop {
        match reader.read_to_end(&mut reply) {
            _ if is_called_off() => break Err(anyhow!("the server is being stopped")),
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => break Ok(()),
            Err(_) if Instant::now() > deadline => {
                break Err(anyhow!("it did not serve within {PATIENCE:?}"));
            }
            Err(_) => {}
            Ok(_) => break Ok(()),
        }
    };
    let reply = String::from_utf8_lossy(&reply);
    if let (Ok(()), Ok(()), Some(release)) = (sent, &ending, reply.strip_prefix(SERVING)) {
        return Ok((heir, release.into()));
    }
    // Otherwise it has ended, or is about to, and its id may soon be another's.
    ending.inspect_err(|_| _ = kill(Pid::from_raw(heir.cast_signed()), Signal::SIGKILL))?;
    ensure!(!reply.is_empty(), "it ended without a word; see the server's log");
    bail!("{reply}")
}

fn send(mut channel: &UnixStream, Estate { files, state }: Estate) -> Result<()> {
    channel.set_write_timeout(Some(PATIENCE))?;
    channel.set_read_timeout(Some(Duration::from_millis(50)))?;
    let (labels, files): (_, Vec<_>) = files.into_iter().unzip();
    let will = rmp_serde::to_vec_named(&Will { version: VERSION, labels, state })?;
    channel.write_all(&[&u32::try_from(will.len())?.to_be_bytes(), &will[..]].concat())?;
    Ok(files.iter().try_for_each(|it| descriptors::send(channel, it))?)
}

impl Predecessor {
    pub fn meet() -> Result<Self> {
        let channel = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
        if channel.local_addr().is_err() {
            bail!("{TAKE_OVER} is for the server's own use; run `windrose upgrade`");
        }
        Ok(Self(channel))
    }

    pub fn inherit(&mut self) -> Result<Estate> {
        let mut length = [0; 4];
        self.0.read_exact(&mut length)?;
        let mut will = Vec::new();
        (&self.0).take(u32::from_be_bytes(length).into()).read_to_end(&mut will)?;
        let Will { version, labels, state } = rmp_serde::from_slice(&will)?;
        ensure!(
            version <= VERSION,
            "the running release is too new to take over from; restart instead"
        );
        let files = labels.into_iter().map(|label| Ok((label, descriptors::receive(&self.0)?)));
        Ok(Estate {
            files: files.collect::<io::Result<_>>().context("cannot receive the sockets")?,
            state,
        })
    }

    /// Fails if it has been stopped meanwhile.
    pub fn relieve(self, release: &str) -> Result<()> {
        self.say(&format!("{SERVING}{release}")).context("the server to take over from has stopped")
    }

    pub fn disappoint(self, cause: &str) {
        drop(self.say(cause));
    }

    fn say(mut self, text: &str) -> io::Result<()> {
        self.0.write_all(text.as_bytes())?;
        self.0.shutdown(Shutdown::Write)
    }
}
