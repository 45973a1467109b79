//! A scenario for `windrose sim load`: a site's endpoints and clients, and what befalls them. The
//! defaults are the model of Colajanni and Yu.

use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Duration;

use serde::Serialize;
use windrose_config::reader::{Table, Value, read_demand, read_file, read_select, read_ttl};
use windrose_model::{DEFAULT_TTL, Demand, PolicyRef, SteeringRule, limits};
use windrose_source::Problems;

/// The capacities of each level, relative to the largest.
pub const HETEROGENEITY: [(u32, [f64; 7]); 5] = [
    (0, [1.0; 7]),
    (20, [1.0, 1.0, 1.0, 0.8, 0.8, 0.8, 0.8]),
    (35, [1.0, 1.0, 0.8, 0.8, 0.65, 0.65, 0.65]),
    (50, [1.0, 1.0, 0.8, 0.8, 0.5, 0.5, 0.5]),
    (65, [1.0, 1.0, 0.8, 0.8, 0.35, 0.35, 0.35]),
];
pub const UTILISATION: RangeInclusive<f64> = 0.01..=2.0;
pub const DEMAND_ERROR: RangeInclusive<f64> = 0.0..=0.9;
pub const CORES: RangeInclusive<u32> = 1..=256;
pub const RUNS: RangeInclusive<u32> = 1..=1000;
pub const LASTS: RangeInclusive<Duration> =
    Duration::from_secs(60)..=Duration::from_secs(30 * 86_400);
const GROUPS: usize = 10_000;

#[derive(Clone, Debug, Serialize)]
pub struct LoadModel {
    /// Requests a second.
    pub capacities: Vec<f64>,
    pub utilisation: f64,
    /// Their shares of the clients, in any unit.
    pub groups: Vec<f64>,
    pub knowledge: DemandSource,
    /// How far off the server's figure of each group is.
    pub demand_error: f64,
    /// The share of a group's logged requests that the server can put down to it.
    pub log_coverage: f64,
    /// In a session, on average.
    pub pages: u32,
    /// Resolvers keep an answer for at least this many seconds.
    pub min_ttl: u32,
    pub cores: u32,
    pub seconds: u32,
    pub runs: u32,
    pub seed: u32,
    /// Each makes a group this many times as large.
    pub crowds: Vec<(Episode, f64)>,
    /// Each takes an endpoint down.
    pub failures: Vec<Episode>,
    #[serde(skip)]
    pub settings: Demand,
    /// Each with `select` and `ttl`.
    #[serde(skip)]
    pub policies: Vec<[SteeringRule; 2]>,
}

/// What the server learns demand from.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum DemandSource {
    Logs,
    Dns,
    /// Each group's true mean.
    Known,
    /// As DNS, and without a check of utilisation.
    Blind,
}

impl DemandSource {
    pub fn has_logs(self) -> bool {
        matches!(self, Self::Logs | Self::Known)
    }

    pub const ALL: [(&str, Self); 4] =
        [("logs", Self::Logs), ("dns", Self::Dns), ("known", Self::Known), ("blind", Self::Blind)];
}

/// Times are seconds into the measured part of a run.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Episode {
    /// Of a group or an endpoint.
    pub index: usize,
    pub from: u32,
    pub until: u32,
}

