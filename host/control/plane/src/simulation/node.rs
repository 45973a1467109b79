//! One simulated name server: its files, and its process while that runs.

use std::collections::HashSet;
use std::fs;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;
use tokio::time::Instant;
use windrose_api::{ControlError, Done};
use windrose_config::Config;
use windrose_events::EventLog;
use windrose_publisher::Deployment;
use windrose_rollouts::ModuleCache;
use windrose_source::Problems;

use super::broker::{Link, NamedNode};
use super::machine::FakeMachine;
use super::rules::Acknowledged;
use crate::ControlPlane;
use crate::subsystems::{Substitutes, Subsystems};

/// Every node checks this service's endpoints.
pub const WWW: &str = "www.example.com";
/// In a fleet, only the first node checks this service's endpoints.
pub const FAR: &str = "far.example.com";
pub const SITE: &str = "a";
pub const WWW_ENDPOINTS: [[u8; 4]; 4] =
    [[192, 0, 2, 1], [192, 0, 2, 2], [192, 0, 2, 3], [192, 0, 2, 4]];
pub const FAR_ENDPOINTS: [[u8; 4]; 2] = [[198, 51, 100, 1], [198, 51, 100, 2]];

const SECRET: &str = "0123456789abcdef0123456789abcdef";
const ZONE: &str = "$TTL 60\n@ SOA ns hostmaster 1 7200 900 1209600 60\n@ NS ns\nns A 192.0.2.53\n";
/// It is small, so that checks also wait for each other.
const PROBE_SOCKETS: usize = 4;

/// The parts that are slow to make and that no rule concerns, which all runs share.
#[derive(Clone)]
pub struct SharedParts {
    modules: Arc<ModuleCache>,
    events: Arc<EventLog>,
}

impl SharedParts {
    pub fn new() -> Self {
        let modules = Arc::new(ModuleCache::new(1).unwrap());
        Self { modules, events: Arc::new(EventLog::start(1).unwrap()) }
    }
}

/// What varies in a node's configuration.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings {
    /// How many of [`WWW_ENDPOINTS`] there are.
    pub endpoints: usize,
    pub is_signed: bool,
    /// The checks' `rise` and `fall`.
    pub threshold: u32,
}

pub struct Node {
    pub name: &'static str,
    pub is_in_fleet: bool,
    pub machine: Rc<FakeMachine>,
    pub acknowledged: Acknowledged,
    pub is_partitioned: bool,
    /// Whether it has had no sockets at some time since all faults were last mended.
    pub has_lacked_sockets: bool,
    pub process: Option<Process>,
    directory: TempDir,
    shared: SharedParts,
}

pub struct Process {
    pub plane: ControlPlane,
    pub link: Link,
    pub started: Instant,
    /// The endpoints whose health it has known.
    pub measured: HashSet<IpAddr>,
    /// A reload that is under way, with the settings that it would put in force.
    pub reload: Option<(JoinHandle<Result<Done, ControlError>>, Settings)>,
    /// For how long it has been paused, if it is.
    pub paused_for: Option<Duration>,
    runtime: Runtime,
}

impl Node {
    pub fn new(
        name: &'static str,
        is_in_fleet: bool,
        machine: Rc<FakeMachine>,
        settings: Settings,
        shared: &SharedParts,
    ) -> Self {
        // In memory, syncing costs nothing.
        let directory = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        fs::write(directory.path().join("zone"), ZONE).unwrap();
        Self {
            name,
            is_in_fleet,
            machine,
            acknowledged: Acknowledged::new(settings),
            is_partitioned: false,
            has_lacked_sockets: false,
            process: None,
            directory,
            shared: shared.clone(),
        }
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }

    pub fn config_path(&self) -> PathBuf {
        self.path().join("windrose.toml")
    }

