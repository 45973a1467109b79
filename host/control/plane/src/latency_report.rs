//! Sums up the latency table by site.

use std::sync::Arc;

use windrose_clients::{Figure, Latencies, Reach};
use windrose_config::Config;
use windrose_model::ClientRule;

use crate::api::{LatencyReport, LatencyRule, SiteLatency};
use crate::{Control, Refusal};

/// The table's order is that of a keyed hash, so its first rows are a fair sample.
const SAMPLE: usize = 20_000;
const RULES: usize = 100;

impl Control {
    pub(crate) async fn latency_report(self: &Arc<Self>) -> Result<LatencyReport, Refusal> {
        let deployment = self.current().await?.deployment;
        self.blocking(move |_| {
            let (config, table) = (&deployment.config, deployment.snapshot.world.latencies());
            let (sampled, sites) = table.map(|it| by_site(it)).unwrap_or_default();
            let rules = config
                .model
                .settings
                .clients
                .iter()
                .filter(|it| !it.latency.is_empty())
                .take(RULES);
            LatencyReport {
                is_measured: table.is_some(),
                groups: table.map_or(0, |it| it.groups()),
                sampled,
                sites,
                rules: rules.map(|it| rule(it, config)).collect(),
            }
        })
        .await
    }
}

fn by_site(table: &Latencies) -> (usize, Vec<SiteLatency>) {
    let (mut sampled, mut columns) = (0, vec![(Vec::new(), 0); table.sites().len()]);
    for (_, _, words) in table.export().take(SAMPLE) {
        let figures = words
            .into_iter()
            .map(|it| Figure::from_word(it).filter(|it| it.reach != Reach::Nothing));
        let figures: Vec<_> =
            figures.enumerate().filter_map(|(at, it)| Some((it?.microseconds, at))).collect();
        figures.iter().for_each(|&(microseconds, at)| columns[at].0.push(microseconds));
        figures.iter().min().into_iter().for_each(|&(_, at)| columns[at].1 += 1);
        sampled += 1;
    }
    let site = |(name, (mut figures, fastest_for)): (&String, (Vec<u32>, usize))| {
        figures.sort_unstable();
        let at = |tenths: usize| {
            figures.get(figures.len() * tenths / 10).map(|&it| f64::from(it) / 1000.0)
        };
        SiteLatency {
            name: name.clone(),
            groups: figures.len(),
            fastest_for,
            median_ms: at(5),
            p90_ms: at(9),
        }
    };
    (sampled, table.sites().iter().zip(columns).map(site).collect())
}

fn rule(rule: &ClientRule, config: &Config) -> LatencyRule {
    let figures = rule.latency.iter().filter_map(|(id, time)| {
        Some((
            config.model.settings.sites.iter().find(|it| it.id == *id)?.name.clone(),
            time.as_secs_f64() * 1000.0,
        ))
    });
    LatencyRule {
        networks: rule.networks.iter().take(RULES).map(ToString::to_string).collect(),
        milliseconds: figures.collect(),
    }
}
