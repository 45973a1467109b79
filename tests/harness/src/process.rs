//! A child process that does not outlive its owner.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::wait_until;

pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Both of its outputs go to the file `log`.
    pub fn spawn(command: &mut Command, log: &Path) -> Self {
        let file = File::create(log).unwrap();
        let child =
            command.stdin(Stdio::null()).stdout(file.try_clone().unwrap()).stderr(file).spawn();
        let child = child.unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
        Self { child, log: log.into() }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into()
    }

    pub fn signal(&mut self, signal: Signal) {
        if self.is_running() {
            kill(Pid::from_raw(self.id() as i32), signal).unwrap();
        }
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the process ends", || !self.is_running());
        self.child.wait().unwrap()
    }

    /// Its own id and those of its descendants.
    pub fn process_tree(&self) -> Vec<u32> {
        let mut family = vec![self.id()];
        let mut visited = 0;
        while let Some(&id) = family.get(visited) {
            let threads = fs::read_dir(format!("/proc/{id}/task")).into_iter().flatten().flatten();
            for children in
                threads.filter_map(|it| fs::read_to_string(it.path().join("children")).ok())
            {
                family.extend(children.split_whitespace().filter_map(|id| id.parse::<u32>().ok()));
            }
            visited += 1;
        }
        family
    }

    /// Memory in use by it and its descendants, with shared pages counted once, in MB.
    pub fn memory(&self) -> f64 {
        self.process_tree().into_iter().map(|id| megabytes(id, "smaps_rollup", "Pss:")).sum()
    }

    /// Its resident heap and stacks, in MB. Unlike [`Self::memory`], this does not change when
    /// other processes map or unmap the same files.
    pub fn anonymous_memory(&self) -> f64 {
        anonymous_memory_of(self.id())
    }

    /// The most memory that any one of them has had, in MB.
    pub fn peak_memory(&self) -> f64 {
        self.process_tree()
            .into_iter()
            .map(|id| megabytes(id, "status", "VmHWM:"))
            .fold(0.0, f64::max)
    }

    /// Processor time used by it and its descendants.
    pub fn cpu_time(&self) -> Duration {
        let threads =
            self.process_tree().into_iter().flat_map(|id| fs::read_dir(format!("/proc/{id}/task")));
        let stats = threads
            .flatten()
            .flatten()
            .filter_map(|it| fs::read_to_string(it.path().join("schedstat")).ok());
        Duration::from_nanos(stats.filter_map(|it| it.split(' ').next()?.parse::<u64>().ok()).sum())
    }

    /// The same for itself, with threads that have ended, less that of one thread.
    pub fn cpu_time_excluding_thread(&self, name: &str) -> Duration {
        let ticks = |stat: String| {
            let times = stat.rsplit(") ").next().unwrap().split(' ').skip(11).take(2);
            times.map(|it| it.parse::<u64>().unwrap()).sum::<u64>()
        };
        let stat = |folder: &Path| fs::read_to_string(folder.join("stat")).ok();
        let own = PathBuf::from(format!("/proc/{}", self.id()));
        let threads =
            fs::read_dir(own.join("task")).unwrap().flatten().filter_map(|it| stat(&it.path()));
        let left_out: u64 = threads.filter(|it| it.contains(&format!("({name})"))).map(ticks).sum();
        Duration::from_millis(10 * ticks(stat(&own).unwrap()).saturating_sub(left_out))
    }

    pub fn open_sockets(&self) -> usize {
        let files = fs::read_dir(format!("/proc/{}/fd", self.id())).unwrap().flatten();
        files
            .filter(|it| {
                it.path().read_link().is_ok_and(|it| it.to_string_lossy().starts_with("socket:"))
            })
            .count()
    }

    pub fn open_files(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.id())).unwrap().count()
    }
}

pub(crate) fn anonymous_memory_of(id: u32) -> f64 {
    megabytes(id, "smaps_rollup", "Anonymous:")
}

fn megabytes(id: u32, file: &str, key: &str) -> f64 {
    let text = fs::read_to_string(format!("/proc/{id}/{file}")).unwrap_or_default();
    let value = text.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().next());
    value.map_or(0.0, |kibibytes| kibibytes.parse::<f64>().unwrap() * 1024.0 / 1e6)
}

impl Drop for Process {
    fn drop(&mut self) {
        // SIGTERM lets a server end its own children.
        self.signal(Signal::SIGTERM);
        let asked = Instant::now();
        while self.is_running() && asked.elapsed() < Duration::from_secs(10) {
            std::thread::sleep(Duration::from_millis(5));
        }
        drop((self.child.kill(), self.child.wait()));
        if std::thread::panicking() {
            eprintln!("--- {}\n{}", self.log.display(), self.log());
        }
    }
}
