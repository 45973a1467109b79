//! Runs one job in a child process, and says why if the child does not finish it.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus, Stdio};

use nix::sys::signal::Signal;
use windrose_policy::{Footprint, Rejection};

use crate::Limits;
use crate::compiled::MAX_CODE_BYTES;
use crate::protocol::{CHILD_VARIABLE, Reply, Request};

/// The running binary, even if its file has been replaced or our user cannot reach its directory.
const OWN_BINARY: &str = "/proc/self/exe";

type Outcome = Result<(Footprint, Vec<u8>), Rejection>;

/// Blocks until the child has ended. The kernel ends the child if this thread ends first.
pub(crate) fn run(request: &Request, payload: &[u8]) -> Outcome {
    let (mut child, channel) = spawn(request.limits).map_err(|error| {
        Rejection::Unavailable(format!("the compiler cannot be started as {OWN_BINARY}: {error}"))
    })?;
    let outcome = exchange(&channel, request, payload);

    // A child that has closed the channel by dying keeps the status that it died with.
    let _ = child.kill();
    let status = child.wait().ok();
    outcome.unwrap_or_else(|error| Err(explain_failure(&error, status, request.limits)))
}

fn spawn(limits: Limits) -> io::Result<(Child, UnixStream)> {
    let (channel, child_end) = UnixStream::pair()?;
    channel.set_read_timeout(Some(limits.elapsed))?;
    channel.set_write_timeout(Some(limits.elapsed))?;

    let child = Command::new(OWN_BINARY)
        .arg0("windrose-policy-compiler")
        .env(CHILD_VARIABLE, "1")
        .env_remove("RUST_BACKTRACE")
        .stdin(OwnedFd::from(child_end.try_clone()?))
        .stdout(OwnedFd::from(child_end))
        .stderr(Stdio::null())
        // A signal to the server's process group, such as SIGHUP for a reload, is not for it.
        .process_group(0)
        .spawn()?;
    Ok((child, channel))
}

fn exchange(mut channel: &UnixStream, request: &Request, payload: &[u8]) -> io::Result<Outcome> {
    channel.write_all(&rmp_serde::to_vec(request).map_err(io::Error::other)?)?;
    channel.write_all(payload)?;

    let mut input = BufReader::new(channel);
    // Waiting here keeps a timeout apart from the errors of decoding.
    input.fill_buf()?;
    let reply: Reply = rmp_serde::from_read(&mut input).map_err(io::Error::other)?;
    let output = match reply {
        Ok(output) => output,
        Err(rejection) => return Ok(Err(rejection)),
    };

    let mut code = vec![0; output.payload_bytes.min(MAX_CODE_BYTES)];
    input.read_exact(&mut code)?;
    Ok(Ok((output.footprint, code)))
}

fn explain_failure(error: &io::Error, status: Option<ExitStatus>, limits: Limits) -> Rejection {
    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut) {
        return Rejection::Unavailable(format!(
            "the compiler has not finished it in {} s, because the machine is too busy",
            limits.elapsed.as_secs()
        ));
    }

    let signal = status.and_then(|status| Signal::try_from(status.signal()?).ok());
    match signal {
        Some(Signal::SIGXCPU) => Rejection::Limit(format!(
            "compiling it takes more than the limit of {} s of CPU time",
            limits.cpu_seconds
        )),
        // Rust aborts when an allocation fails.
        Some(Signal::SIGABRT) => Rejection::Limit(format!(
            "compiling it takes more than the limit of {} MiB of memory",
            limits.memory_bytes >> 20
        )),
        Some(Signal::SIGSEGV | Signal::SIGBUS | Signal::SIGILL) => {
            Rejection::Invalid("the compiler crashed".into())
        }
        Some(Signal::SIGKILL) => Rejection::Unavailable(
            "the compiler was killed, perhaps because the machine is out of memory".into(),
        ),
        _ => {
            let cause = status.map_or(error.to_string(), |status| status.to_string());
            Rejection::Unavailable(format!("the compiler ended without a result ({cause})"))
        }
    }
}
