//! Runs a child process, and measures the resources that it uses.

use std::fs::{self, DirEntry, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::wait_until;

/// How long a process has to exit after SIGTERM, before it is killed.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(10);
/// The unit of the CPU times in `/proc/PID/stat`.
const CLOCK_TICK_MS: u64 = 10;

/// A child process that is stopped when it is dropped. If the test is panicking by then, the
/// process's log is printed.
pub struct Process {
    child: Child,
    log_path: PathBuf,
}

impl Process {
    /// Starts a command, with its stdout and stderr redirected to the file `log`.
    pub fn spawn(command: &mut Command, log: &Path) -> Self {
        let file = File::create(log).unwrap();
        command.stdin(Stdio::null()).stdout(file.try_clone().unwrap()).stderr(file);

        let child =
            command.spawn().unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
        Self { child, log_path: log.into() }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Returns what the process has written to stdout and stderr so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log_path).unwrap_or_default()).into()
    }

    /// Sends a signal, unless the process has exited.
    pub fn signal(&mut self, signal: Signal) {
        if self.is_running() {
            kill(Pid::from_raw(self.id() as i32), signal).unwrap();
        }
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Waits for the process to exit, and panics if that takes too long.
    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the process exits", || !self.is_running());
        self.child.wait().unwrap()
    }

    /// Returns the ids of the process and of all its descendants.
    pub fn process_tree(&self) -> Vec<u32> {
        let mut ids = vec![self.id()];
        let mut visited = 0;
        while let Some(&id) = ids.get(visited) {
            for children in read_per_thread(id, "children") {
                ids.extend(children.split_whitespace().filter_map(|id| id.parse::<u32>().ok()));
            }
            visited += 1;
        }
        ids
    }

    /// Returns the proportional set size (PSS) of the process and its descendants, in MB. Pages
    /// that they share count once.
    pub fn memory(&self) -> f64 {
        self.process_tree().into_iter().map(|id| megabytes(id, "smaps_rollup", "Pss:")).sum()
    }

    /// Returns the size of the resident heap and stacks, in MB. Unlike [`Self::memory`], this does
    /// not change when other processes map or unmap the same files.
    pub fn anonymous_memory(&self) -> f64 {
        anonymous_memory_of(self.id())
    }

    /// Returns the highest peak resident set size among the process and its descendants, in MB.
    pub fn peak_memory(&self) -> f64 {
        self.process_tree()
            .into_iter()
            .map(|id| megabytes(id, "status", "VmHWM:"))
            .fold(0.0, f64::max)
    }

    /// Returns the CPU time used by the running threads of the process and its descendants.
    pub fn cpu_time(&self) -> Duration {
        let nanoseconds = self
            .process_tree()
            .into_iter()
            .flat_map(|id| read_per_thread(id, "schedstat"))
            .filter_map(|stats| stats.split(' ').next()?.parse::<u64>().ok())
            .sum();
        Duration::from_nanos(nanoseconds)
    }

    /// Returns the CPU time used by the process, except by its thread called `name`. Threads that
    /// have exited are included, and descendants are not.
    pub fn cpu_time_excluding_thread(&self, name: &str) -> Duration {
        let excluded: u64 = read_per_thread(self.id(), "stat")
            .filter(|stat| stat.contains(&format!("({name})")))
            .map(|stat| cpu_ticks(&stat))
            .sum();
        let total = cpu_ticks(&fs::read_to_string(format!("/proc/{}/stat", self.id())).unwrap());

        Duration::from_millis(CLOCK_TICK_MS * total.saturating_sub(excluded))
    }

    /// Returns the number of the process's file descriptors that are sockets.
    pub fn open_sockets(&self) -> usize {
        let is_socket = |descriptor: &DirEntry| {
            let target = descriptor.path().read_link();
            target.is_ok_and(|target| target.to_string_lossy().starts_with("socket:"))
        };
        fs::read_dir(format!("/proc/{}/fd", self.id())).unwrap().flatten().filter(is_socket).count()
    }

    /// Returns the number of the process's file descriptors.
    pub fn open_files(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.id())).unwrap().count()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // SIGTERM gives a server the chance to stop its own children.
        self.signal(Signal::SIGTERM);
        let signalled = Instant::now();
        while self.is_running() && signalled.elapsed() < SHUTDOWN_GRACE {
            std::thread::sleep(Duration::from_millis(5));
        }

        let _ = self.child.kill();
        let _ = self.child.wait();

        if std::thread::panicking() {
            eprintln!("--- {}\n{}", self.log_path.display(), self.log());
        }
    }
}

pub(crate) fn anonymous_memory_of(id: u32) -> f64 {
    megabytes(id, "smaps_rollup", "Anonymous:")
}

/// Reads the size after `key` in `/proc/ID/FILE`. It is 0 if the process has exited.
fn megabytes(id: u32, file: &str, key: &str) -> f64 {
    let text = fs::read_to_string(format!("/proc/{id}/{file}")).unwrap_or_default();
    let value = text.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().next());
    value.map_or(0.0, |kibibytes| kibibytes.parse::<f64>().unwrap() * 1024.0 / 1e6)
}

/// Reads `/proc/ID/task/*/FILE`, skipping threads that exit in the meantime.
fn read_per_thread(id: u32, file: &str) -> impl Iterator<Item = String> {
    let threads = fs::read_dir(format!("/proc/{id}/task")).into_iter().flatten().flatten();
    threads.filter_map(move |thread| fs::read_to_string(thread.path().join(file)).ok())
}

/// Returns the sum of the `utime` and `stime` fields of a `stat` file.
fn cpu_ticks(stat: &str) -> u64 {
    let after_name = stat.rsplit(") ").next().unwrap();
    after_name.split(' ').skip(11).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum()
}
