//! The arguments of `windrose policy`.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand};

#[derive(Subcommand)]
pub enum PolicyCommand {
    /// Create a Rust project with a working policy, a test and a scenario
    New {
        /// The directory, whose name becomes the policy's
        name: PathBuf,
        /// Create a TTL policy instead of a selection policy
        #[arg(long)]
        ttl: bool,
    },
    /// Build a policy's Cargo project into a component
    Build {
        /// The directory that contains its Cargo.toml
        #[arg(default_value = ".")]
        directory: PathBuf,
        /// Where to write it [default: DIRECTORY/NAME.wasm]
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Run a policy against scenario files, and show its distribution and cost
    Test {
        /// A project's directory, which is built first; a .wasm file; or a bundled policy's name
        #[arg(default_value = ".")]
        policy: String,
        /// Scenario files, or directories of them [default: `scenarios` next to the policy]
        scenarios: Vec<PathBuf>,
    },
    /// List the bundled policies, what each service runs, and the history of changes
    List {
        /// Show this service only, with all its history
        service: Option<String>,
    },
    /// Swap a service's policy in the running server, or put one on trial
    Load(LoadArguments),
    /// Make a trial's candidate the live policy
    Promote(SwitchArguments),
    /// End a trial, or else restore the previous version
    Rollback(SwitchArguments),
}

#[derive(Args, Default)]
pub struct LoadArguments {
    /// The service's name
    pub service: String,
    /// A bundled policy's name, a .wasm file, or with --ttl a duration
    pub policy: String,
    /// Load it as the TTL policy instead of the selection policy
    #[arg(long)]
    pub ttl: bool,
    /// A parameter; V is read as TOML, or else as text
    #[arg(long = "param", value_name = "K=V", value_parser = parse_key_value)]
    pub parameters: Vec<(String, serde_json::Value)>,
    /// Run it alongside the live policy and compare them, without changing any answer
    #[arg(long, group = "trial")]
    pub shadow: bool,
    /// Let it answer this percentage of client groups
    #[arg(long, group = "trial", value_name = "PERCENT", value_parser = parse_percent)]
    pub canary: Option<f64>,
    /// Roll the candidate back after this many faults [default: 3]
    #[arg(long, requires = "trial", value_name = "N")]
    pub max_faults: Option<u32>,
    #[command(flatten)]
    pub rollout: RolloutArguments,
}

#[derive(Args)]
pub struct SwitchArguments {
    /// The service's name
    pub service: String,
    /// Act on the selection policy [default: the one on trial, or else the one changed last]
    #[arg(long, conflicts_with = "ttl")]
    pub select: bool,
    /// Act on the TTL policy
    #[arg(long)]
    pub ttl: bool,
    #[command(flatten)]
    pub rollout: RolloutArguments,
}

#[derive(Args, Default)]
pub struct RolloutArguments {
    /// In a fleet, change one node at a time, and revert them all at the first fault
    #[arg(long)]
    rolling: bool,
    /// How long each node is watched before the next [default: 5s]
    #[arg(long, requires = "rolling", value_name = "DURATION", value_parser = parse_duration)]
    soak: Option<Duration>,
}

impl RolloutArguments {
    /// Returns how long each node is watched, or `None` if all nodes change at once.
    pub fn soak_seconds(&self) -> Option<f64> {
        self.rolling.then(|| self.soak.map_or(5.0, |soak| soak.as_secs_f64()))
    }
}

fn parse_duration(text: &str) -> Result<Duration, &'static str> {
    windrose_model::parse_duration(text).ok_or("write a duration, such as 30s")
}

fn parse_key_value(text: &str) -> Result<(String, serde_json::Value), &'static str> {
    let (key, value) = text
        .split_once('=')
        .filter(|(key, _)| !key.trim().is_empty())
        .ok_or("write it as KEY=VALUE")?;
    Ok((key.trim().into(), windrose_config::parse_parameter(value.trim())))
}

/// Rejects infinity and NaN. JSON encodes them as null, which would load the policy with no trial.
fn parse_percent(text: &str) -> Result<f64, &'static str> {
    let number = text.trim_end_matches('%').parse().ok().filter(|number: &f64| number.is_finite());
    number.ok_or("write a percentage, such as 10 or 0.5")
}