impl Default for LoadModel {
    fn default() -> Self {
        Self {
            capacities: capacities(20).unwrap_or_default(),
            utilisation: 2.0 / 3.0,
            groups: zipf(20, 1.0),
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

/// Those of a level, which add up to 1,500.
pub fn capacities(level: u32) -> Option<Vec<f64>> {
    let (_, shares) = HETEROGENEITY.iter().find(|it| it.0 == level)?;
    Some(shares.iter().map(|it| 1500.0 * it / shares.iter().sum::<f64>()).collect())
}

fn zipf(count: u32, skew: f64) -> Vec<f64> {
    (1..=count).map(|rank| f64::from(rank).powf(-skew)).collect()
}

impl LoadModel {
    pub fn load(path: &Path, problems: &mut Problems) -> Option<Self> {
        read_file(path, "the scenario", "name a scenario file", problems, |root| Some(read(root)))
    }
}

fn read(mut root: Table) -> LoadModel {
    let mut model = LoadModel { settings: read_demand(&mut root), ..LoadModel::default() };
    let numbers = |list: Value, most: usize| {
        let numbers = list
            .non_empty_items()
            .filter_map(|it| it.number(1e-6..=1e6, "numbers above 0, up to a million"));
        Some(Vec::from_iter(numbers))
            .filter(|it| it.len() <= most)
            .or_else(|| list.expected(format!("at most {most}")))
    };
    let (level, list) = (root.get("heterogeneity"), root.get("capacities"));
    if let Some((level, _)) = level.zip(list) {
        level.error("`heterogeneity` stands for a list of capacities", "remove it or `capacities`");
    }
    let of_level = level.and_then(|it| {
        capacities(it.whole(0..=100)?).or_else(|| it.expected("0, 20, 35, 50 or 65"))
    });
    set(&mut model.capacities, list.and_then(|it| numbers(it, limits::ENDPOINTS)).or(of_level));
    let skew =
        root.get("skew").and_then(|it| it.number(0.0..=5.0, "a number from 0 to 5")).unwrap_or(1.0);
    set(
        &mut model.groups,
        match root.get("groups") {
            Some(list) if list.is_list() => numbers(list, GROUPS),
            count => {
                Some(zipf(count.and_then(|it| it.whole(1..=GROUPS as u32)).unwrap_or(20), skew))
            }
        },
    );
    set(
        &mut model.utilisation,
        root.get("utilisation").and_then(|it| it.number(UTILISATION, "a share, such as 0.67")),
    );
    set(&mut model.knowledge, root.get("demand_from").and_then(|it| it.choice(&DemandSource::ALL)));
    set(
        &mut model.demand_error,
        root.get("demand_error").and_then(|it| it.number(DEMAND_ERROR, "a share from 0 to 0.9")),
    );
    set(
        &mut model.log_coverage,
        root.get("log_coverage").and_then(|it| it.number(0.0..=1.0, "a share from 0 to 1")),
    );
    set(&mut model.pages, root.get("pages").and_then(|it| it.whole(1..=10_000)));
    set(&mut model.min_ttl, root.get("min_ttl").and_then(Value::ttl));
    set(&mut model.cores, root.get("cores").and_then(|it| it.whole(CORES)));
    set(
        &mut model.seconds,
        root.get("lasts").and_then(|it| it.duration(LASTS)).map(|it| it.as_secs() as u32),
    );
    set(&mut model.runs, root.get("runs").and_then(|it| it.whole(RUNS)));
    set(&mut model.seed, root.get("seed").and_then(|it| it.whole(0..=u32::MAX)));

    let mut sections = |key| {
        Vec::from_iter(
            root.get(key)
                .into_iter()
                .flat_map(Value::items)
                .filter_map(|it| it.table(&format!("it as a [[{key}]] section"))),
        )
    };
    for mut table in sections("crowd") {
        let factor = table
            .require("factor", "5")
            .and_then(|it| it.number(1.0..=1000.0, "a number from 1 to 1000"));
        model.crowds.extend(
            read_episode(&mut table, "group", model.groups.len(), model.seconds).zip(factor),
        );
    }
    for mut table in sections("failure") {
        model.failures.extend(read_episode(
            &mut table,
            "endpoint",
            model.capacities.len(),
            model.seconds,
        ));
    }
    for mut table in sections("compare") {
        let select = table.get("select").and_then(|it| read_select(it, None));
        let ttl = table.get("ttl").and_then(|it| read_ttl(it, None));
        model.policies.push([
            select.unwrap_or(SteeringRule::Policy(PolicyRef::named("weighted"))),
            ttl.unwrap_or(SteeringRule::Constant(DEFAULT_TTL)),
        ]);
    }
    model
}

fn set<T>(field: &mut T, value: Option<T>) {
    value.into_iter().for_each(|it| *field = it);
}

fn read_episode(
    table: &mut Table,
    key: &'static str,
    count: usize,
    seconds: u32,
) -> Option<Episode> {
    let number = table.require(key, "1").and_then(|it| it.whole(1..=count.max(1) as u32));
    let mut time = |key| {
        table
            .require(key, "\"30m\"")?
            .duration(Duration::ZERO..=Duration::from_secs(seconds.into()))
    };
    let [from, lasts] = ["at", "lasts"].map(|key| time(key).map(|it| it.as_secs() as u32));
    Some(Episode { index: number? as usize - 1, from: from?, until: from? + lasts? })
}
