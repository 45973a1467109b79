//! `windrose serve`

use std::collections::HashMap;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use tokio::signal::unix::{Signal, SignalKind, signal};
use windrose_control::{Control, Refusal, admin, join_fleet, listen_for_agents, load_config};
use windrose_process::{Estate, Predecessor, Rights, become_user, tell_supervisor};
use windrose_server::{Cores, Leaving, Options, Sockets};
use windrose_source::Problems;

use crate::check;
use crate::output::Reported;

/// The most checks under way at once. With a time-out of 2 s that is 2,000 a second even if no
/// endpoint answers.
pub const PROBE_SOCKETS: u64 = 4096;
const WATCH_CORES_EVERY: Duration = Duration::from_millis(500);

pub struct Server {
    pub admin: SocketAddr,
    control: Arc<Control>,
    cores: Cores,
    /// Copies of the cores', for an upgrade.
    sockets: Vec<(String, OwnedFd)>,
}

/// SIGTERM and SIGINT.
pub struct StopSignals([Signal; 2]);

pub async fn run(config: &Path, takes_over: bool) -> Result<()> {
    // Until a handler is in place, these signals would kill a server that is still starting.
    let (mut stop, mut hangups) = (StopSignals::new()?, signal(SignalKind::hangup())?);
    let mut predecessor = takes_over.then(Predecessor::meet).transpose()?;
    let start = async {
        // The sockets count as open files too.
        open_files();
        Server::start(config, predecessor.as_mut().map(Predecessor::inherit).transpose()?).await
    };
    let started = tokio::select! { started = start => started, () = stop.wait() => return Ok(()) };
    let mut server = match (started, predecessor) {
        (Ok(server), Some(predecessor)) => {
            predecessor.relieve(env!("CARGO_PKG_VERSION")).map(|()| server)?
        }
        (Ok(server), None) => {
            notify("READY=1");
            server
        }
        (Err(error), predecessor) => {
            predecessor.into_iter().for_each(|it| it.disappoint(&in_full(&error)));
            return Err(error);
        }
    };
    server.control.allow_upgrades(std::mem::take(&mut server.sockets));
    let control = Arc::clone(&server.control);
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            control.reload_on_signal().await;
        }
    });
    server.serve_until(stop.wait()).await
}

fn in_full(error: &anyhow::Error) -> String {
    match error.downcast_ref::<Reported>().and_then(|it| it.0.problems.as_ref()) {
        Some(problems) => format!("{error}\n{problems}"),
        None => format!("{error:#}"),
    }
}

fn notify(notice: &str) {
    if let Err(error) = tell_supervisor(notice) {
        tracing::warn!("cannot tell the service manager {notice}: {error}");
    }
}

/// Raises the limit as far as it goes, and returns it.
pub fn open_files() -> u64 {
    rlimit::increase_nofile_limit(1 << 20).unwrap_or(1024)
}

impl Server {
    /// Returns once queries are being answered.
    pub async fn start(path: &Path, estate: Option<Estate>) -> Result<Self> {
        let mut problems = Problems::default();
        let Some(config) = load_config(path, &mut problems).filter(|_| problems.errors == 0) else {
            // Report the zones' problems in the same run.
            let (_, all) = windrose_control::check(path)?;
            return Err(check::failed(if all.errors > 0 { all } else { problems }));
        };
        let settings = config.model.settings.server.clone();
        // Checks and TCP clients get a share of the file descriptors each, so neither starves.
        let files = open_files();
        let tcp_connections = settings.tcp_connections.min(files as usize / 2);
        if tcp_connections < settings.tcp_connections {
            tracing::warn!(
                "only {tcp_connections} TCP connections fit the limit of {files} open files; raise it"
            );
        }

        let none = HashMap::new();
        let inherited = estate.as_ref().map_or(&none, |it| &it.files);
        let sockets = Sockets::take_or_bind(&settings.listen, settings.threads, inherited)?;
        let copies = sockets.labelled()?;
        if let Some(user) = &settings.user {
            let rights = Rights {
                raw_sockets: config.model.settings.needs_raw_sockets(),
                low_ports: config.model.settings.needs_low_ports(),
            };
            become_user(user, &settings.state_dir, rights)?;
        }
        let control = Control::new(path, &config, PROBE_SOCKETS.min(files / 4) as usize, estate)?;
        join_fleet(&control, &config).await?;
        listen_for_agents(&control, &config).await?;
        let admin = admin::start(&control).await?;
        let summary =
            control.start(config, problems).await.inspect_err(|_| control.close()).map_err(
                |refusal| match refusal {
                    Refusal::Files(problems) => check::failed(problems),
                    refusal => refusal.into(),
                },
            )?;
        let options = Options {
            io: settings.io,
            tcp_connections,
            tcp_idle_timeout: settings.tcp_idle_timeout,
        };
        let cores = Cores::start(sockets, &control.board, options, |core| {
            (control.responder(core), control.tap())
        })?;
        control.set_ready(cores.io());

        let listen: Vec<_> = settings.listen.iter().map(SocketAddr::to_string).collect();
        tracing::info!(listen = %listen.join(","), %admin, threads = settings.threads, io = %cores.io(), "serving {summary}");
        Ok(Self { admin, control, cores, sockets: copies })
    }

    /// Then finishes the queries in flight.
    pub async fn serve_until(self, stop: impl Future<Output = ()>) -> Result<()> {
        let failure = async {
            while !self.cores.has_failed() {
                tokio::time::sleep(WATCH_CORES_EVERY).await;
            }
        };
        let (failed, leaving) = tokio::select! {
            () = stop => (false, Leaving::ForGood),
            () = failure => (true, Leaving::ForGood),
            () = self.control.relieved() => (false, Leaving::Relieved),
        };
        if leaving == Leaving::ForGood {
            notify("STOPPING=1");
        }
        tracing::info!("stopping");
        self.control.close();
        tokio::task::spawn_blocking(move || self.cores.stop(leaving)).await??;
        self.control.finish().await;
        if failed {
            bail!("a core ended unasked");
        }
        Ok(())
    }
}

impl StopSignals {
    pub fn new() -> Result<Self> {
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    pub async fn wait(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    }
}
