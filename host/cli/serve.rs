//! `windrose serve`

use std::collections::HashMap;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::Mutex;
use windrose_api::ControlError;
use windrose_changes::ChangeEngine;
use windrose_config::Config;
use windrose_control::ControlPlane;
use windrose_process::{
    InheritedState, OldProcess, RetainedCapabilities, drop_privileges, notify_systemd,
    survive_file_size_limit,
};
use windrose_server::{Sockets, StopMode, WorkerOptions, Workers};
use windrose_source::Problems;
use windrose_supervisor::Heartbeat;

use crate::check;
use crate::output::DetailedError;

/// The most checks under way at once. With a timeout of 2 s that is 2,000 a second, even if no
/// endpoint answers.
pub const PROBE_SOCKETS: u64 = 4096;
const WORKER_POLL_INTERVAL: Duration = Duration::from_millis(500);

/// A running name server.
pub struct Server {
    pub admin: SocketAddr,
    control: ControlPlane,
    workers: Workers,
    /// Copies of the workers' sockets, for an upgrade.
    sockets: Vec<(String, OwnedFd)>,
}

/// SIGTERM and SIGINT.
pub struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
}

/// Reloads at each SIGHUP.
struct ReloadSignal {
    hangups: Mutex<Signal>,
    changes: Arc<ChangeEngine>,
}

/// Serves until a signal or an upgrade ends it. `takes_over` is set in the new process of an upgrade.
pub async fn run(config: &Path, takes_over: bool) -> Result<()> {
    // Until a handler is in place, these signals would kill a server that is still starting.
    let mut stop = StopSignals::new()?;
    let hangups = Mutex::new(signal(SignalKind::hangup())?);
    survive_file_size_limit()?;

    let mut predecessor = takes_over.then(OldProcess::connect).transpose()?;
    let start = async {
        // The inherited sockets count as open files too.
        open_files();
        Server::start(config, predecessor.as_mut().map(OldProcess::inherit).transpose()?).await
    };
    let started = tokio::select! {
        started = start => started,
        () = stop.wait() => return Ok(()),
    };

    match (&started, predecessor) {
        (Ok(_), Some(predecessor)) => predecessor.report_ready(env!("CARGO_PKG_VERSION"))?,
        (Ok(_), None) => notify_service_manager("READY=1"),
        (Err(error), Some(predecessor)) => predecessor.report_failure(&with_problems(error)),
        (Err(_), None) => {}
    }
    let mut server = started?;
    server.control.allow_upgrades(std::mem::take(&mut server.sockets));

    let reloads = Arc::new(ReloadSignal { hangups, changes: Arc::clone(server.control.changes()) });
    server.control.supervisor().spawn("sighup", &reloads, ReloadSignal::run);
    server.serve_until(stop.wait()).await
}

/// Raises the limit on open files as far as it goes, and returns it.
pub fn open_files() -> u64 {
    rlimit::increase_nofile_limit(1 << 20).unwrap_or(1024)
}

