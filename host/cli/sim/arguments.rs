//! The arguments of `windrose sim`.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand, value_parser};
use windrose_config::parse_parameter;
use windrose_model::{PolicyRef, SteeringRule, limits, parse_ttl};
use windrose_sim::input::load::{self as model, DemandSource};

#[derive(Subcommand)]
pub enum SimCommand {
    /// Compare how policies balance load, given that resolvers cache answers
    Load(LoadArguments),
    /// Replay measured RTTs, and compare how close policies come to the best site
    Latency(LatencyArguments),
    /// Replay queries, and compare a plain cache, refresh-ahead and prediction
    Cache(super::cache::CacheArguments),
}

#[derive(Args)]
pub struct LoadArguments {
    /// A scenario file; the options override it
    pub scenario: Option<PathBuf>,
    /// A bundled name or a .wasm, then any parameters: round-robin,variant=prr2. Repeat it to compare
    #[arg(long, value_name = "POLICY", value_parser = parse_select_rule)]
    pub select: Vec<SteeringRule>,
    /// A constant TTL or a TTL policy. Each is combined with each --select
    #[arg(long, value_name = "SECONDS|POLICY", value_parser = parse_ttl_rule)]
    pub ttl: Vec<SteeringRule>,
    /// How much smaller the smallest endpoint is, in percent: 0, 20, 35, 50 or 65 [default: 20]
    #[arg(long, value_name = "LEVEL", value_parser = parse_heterogeneity)]
    pub heterogeneity: Option<u32>,
    /// The mean load as a fraction of the total capacity [default: 0.67]
    #[arg(long, alias = "utilization", value_name = "SHARE", value_parser = fraction_in(model::UTILISATION))]
    pub utilisation: Option<f64>,
    /// How the server estimates demand: logs, dns, blind (dns, and no measurements) or known (the true means) [default: logs]
    #[arg(long, value_name = "SOURCE", value_parser = parse_demand_source)]
    pub demand: Option<DemandSource>,
    /// The same as --demand known
    #[arg(long, conflicts_with = "demand")]
    pub known_demand: bool,
    /// Add a relative error of this size to each group's logged or known demand
    #[arg(long, value_name = "SHARE", value_parser = fraction_in(model::DEMAND_ERROR))]
    pub demand_error: Option<f64>,
    /// Resolvers cache an answer for at least this long
    #[arg(long, value_name = "TIME", value_parser = parse_seconds)]
    pub min_ttl: Option<u32>,
    /// The number of workers that share the queries [default: 1]
    #[arg(long, value_name = "N", value_parser = integer_in(model::WORKERS))]
    pub cores: Option<u32>,
    /// The simulated time that each run measures [default: 6h]
    #[arg(long, value_name = "TIME", value_parser = parse_run_length)]
    pub lasts: Option<u32>,
    #[command(flatten)]
    pub runs: RunArguments,
}

#[derive(Args)]
pub struct LatencyArguments {
    /// Square matrices of RTTs in milliseconds, plain or gzipped, oldest first
    #[arg(long, value_name = "FILE", required = true, num_args = 1..)]
    pub matrix: Vec<PathBuf>,
    /// How many of the hosts are sampled as sites
    #[arg(long, value_name = "N", default_value_t = 17, value_parser = integer_in(1..=limits::ENDPOINTS as u32))]
    pub sites: u32,
    /// A bundled name or a .wasm, then any parameters: fastest,hysteresis=0. Repeat it to compare
    #[arg(long, value_name = "POLICY", default_value = "fastest", value_parser = parse_select_rule)]
    pub select: Vec<SteeringRule>,
    #[command(flatten)]
    pub runs: RunArguments,
}

#[derive(Args)]
pub struct RunArguments {
    /// How many runs the confidence intervals come from [default: 6 for load, 20 for latency]
    #[arg(long, value_name = "N", value_parser = integer_in(model::RUNS))]
    pub runs: Option<u32>,
    /// The random seed; the same seed gives the same results [default: 0]
    #[arg(long, value_name = "N")]
    pub seed: Option<u32>,
    /// Also write an HTML report with plots
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,
}

/// Parses `NAME,KEY=VALUE,...`.
fn parse_policy(text: &str) -> Result<PolicyRef, String> {
    let pieces = split_parameters(text);
    let mut policy = PolicyRef::named(pieces[0].trim());
    if policy.name.is_empty() {
        return Err("name a policy".into());
    }

    for (key, value) in pieces[1..].iter().filter_map(|piece| piece.split_once('=')) {
        policy.parameters.insert(key.trim().into(), parse_parameter(value.trim()));
    }
    Ok(policy)
}

/// Splits at each comma or space that is outside brackets and followed by `KEY=`, so that a value
/// may be a list. It returns at least one piece.
fn split_parameters(text: &str) -> Vec<&str> {
    let mut pieces = Vec::new();
    let mut start = 0;
    let mut depth = 0;
    for (offset, character) in text.char_indices() {
        match character {
            '[' | '{' => depth += 1,
            ']' | '}' => depth -= 1,
            ',' | ' ' if depth == 0 && starts_with_key(&text[offset + 1..]) => {
                pieces.push(&text[start..offset]);
                start = offset + 1;
            }
            _ => {}
        }
    }
    pieces.push(&text[start..]);
    pieces
}

fn starts_with_key(text: &str) -> bool {
    let Some((key, _)) = text.split_once('=') else { return false };
    let key = key.trim();
    !key.is_empty() && key.chars().all(|c| c.is_alphanumeric() || c == '_' || c == '-')
}

fn parse_select_rule(text: &str) -> Result<SteeringRule, String> {
    parse_policy(text).map(SteeringRule::Policy)
}

fn parse_ttl_rule(text: &str) -> Result<SteeringRule, String> {
    if text.starts_with(|c: char| c.is_ascii_digit()) && !text.contains(".wasm") {
        return parse_seconds(text).map(SteeringRule::Constant);
    }

    let mut policy = parse_policy(text)?;
    policy.extract_ttl_bounds()?;
    Ok(SteeringRule::Policy(policy))
}

fn parse_seconds(text: &str) -> Result<u32, String> {
    parse_ttl(text).ok_or("write a whole number of seconds, such as 30, 30s or 5m".into())
}

fn parse_run_length(text: &str) -> Result<u32, &'static str> {
    parse_ttl(text)
        .filter(|&seconds| model::DURATION.contains(&Duration::from_secs(seconds.into())))
        .ok_or("write a time from 1m to 30d")
}

fn parse_heterogeneity(text: &str) -> Result<u32, &'static str> {
    let percent = text.trim_end_matches('%').parse().ok();
    percent
        .filter(|&percent| model::capacities(percent).is_some())
        .ok_or("write 0, 20, 35, 50 or 65; a scenario file can set other capacities")
}

fn parse_demand_source(text: &str) -> Result<DemandSource, &'static str> {
    DemandSource::ALL
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(text))
        .map(|&(_, source)| source)
        .ok_or("write logs, dns, blind or known")
}

/// Returns a parser for a fraction, which may be written as a percentage.
fn fraction_in(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let fraction = match text.strip_suffix('%') {
            Some(percent) => percent.parse().map(|percent: f64| percent / 100.0),
            None => text.parse(),
        };
        match fraction {
            Ok(fraction) if range.contains(&fraction) => Ok(fraction),
            _ => Err(format!("write a share from {} to {}", range.start(), range.end())),
        }
    }
}

fn integer_in(range: RangeInclusive<u32>) -> clap::builder::RangedI64ValueParser<u32> {
    value_parser!(u32).range(i64::from(*range.start())..=i64::from(*range.end()))
}
