//! The child process. It does one job, within limits that the kernel enforces.

use std::fs;
use std::io::{self, Read, Write};
use std::panic::catch_unwind;
use std::time::Duration;

use caps::CapSet;
use nix::libc;
use nix::sys::prctl;
use nix::sys::signal::Signal;
use rlimit::Resource;
use windrose_policy::{Footprint, Rejection, Runtime};

use crate::compiled::MAX_CODE_BYTES;
use crate::protocol::{CHILD_VARIABLE, Job, Output, Reply, Request};
use crate::thread_cpu_time;

const BACKGROUND_NICENESS: i32 = 10;
/// The CPU time that creating an instance may take. Each worker needs two.
const MAX_START_TIME: Duration = Duration::from_millis(250);

/// The C library calls this before `main`. Any program that links this crate, a test as well as the
/// server, can therefore be its own child.
#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = run_if_child;

extern "C" fn run_if_child() {
    if std::env::var_os(CHILD_VARIABLE).is_some() {
        let has_replied = matches!(catch_unwind(serve), Ok(Ok(())));
        std::process::exit(i32::from(!has_replied));
    }
}

fn serve() -> io::Result<()> {
    let mut input = io::stdin().lock();
    let request: Request = rmp_serde::from_read(&mut input).map_err(io::Error::other)?;
    restrict(&request)?;
    let mut payload = vec![0; request.payload_bytes];
    input.read_exact(&mut payload)?;

    let runtime = Runtime::new(1)?;
    let result = match request.job {
        Job::Compile => compile(&runtime, &payload).map(|code| (Footprint::default(), code)),
        Job::Measure => measure(&runtime, &payload).map(|footprint| (footprint, Vec::new())),
    };
    let (reply, payload): (Reply, _) = match result {
        Ok((footprint, code)) => (Ok(Output { footprint, payload_bytes: code.len() }), code),
        Err(rejection) => (Err(rejection), Vec::new()),
    };

    let mut output = io::stdout().lock();
    rmp_serde::encode::write(&mut output, &reply).map_err(io::Error::other)?;
    output.write_all(&payload)?;
    output.flush()
}

fn restrict(Request { limits, is_background, .. }: &Request) -> io::Result<()> {
    // Unlike the address space, this leaves out what an instance only reserves.
    lower_limit(Resource::DATA, limits.memory_bytes)?;
    lower_limit(Resource::CPU, limits.cpu_seconds)?;
    lower_limit(Resource::CORE, 0)?;

    // The rest is not essential, and some containers forbid it.
    let _ = fs::write("/proc/self/oom_score_adj", "1000");
    let _ = prctl::set_name(c"policy-compiler");
    let _ = prctl::set_dumpable(false);
    // A huge page would count as 2 MiB of whatever was allocated last.
    let _ = prctl::set_thp_disable(true);
    for set in [CapSet::Ambient, CapSet::Effective, CapSet::Permitted] {
        let _ = caps::clear(None, set);
    }
    let _ = prctl::set_pdeathsig(Signal::SIGKILL);
    if *is_background {
        // SAFETY: the call takes no pointer.
        unsafe { libc::nice(BACKGROUND_NICENESS) };
    }
    Ok(())
}

fn lower_limit(resource: Resource, limit: u64) -> io::Result<()> {
    let (soft, hard) = resource.get()?;
    resource.set(soft.min(limit), hard)
}

fn compile(runtime: &Runtime, wasm: &[u8]) -> Result<Vec<u8>, Rejection> {
    let code = runtime.precompile(wasm)?;
    if code.len() > MAX_CODE_BYTES {
        return Err(Rejection::Limit(format!(
            "it compiles to {} MiB of code and data, and the limit is {} MiB",
            code.len().div_ceil(1 << 20),
            MAX_CODE_BYTES >> 20
        )));
    }
    Ok(code)
}

/// Loads machine code as the server will. Measuring it covers all that an instance is made of, and
/// not only the memories and tables that the runtime asks permission for.
fn measure(runtime: &Runtime, code: &[u8]) -> Result<Footprint, Rejection> {
    let at_start = anonymous_memory()?;
    // SAFETY: our parent sends what `compile` has returned in the child before us.
    let code = unsafe { runtime.deserialize(code) }?;
    // The first instance also pays for what all share.
    let _first = code.instantiate()?;
    let with_one = anonymous_memory()?;

    let started = thread_cpu_time();
    let _second = code.instantiate()?;
    if thread_cpu_time().saturating_sub(started) > MAX_START_TIME {
        return Err(Rejection::Limit(format!(
            "creating an instance of it takes more than the limit of {} ms",
            MAX_START_TIME.as_millis()
        )));
    }

    let instance = anonymous_memory()?.saturating_sub(with_one);
    Ok(Footprint { shared: with_one.saturating_sub(at_start + instance), instance })
}

/// Returns the bytes of this process that no file backs. The counters in `status` are estimates, so
/// this has the kernel walk the page tables.
fn anonymous_memory() -> Result<u64, Rejection> {
    let mappings = fs::read_to_string("/proc/self/smaps").map_err(|error| {
        Rejection::Unavailable(format!("the compiler cannot read /proc/self/smaps: {error}"))
    })?;
    let kibibytes = |line: &str| {
        line.strip_prefix("Anonymous:")?.trim().strip_suffix(" kB")?.parse::<u64>().ok()
    };
    Ok(mappings.lines().filter_map(kibibytes).sum::<u64>() << 10)
}
