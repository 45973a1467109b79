//! The command line of `windrose sim`.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use clap::{Args, Subcommand, value_parser};
use windrose_config::parse_parameter;
use windrose_model::{PolicyRef, SteeringRule, limits, parse_ttl};
use windrose_sim::input::load::{self as model, DemandSource};

#[derive(Subcommand)]
pub enum SimCommand {
    /// Compare how policies spread a load that resolvers' caches hide
    Load(LoadArguments),
    /// Replay measured round trips, and compare how close to the best site policies come
    Latency(LatencyArguments),
    /// Replay queries, and compare a plain cache, refresh-ahead and prediction
    Cache(super::cache::CacheArguments),
}

#[derive(Args)]
pub struct LoadArguments {
    /// A scenario file; the options override it
    pub scenario: Option<PathBuf>,
    /// A bundled name or a .wasm, then any parameters: round-robin,variant=prr2. Repeat it to compare
    #[arg(long, value_name = "POLICY", value_parser = policy)]
    pub select: Vec<SteeringRule>,
    /// Each is tried with each --select
    #[arg(long, value_name = "SECONDS|POLICY", value_parser = ttl_rule)]
    pub ttl: Vec<SteeringRule>,
    /// How much smaller the smallest endpoint is, in percent: 0, 20, 35, 50 or 65 [default: 20]
    #[arg(long, value_name = "LEVEL", value_parser = level)]
    pub heterogeneity: Option<u32>,
    /// The mean load over the whole capacity [default: 0.67]
    #[arg(long, alias = "utilization", value_name = "SHARE", value_parser = share(model::UTILISATION))]
    pub utilisation: Option<f64>,
    /// What the server learns demand from: logs, dns, blind (dns, and no measurements) or known (the true means) [default: logs]
    #[arg(long, value_name = "SOURCE", value_parser = knowledge)]
    pub demand: Option<DemandSource>,
    /// The same as --demand known
    #[arg(long, conflicts_with = "demand")]
    pub known_demand: bool,
    /// Make each group's logged or known demand wrong by this share
    #[arg(long, value_name = "SHARE", value_parser = share(model::DEMAND_ERROR))]
    pub demand_error: Option<f64>,
    /// Resolvers keep an answer for at least this long
    #[arg(long, value_name = "TIME", value_parser = seconds)]
    pub min_ttl: Option<u32>,
    /// Cores that share the queries [default: 1]
    #[arg(long, value_name = "N", value_parser = within(model::CORES))]
    pub cores: Option<u32>,
    /// The measured time of each run [default: 6h]
    #[arg(long, value_name = "TIME", value_parser = length)]
    pub lasts: Option<u32>,
    #[command(flatten)]
    pub runs: RunArguments,
}

#[derive(Args)]
pub struct LatencyArguments {
    /// Square tables of round trips in milliseconds, plain or gzipped, the earliest first
    #[arg(long, value_name = "FILE", required = true, num_args = 1..)]
    pub matrix: Vec<PathBuf>,
    /// How many of the hosts are drawn as sites
    #[arg(long, value_name = "N", default_value_t = 17, value_parser = within(1..=limits::ENDPOINTS as u32))]
    pub sites: u32,
    /// A bundled name or a .wasm, then any parameters: fastest,hysteresis=0. Repeat it to compare
    #[arg(long, value_name = "POLICY", default_value = "fastest", value_parser = policy)]
    pub select: Vec<SteeringRule>,
    #[command(flatten)]
    pub runs: RunArguments,
}

#[derive(Args)]
pub struct RunArguments {
    /// How many runs the confidence intervals come from [default: 6 for load, 20 for latency]
    #[arg(long, value_name = "N", value_parser = within(model::RUNS))]
    pub runs: Option<u32>,
    /// The same seed gives the same figures [default: 0]
    #[arg(long, value_name = "N")]
    pub seed: Option<u32>,
    /// Also write a report with plots
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,
}

fn choice(text: &str) -> Result<PolicyRef, String> {
    // A comma begins a parameter only where a key follows, so a value may be a list.
    let begins_key = |rest: &str| {
        rest.split_once('=').is_some_and(|(key, _)| {
            !key.trim().is_empty()
                && key.trim().chars().all(|it| it.is_alphanumeric() || "_-".contains(it))
        })
    };
    let mut depth = 0;
    let cuts = text.char_indices().filter(|&(at, it)| {
        depth += i32::from("[{".contains(it)) - i32::from("]}".contains(it));
        depth == 0 && ", ".contains(it) && begins_key(&text[at + 1..])
    });
    let ends: Vec<_> = cuts.map(|(at, _)| at).chain([text.len()]).collect();
    let mut choice = PolicyRef::named(text[..ends[0]].trim());
    for (key, value) in ends.windows(2).filter_map(|it| text[it[0] + 1..it[1]].split_once('=')) {
        choice.parameters.insert(key.trim().into(), parse_parameter(value.trim()));
    }
    if choice.name.is_empty() { Err("name a policy".into()) } else { Ok(choice) }
}

fn policy(text: &str) -> Result<SteeringRule, String> {
    choice(text).map(SteeringRule::Policy)
}

fn ttl_rule(text: &str) -> Result<SteeringRule, String> {
    if text.starts_with(|it: char| it.is_ascii_digit()) && !text.contains(".wasm") {
        return seconds(text).map(SteeringRule::Constant);
    }
    let mut choice = choice(text)?;
    choice.extract_ttl_bounds().map(|()| SteeringRule::Policy(choice))
}

fn seconds(text: &str) -> Result<u32, String> {
    parse_ttl(text).ok_or("write a whole number of seconds, such as 30, 30s or 5m".into())
}

fn length(text: &str) -> Result<u32, String> {
    let fits = |it: &u32| model::LASTS.contains(&std::time::Duration::from_secs((*it).into()));
    parse_ttl(text).filter(fits).ok_or("write a time from 1m to 30d".into())
}

fn level(text: &str) -> Result<u32, &'static str> {
    let level = text.trim_end_matches('%').parse().ok();
    level
        .filter(|&it| model::capacities(it).is_some())
        .ok_or("write 0, 20, 35, 50 or 65; a scenario file can set other capacities")
}

fn knowledge(text: &str) -> Result<DemandSource, &'static str> {
    DemandSource::ALL
        .iter()
        .find(|it| it.0.eq_ignore_ascii_case(text))
        .map(|it| it.1)
        .ok_or("write logs, dns, blind or known")
}

fn share(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let number =
            text.strip_suffix('%').map_or(text.parse(), |it| it.parse().map(|it: f64| it / 100.0));
        number.ok().filter(|it| range.contains(it)).ok_or(format!(
            "write a share from {} to {}",
            range.start(),
            range.end()
        ))
    }
}

fn within(range: RangeInclusive<u32>) -> clap::builder::RangedI64ValueParser<u32> {
    value_parser!(u32).range(i64::from(*range.start())..=i64::from(*range.end()))
}
