//! `windrose agent` and `windrose key`

use std::path::Path;

use anyhow::Result;
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;
use windrose_config::state_dir_of;
use windrose_link::Identity;
use windrose_model::AgentConfig;
use windrose_source::Problems;

use crate::output::Output;
use crate::serve::{PROBE_SOCKETS, StopSignals, open_files};
use crate::{check, logging};

pub async fn run(path: &Path, log_level: Level) -> Result<()> {
    // Whoever reloads a name server on this machine by name must not kill its agent.
    let (mut stop, _hangups) = (StopSignals::new()?, signal(SignalKind::hangup())?);
    let (_log, config) = (logging::start(log_level), load(path)?);
    let identity = Identity::open(&config.state_dir)?;
    windrose_agent::start(&config, &identity, PROBE_SOCKETS.min(open_files() / 4) as usize).await?;
    tracing::info!(key = %identity.public, "the agent has started");
    stop.wait().await;
    Ok(())
}

pub fn check(path: &Path, output: Output) -> Result<()> {
    let AgentConfig { servers, logs, .. } = load(path)?;
    let (servers, logs) = (servers.len(), logs.len());
    output.report(&json!({ "servers": servers, "logs": logs }), || {
        format!("ok: an agent's file, with name servers: {servers}, logs: {logs}")
    })
}

/// Each end needs the other's key before its own file is whole, so this takes any file, or none.
pub fn print_key(path: &Path, output: Output) -> Result<()> {
    let key = Identity::open(&state_dir_of(path))?.public.to_string();
    output.report(&json!({ "key": key }), || key.clone())
}

fn load(path: &Path) -> Result<AgentConfig> {
    let mut problems = Problems::default();
    windrose_config::load_agent_config(path, &mut problems).ok_or_else(|| check::failed(problems))
}
