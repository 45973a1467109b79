//! The input of `windrose sim load`: a site's endpoints and clients, and the events that affect
//! them. The defaults are the model of Colajanni and Yu.

use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Duration;

use serde::Serialize;
use windrose_config::reader::{Table, Value, read_demand, read_file, read_select, read_ttl};
use windrose_model::{DEFAULT_TTL, Demand, PolicyRef, SteeringRule, limits};
use windrose_source::Problems;

/// Each heterogeneity level, with its endpoints' capacities relative to the largest.
pub const HETEROGENEITY: [(u32, [f64; 7]); 5] = [
    (0, [1.0; 7]),
    (20, [1.0, 1.0, 1.0, 0.8, 0.8, 0.8, 0.8]),
    (35, [1.0, 1.0, 0.8, 0.8, 0.65, 0.65, 0.65]),
    (50, [1.0, 1.0, 0.8, 0.8, 0.5, 0.5, 0.5]),
    (65, [1.0, 1.0, 0.8, 0.8, 0.35, 0.35, 0.35]),
];
/// The valid values of `utilisation`.
pub const UTILISATION: RangeInclusive<f64> = 0.01..=2.0;
/// The valid values of `demand_error`.
pub const DEMAND_ERROR: RangeInclusive<f64> = 0.0..=0.9;
/// The valid values of `cores`.
pub const WORKERS: RangeInclusive<u32> = 1..=256;
/// The valid values of `runs`.
pub const RUNS: RangeInclusive<u32> = 1..=1000;
/// The valid values of `lasts`.
pub const DURATION: RangeInclusive<Duration> =
    Duration::from_secs(60)..=Duration::from_secs(30 * 86_400);

const MAX_GROUPS: usize = 10_000;
const DEFAULT_GROUPS: u32 = 20;
const DEFAULT_SKEW: f64 = 1.0;
const DEFAULT_HETEROGENEITY: u32 = 20;
/// The total capacity at every heterogeneity level, in requests per second.
const TOTAL_CAPACITY: f64 = 1500.0;

/// The parameters of a load simulation. The field names are part of the JSON output.
#[derive(Clone, Debug, Serialize)]
pub struct LoadModel {
    /// Each endpoint's capacity, in requests per second.
    pub capacities: Vec<f64>,
    /// The mean demand as a fraction of the total capacity.
    pub utilisation: f64,
    /// Each client group's share of the clients, in any unit.
    pub groups: Vec<f64>,
    /// Where the server's demand estimates come from.
    pub knowledge: DemandSource,
    /// The relative error in the server's count of each group's requests.
    pub demand_error: f64,
    /// The share of a group's logged requests that the server can attribute to it.
    pub log_coverage: f64,
    /// The mean number of pages in a session.
    pub pages: u32,
    /// Resolvers cache an answer for at least this many seconds.
    pub min_ttl: u32,
    /// The number of workers in the server.
    pub cores: u32,
    /// The length of the measured part of a run.
    pub seconds: u32,
    pub runs: u32,
    pub seed: u32,
    /// The flash crowds, each with the factor by which it multiplies its group.
    pub crowds: Vec<(Episode, f64)>,
    /// The periods in which an endpoint is down.
    pub failures: Vec<Episode>,
    #[serde(skip)]
    pub settings: Demand,
    /// The `select` and `ttl` rules to compare.
    #[serde(skip)]
    pub policies: Vec<[SteeringRule; 2]>,
}

/// What the server estimates demand from.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum DemandSource {
    /// Access logs.
    Logs,
    /// DNS queries, and a check of each endpoint's utilisation.
    Dns,
    /// Each group's true mean rate.
    Known,
    /// DNS queries alone.
    Blind,
}

impl DemandSource {
    /// Every source, with its name in scenario files and on the command line.
    pub const ALL: [(&str, Self); 4] =
        [("logs", Self::Logs), ("dns", Self::Dns), ("known", Self::Known), ("blind", Self::Blind)];

    /// Returns whether the server is told each endpoint's request count.
    pub fn has_logs(self) -> bool {
        matches!(self, Self::Logs | Self::Known)
    }
}

/// The period of a flash crowd or a failure. Times are seconds into the measured part of a run.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Episode {
    /// The index of the group or the endpoint that it affects.
    pub index: usize,
    pub from: u32,
    pub until: u32,
}

impl Default for LoadModel {
    fn default() -> Self {
        Self {
            capacities: capacities(DEFAULT_HETEROGENEITY).unwrap_or_default(),
            utilisation: 2.0 / 3.0,
            groups: zipf(DEFAULT_GROUPS, DEFAULT_SKEW),
            knowledge: DemandSource::Logs,
            demand_error: 0.0,
            log_coverage: 1.0,
            pages: 20,
            min_ttl: 0,
            cores: 1,
            seconds: 6 * 3600,
            runs: 6,
            seed: 0,
            crowds: Vec::new(),
            failures: Vec::new(),
            settings: Demand::default(),
            policies: Vec::new(),
        }
    }
}

/// Returns the endpoints' capacities at a heterogeneity level. They add up to 1,500.
pub fn capacities(level: u32) -> Option<Vec<f64>> {
    let (_, shares) = HETEROGENEITY.iter().find(|&&(known, _)| known == level)?;
    let total: f64 = shares.iter().sum();

    Some(shares.iter().map(|share| TOTAL_CAPACITY * share / total).collect())
}

fn zipf(count: u32, skew: f64) -> Vec<f64> {
    (1..=count).map(|rank| f64::from(rank).powf(-skew)).collect()
}