impl Server {
    /// Returns once queries are being answered.
    pub async fn start(path: &Path, inherited: Option<InheritedState>) -> Result<Self> {
        let (config, problems) = load_config(path)?;
        let settings = Arc::clone(&config.model.settings);
        let server = &settings.server;

        // Checks and TCP clients each get a share of the file descriptors, so that neither starves.
        let file_limit = open_files();
        let probe_sockets = PROBE_SOCKETS.min(file_limit / 4) as usize;
        let tcp_connections = server.tcp_connections.min(file_limit as usize / 2);
        if tcp_connections < server.tcp_connections {
            tracing::warn!(
                "only {tcp_connections} TCP connections fit the limit of {file_limit} open files; raise it"
            );
        }

        let no_files = HashMap::new();
        let inherited_files = inherited.as_ref().map_or(&no_files, |inherited| &inherited.files);
        let sockets = Sockets::inherit_or_bind(&server.listen, server.threads, inherited_files)?;
        let socket_copies = sockets.export()?;
        if let Some(user) = &server.user {
            let capabilities = RetainedCapabilities {
                raw_sockets: settings.needs_raw_sockets(),
                low_ports: settings.needs_low_ports(),
            };
            drop_privileges(user, &server.state_dir, capabilities)?;
        }

        let mut control = ControlPlane::open(path, &config, probe_sockets, inherited).await?;
        let admin = control.start_admin().await?;
        let summary = control.start(config, problems).await.map_err(|error| {
            control.begin_shutdown();
            match error {
                ControlError::Files(problems) => check::problems_error(problems),
                error => error.into(),
            }
        })?;

        let options = WorkerOptions {
            io: server.io,
            tcp_connections,
            tcp_idle_timeout: server.tcp_idle_timeout,
        };
        let workers = Workers::start(sockets, control.shared(), options, |worker| {
            (control.responder(worker), control.log_tap())
        })?;
        control.changes().first_results().await;
        control.lifecycle().set_ready(workers.io_backend());

        let listen: Vec<_> = server.listen.iter().map(SocketAddr::to_string).collect();
        tracing::info!(
            listen = %listen.join(","),
            %admin,
            threads = server.threads,
            io = %workers.io_backend(),
            "serving {summary}"
        );
        Ok(Self { admin, control, workers, sockets: socket_copies })
    }

    /// Serves until `stop`, an upgrade or a fatal failure, and then finishes the queries in flight.
    pub async fn serve_until(self, stop: impl Future<Output = ()>) -> Result<()> {
        let Self { control, workers, .. } = self;
        let worker_failure = async {
            while !workers.has_failed() {
                tokio::time::sleep(WORKER_POLL_INTERVAL).await;
            }
        };
        let (shutdown, task_error) = tokio::select! {
            () = stop => (StopMode::Shutdown, None),
            () = worker_failure => (StopMode::Shutdown, None),
            error = control.supervisor().fatal_error() => (StopMode::Shutdown, Some(anyhow!("{error}"))),
            () = control.lifecycle().replaced() => (StopMode::Handoff, None),
        };

        if shutdown == StopMode::Shutdown {
            notify_service_manager("STOPPING=1");
        }
        tracing::info!("stopping");
        control.begin_shutdown();
        let stopped = tokio::task::spawn_blocking(move || workers.stop(shutdown)).await?;

        // Saving may need what the failed task holds, and must not keep the process from ending.
        if let Some(error) = task_error {
            return Err(error);
        }
        control.finish().await;
        Ok(stopped?)
    }
}

impl StopSignals {
    pub fn new() -> Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    pub async fn wait(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}

impl ReloadSignal {
    async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        let mut hangups = self.hangups.lock().await;
        while heartbeat.wait(hangups.recv()).await.is_some() {
            heartbeat.wait(self.changes.reload_on_signal()).await;
        }
    }
}

/// Returns the configuration to start with, and its warnings.
fn load_config(path: &Path) -> Result<(Config, Problems)> {
    let mut problems = Problems::default();
    if let Some(config) =
        windrose_fleet::load_config(path, &mut problems).filter(|_| problems.errors == 0)
    {
        return Ok((config, problems));
    }

    // The problems of the zones are reported in the same run.
    let (_, all) = windrose_changes::check(path)?;
    Err(check::problems_error(if all.errors > 0 { all } else { problems }))
}

/// Writes an error with the problems in the files that have caused it.
fn with_problems(error: &anyhow::Error) -> String {
    match error.downcast_ref::<DetailedError>().and_then(|reported| reported.0.problems.as_ref()) {
        Some(problems) => format!("{error}\n{problems}"),
        None => format!("{error:#}"),
    }
}

fn notify_service_manager(notice: &str) {
    if let Err(error) = notify_systemd(notice) {
        tracing::warn!(%notice, %error, "cannot notify the service manager");
    }
}