    pub fn write_config(&self, Settings { endpoints, is_signed, threshold }: Settings) {
        let name = self.name;
        let list = |addresses: &[[u8; 4]], keys| {
            let entry = |&address| format!("{{ address = '{}'{keys} }}", IpAddr::from(address));
            addresses.iter().map(entry).collect::<Vec<_>>().join(", ")
        };
        let www = list(&WWW_ENDPOINTS[..endpoints], "");
        let far = list(&FAR_ENDPOINTS, ", site = 'a'");
        let check = format!(
            "type = 'tcp'\nport = 80\ninterval = '1s'\nrise = {threshold}\nfall = {threshold}"
        );
        let fleet = format!("[fleet]\nnats = '127.0.0.1:1'\nnode = '{name}'\nsecret = '{SECRET}'");
        let fleet = if self.is_in_fleet { &fleet } else { "" };

        let text = format!(
            "[server]\nlisten = '127.0.0.1'\nthreads = 1\nsite = '{name}'\n{fleet}
            [log.audit]\nfile = '/dev/null'
            [site.a]\n[site.b]\n[site.c]
            [[zone]]\nname = 'example.com'\nfile = 'zone'\ndnssec = {is_signed}
            [check.all]\n{check}
            [check.near]\n{check}\nfrom = '{SITE}'
            [[service]]\nname = '{WWW}'\ncheck = 'all'\nall_down = 'servfail'\nendpoints = [{www}]
            [[service]]\nname = '{FAR}'\ncheck = 'near'\nall_down = 'servfail'\nendpoints = [{far}]"
        );
        fs::write(self.config_path(), text).unwrap();
    }

    /// Starts the process with the last configuration that was acknowledged.
    pub fn start(&mut self) {
        self.write_config(self.acknowledged.settings);
        let path = self.config_path();
        let mut problems = Problems::default();
        let config = Config::load(&path, &mut problems).filter(|_| problems.errors == 0);
        let config = config.unwrap_or_else(|| panic!("{problems}"));

        let substitutes = Substitutes {
            modules: Some(Arc::clone(&self.shared.modules)),
            events: Some(Arc::clone(&self.shared.events)),
            replication: self.is_in_fleet.then(|| Arc::new(NamedNode(self.name)) as _),
        };
        let runtime =
            Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let _machine = windrose_simulated::enter(Rc::clone(&self.machine) as _);
        let (plane, link, started) = runtime.block_on(async {
            let started = Instant::now();
            let opened = ControlPlane::open_with(&path, &config, PROBE_SOCKETS, None, substitutes);
            let mut plane = opened.await.expect("rule 2: the server starts");
            let link = Link::new(&plane.subsystems, self.is_in_fleet);
            plane.start(config, problems).await.expect("rule 2: the server starts");
            assert!(started.elapsed() < Duration::from_millis(500), "rule 2: the start has waited");
            (plane, link, started)
        });
        self.process = Some(Process {
            plane,
            link,
            started,
            measured: HashSet::new(),
            reload: None,
            paused_for: None,
            runtime,
        });
    }

    /// Ends the process without any warning.
    pub fn crash(&mut self) {
        self.process = None;
        self.machine.lose_unsynced_renames();
    }

    /// Ends the process as SIGTERM does.
    pub fn stop(&mut self) {
        let Some(Process { plane, runtime, .. }) = self.process.take() else { return };
        let _machine = windrose_simulated::enter(Rc::clone(&self.machine) as _);
        runtime.block_on(plane.save_state());
    }

    /// Returns the process, unless it has ended or is paused.
    pub fn running(&mut self) -> Option<&mut Process> {
        self.process.as_mut().filter(|process| process.paused_for.is_none())
    }

    /// Runs `work` in the process, which must be running. Its other tasks run meanwhile.
    pub fn run<T>(&mut self, work: impl AsyncFnOnce(&Subsystems, &mut Link) -> T) -> T {
        let _machine = windrose_simulated::enter(Rc::clone(&self.machine) as _);
        let Process { plane, link, runtime, .. } = self.running().unwrap();
        runtime.block_on(work(&plane.subsystems, link))
    }

    /// Lets time pass for the process.
    pub fn pass(&mut self, time: Duration) {
        self.machine.unix_ms.update(|ms| ms + time.as_millis() as u64);
        match self.process.as_mut().map(|process| &mut process.paused_for) {
            Some(Some(paused_for)) => *paused_for += time,
            Some(None) => self.run(async |_, _| tokio::time::sleep(time).await),
            None => {}
        }
    }

    /// Ends a pause. The process finds that all its timers have passed at once.
    pub fn resume(&mut self) {
        if let Some(paused_for) = self.process.as_mut().and_then(|found| found.paused_for.take()) {
            self.run(async |_, _| tokio::time::advance(paused_for).await);
        }
    }

    pub fn deployment(&self) -> Option<Arc<Deployment>> {
        self.process.as_ref()?.plane.subsystems.publisher.deployment().ok()
    }
}
