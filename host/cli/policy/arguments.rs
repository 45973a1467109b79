//! The command line of `windrose policy`.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand};

#[derive(Subcommand)]
pub enum PolicyCommand {
    /// Make a folder with a working policy in Rust, a test and a scenario
    New {
        /// The folder, whose name becomes the policy's
        name: PathBuf,
        /// Make a TTL policy, not a selection policy
        #[arg(long)]
        ttl: bool,
    },
    /// Build a policy's Cargo project into a component
    Build {
        /// The folder that holds its Cargo.toml
        #[arg(default_value = ".")]
        folder: PathBuf,
        /// Where to write it [default: FOLDER/NAME.wasm]
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Run a policy against scenario files, and show its spread and cost
    Test {
        /// A project's folder, which is built first; a .wasm file; or a bundled policy's name
        #[arg(default_value = ".")]
        policy: String,
        /// Scenario files, or folders of them [default: `scenarios` beside the policy]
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
    Promote(StepArguments),
    /// End a trial, or else return to the version before
    Rollback(StepArguments),
}

#[derive(Args, Default)]
pub struct LoadArguments {
    /// The service's name
    pub service: String,
    /// A bundled policy's name, a .wasm file, or with --ttl a duration
    pub policy: String,
    /// Load it as the TTL policy, not the selection policy
    #[arg(long)]
    pub ttl: bool,
    /// A parameter; V is read as TOML, or else as text
    #[arg(long = "param", value_name = "K=V", value_parser = key_and_value)]
    pub parameters: Vec<(String, serde_json::Value)>,
    /// Run it beside the live policy and compare them, changing no answer
    #[arg(long, group = "trial")]
    pub shadow: bool,
    /// Let it answer this share of client groups
    #[arg(long, group = "trial", value_name = "PERCENT", value_parser = percent)]
    pub canary: Option<f64>,
    /// Roll the candidate back at this many faults [default: 3]
    #[arg(long, requires = "trial", value_name = "N")]
    pub max_faults: Option<u32>,
    #[command(flatten)]
    pub pace: Pace,
}

#[derive(Args)]
pub struct StepArguments {
    /// The service's name
    pub service: String,
    /// Act on the selection policy [default: the one on trial, or else the one changed last]
    #[arg(long, conflicts_with = "ttl")]
    pub select: bool,
    /// Act on the TTL policy
    #[arg(long)]
    pub ttl: bool,
    #[command(flatten)]
    pub pace: Pace,
}

#[derive(Args, Default)]
pub struct Pace {
    /// In a fleet, change one node at a time, and put all back at the first fault
    #[arg(long)]
    rolling: bool,
    /// How long each node is watched before the next [default: 5s]
    #[arg(long, requires = "rolling", value_name = "DURATION", value_parser = duration)]
    soak: Option<Duration>,
}

impl Pace {
    pub fn soak_seconds(&self) -> Option<f64> {
        self.rolling.then(|| self.soak.map_or(5.0, |it| it.as_secs_f64()))
    }
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    windrose_model::parse_duration(text).ok_or("write a duration, such as 30s")
}

fn key_and_value(text: &str) -> Result<(String, serde_json::Value), &'static str> {
    let (key, value) = text
        .split_once('=')
        .filter(|(key, _)| !key.trim().is_empty())
        .ok_or("write it as KEY=VALUE")?;
    Ok((key.trim().into(), windrose_config::parse_parameter(value.trim())))
}

/// JSON would turn what is not finite into no canary at all, and so into a plain load.
fn percent(text: &str) -> Result<f64, &'static str> {
    let number = text.trim_end_matches('%').parse().ok().filter(|it: &f64| it.is_finite());
    number.ok_or("write a percentage, such as 10 or 0.5")
}
