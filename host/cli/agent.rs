//! `windrose agent` and `windrose key`

use std::path::Path;

use anyhow::Result;
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};
use windrose_config::state_dir_of;
use windrose_link::Identity;
use windrose_model::AgentConfig;
use windrose_source::Problems;

use crate::check;
use crate::output::Output;
use crate::serve::{PROBE_SOCKETS, StopSignals, open_files};

/// Runs the agent until it receives SIGTERM or SIGINT.
pub async fn run(path: &Path) -> Result<()> {
    let mut stop = StopSignals::new()?;
    // SIGHUP is ignored, so that `pkill -HUP windrose` reloads a server without killing the agent.
    let _hangups = signal(SignalKind::hangup())?;

    let config = load(path)?;
    let identity = Identity::open(&config.state_dir)?;
    let sockets = PROBE_SOCKETS.min(open_files() / 4) as usize;
    windrose_agent::start(&config, &identity, sockets).await?;
    tracing::info!(key = %identity.public, "the agent has started");

    stop.wait().await;
    Ok(())
}

/// Validates an agent's configuration.
pub fn check(path: &Path, output: Output) -> Result<()> {
    let config = load(path)?;
    let servers = config.servers.len();
    let logs = config.logs.len();

    output.print(&json!({ "servers": servers, "logs": logs }), || {
        format!("ok: agent configuration, name servers: {servers}, logs: {logs}")
    })
}

/// Prints this machine's public key. The configuration may be invalid or missing, because neither
/// end can complete its own without the other's key.
pub fn print_key(path: &Path, output: Output) -> Result<()> {
    let key = Identity::open(&state_dir_of(path))?.public.to_string();
    output.print(&json!({ "key": key }), || key.clone())
}

fn load(path: &Path) -> Result<AgentConfig> {
    let mut problems = Problems::default();
    windrose_config::load_agent_config(path, &mut problems)
        .ok_or_else(|| check::problems_error(problems))
}
