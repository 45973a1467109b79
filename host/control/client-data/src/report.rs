//! Summarises the latency table by site.

use windrose_api::{ControlError, LatencyReport, LatencyRule, SiteLatency};
use windrose_clients::{LatencyTable, Reach, RttMeasurement};
use windrose_model::{ClientRule, Settings};
use windrose_supervisor::blocking;

use crate::LatencyMeasurer;

/// The table's order is that of a keyed hash, so its first rows are a fair sample.
const SAMPLE_ROWS: usize = 20_000;
const MAX_RULES: usize = 100;
const MAX_NETWORKS_PER_RULE: usize = 100;

/// The sampled RTTs to one site.
#[derive(Clone, Default)]
struct Column {
    microseconds: Vec<u32>,
    fastest_for: usize,
}

impl LatencyMeasurer {
    pub async fn report(&self) -> Result<LatencyReport, ControlError> {
        let deployment = self.publisher.deployment()?;
        let report = blocking(move || {
            let settings = deployment.settings();
            let table = deployment.snapshot.client_db.latencies();
            let (sampled, sites) = table.map(|table| sample_by_site(table)).unwrap_or_default();
            let rules = settings.clients.iter().filter(|rule| !rule.latency.is_empty());
            LatencyReport {
                is_measured: table.is_some(),
                groups: table.map_or(0, |table| table.group_count()),
                sampled,
                sites,
                rules: rules.take(MAX_RULES).map(|rule| describe_rule(rule, settings)).collect(),
            }
        });
        Ok(report.await)
    }
}

/// Returns how many rows were sampled, and what they say of each site.
fn sample_by_site(table: &LatencyTable) -> (usize, Vec<SiteLatency>) {
    let mut columns = vec![Column::default(); table.sites().len()];
    let mut sampled = 0;
    for (_, _, words) in table.export().take(SAMPLE_ROWS) {
        let mut measured = Vec::new();
        for (site, word) in words.into_iter().enumerate() {
            if let Some(rtt) =
                RttMeasurement::from_word(word).filter(|rtt| rtt.reach != Reach::Unreachable)
            {
                columns[site].microseconds.push(rtt.microseconds);
                measured.push((rtt.microseconds, site));
            }
        }
        if let Some(&(_, fastest)) = measured.iter().min() {
            columns[fastest].fastest_for += 1;
        }
        sampled += 1;
    }

    let sites = table.sites().iter().zip(columns).map(|(name, mut column)| {
        column.microseconds.sort_unstable();
        let rtts = &column.microseconds;
        let percentile_ms = |percent: usize| {
            rtts.get(rtts.len() * percent / 100).map(|&rtt| f64::from(rtt) / 1000.0)
        };
        SiteLatency {
            name: name.clone(),
            groups: rtts.len(),
            fastest_for: column.fastest_for,
            median_ms: percentile_ms(50),
            p90_ms: percentile_ms(90),
        }
    });
    (sampled, sites.collect())
}

fn describe_rule(rule: &ClientRule, settings: &Settings) -> LatencyRule {
    let rtts = rule.latency.iter().filter_map(|(id, rtt)| {
        let site = settings.sites.iter().find(|site| site.id == *id)?;
        Some((site.name.clone(), rtt.as_secs_f64() * 1000.0))
    });
    LatencyRule {
        networks: rule
            .networks
            .iter()
            .take(MAX_NETWORKS_PER_RULE)
            .map(ToString::to_string)
            .collect(),
        milliseconds: rtts.collect(),
    }
}