impl LoadModel {
    /// Reads a scenario file. Returns `None` if it added an error to `problems`.
    pub fn load(path: &Path, problems: &mut Problems) -> Option<Self> {
        read_file(path, "the scenario", "name a scenario file", problems, |root| Some(read(root)))
    }
}

fn read(mut root: Table) -> LoadModel {
    let defaults = LoadModel::default();
    let mut model = LoadModel {
        settings: read_demand(&mut root),
        capacities: read_capacities(&mut root).unwrap_or(defaults.capacities),
        groups: read_groups(&mut root).unwrap_or(defaults.groups),
        utilisation: root
            .get("utilisation")
            .and_then(|value| value.number(UTILISATION, "a share, such as 0.67"))
            .unwrap_or(defaults.utilisation),
        knowledge: root
            .get("demand_from")
            .and_then(|value| value.choice(&DemandSource::ALL))
            .unwrap_or(defaults.knowledge),
        demand_error: root
            .get("demand_error")
            .and_then(|value| value.number(DEMAND_ERROR, "a share from 0 to 0.9"))
            .unwrap_or(defaults.demand_error),
        log_coverage: root
            .get("log_coverage")
            .and_then(|value| value.number(0.0..=1.0, "a share from 0 to 1"))
            .unwrap_or(defaults.log_coverage),
        pages: read_whole(&mut root, "pages", 1..=10_000).unwrap_or(defaults.pages),
        min_ttl: root.get("min_ttl").and_then(Value::ttl).unwrap_or(defaults.min_ttl),
        cores: read_whole(&mut root, "cores", WORKERS).unwrap_or(defaults.cores),
        seconds: root
            .get("lasts")
            .and_then(|value| value.duration(DURATION))
            .map_or(defaults.seconds, |duration| duration.as_secs() as u32),
        runs: read_whole(&mut root, "runs", RUNS).unwrap_or(defaults.runs),
        seed: read_whole(&mut root, "seed", 0..=u32::MAX).unwrap_or(defaults.seed),
        ..defaults
    };

    let mut sections = |key| {
        let items = root.get(key).into_iter().flat_map(Value::items);
        let expected = format!("it as a [[{key}]] section");
        items.filter_map(|item| item.table(&expected)).collect::<Vec<_>>()
    };

    for mut table in sections("crowd") {
        let factor = table
            .require("factor", "5")
            .and_then(|value| value.number(1.0..=1000.0, "a number from 1 to 1000"));
        let episode = read_episode(&mut table, "group", model.groups.len(), model.seconds);
        model.crowds.extend(episode.zip(factor));
    }

    for mut table in sections("failure") {
        let episode = read_episode(&mut table, "endpoint", model.capacities.len(), model.seconds);
        model.failures.extend(episode);
    }

    for mut table in sections("compare") {
        let select = table.get("select").and_then(|value| read_select(value, None));
        let ttl = table.get("ttl").and_then(|value| read_ttl(value, None));
        model.policies.push([
            select.unwrap_or(SteeringRule::Policy(PolicyRef::named("weighted"))),
            ttl.unwrap_or(SteeringRule::Constant(DEFAULT_TTL)),
        ]);
    }

    model
}

fn read_whole(table: &mut Table, key: &'static str, range: RangeInclusive<u32>) -> Option<u32> {
    table.get(key)?.integer(range)
}

fn read_capacities(root: &mut Table) -> Option<Vec<f64>> {
    let level = root.get("heterogeneity");
    let list = root.get("capacities");
    if let Some(level) = level
        && list.is_some()
    {
        level.error("`heterogeneity` stands for a list of capacities", "remove it or `capacities`");
    }

    let from_level = level.and_then(|value| {
        capacities(value.integer(0..=100)?).or_else(|| value.expected("0, 20, 35, 50 or 65"))
    });
    list.and_then(|list| read_numbers(list, limits::ENDPOINTS)).or(from_level)
}

/// Reads `groups`, which is either a list of shares or a count of groups with Zipf shares.
fn read_groups(root: &mut Table) -> Option<Vec<f64>> {
    let skew = root.get("skew").and_then(|value| value.number(0.0..=5.0, "a number from 0 to 5"));

    match root.get("groups") {
        Some(list) if list.is_list() => read_numbers(list, MAX_GROUPS),
        count => {
            let count = count.and_then(|value| value.integer(1..=MAX_GROUPS as u32));
            Some(zipf(count.unwrap_or(DEFAULT_GROUPS), skew.unwrap_or(DEFAULT_SKEW)))
        }
    }
}

fn read_numbers(list: Value, max_len: usize) -> Option<Vec<f64>> {
    let numbers: Vec<_> = list
        .non_empty_items()
        .filter_map(|item| item.number(1e-6..=1e6, "numbers above 0, up to a million"))
        .collect();

    if numbers.len() > max_len {
        return list.expected(format!("at most {max_len}"));
    }
    Some(numbers)
}

/// Reads an episode whose `key` numbers one of `count` groups or endpoints, from 1.
fn read_episode(
    table: &mut Table,
    key: &'static str,
    count: usize,
    run_seconds: u32,
) -> Option<Episode> {
    let number = table.require(key, "1").and_then(|value| value.integer(1..=count.max(1) as u32));

    let mut read_seconds = |key| {
        let range = Duration::ZERO..=Duration::from_secs(run_seconds.into());
        Some(table.require(key, "\"30m\"")?.duration(range)?.as_secs() as u32)
    };
    let from = read_seconds("at");
    let length = read_seconds("lasts");

    Some(Episode { index: number? as usize - 1, from: from?, until: from? + length? })
}
