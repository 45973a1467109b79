//! Has resolvers probed from the sites that only another node can reach.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use windrose_clients::latency_group;
use windrose_probe::Survey;

use super::Fleet;
use super::wire::Ask;
use crate::control::lock;

/// Further ones are dropped, and will be asked for again.
const WAITING: usize = 1024;
const UNDER_WAY: usize = 65_536;
/// Longer than any survey takes.
const PATIENCE: Duration = Duration::from_secs(120);

/// The surveys that other nodes have asked of this one.
#[derive(Default)]
pub(super) struct Errands {
    waiting: Vec<(String, Survey)>,
    /// By group.
    under_way: HashMap<u64, Instant>,
}

impl Fleet {
    /// All nodes choose the same one, which then probes a resolver once for them all.
    pub(crate) fn prober_at(&self, site: &str) -> Option<Arc<str>> {
        lock(&self.roster)
            .live()
            .find(|(_, beat)| beat.probes.iter().any(|it| it == site))
            .map(|(name, _)| Arc::clone(name))
    }

    pub(crate) fn order_survey(&self, site: String, survey: Survey) {
        if let (Some(node), broker) = (self.prober_at(&site), self.broker.clone()) {
            tokio::spawn(async move { broker.order(&node, &Ask::Survey { site, survey }).await });
        }
    }

    pub(super) fn hear_survey(&self, site: String, survey: Survey) {
        let Errands { waiting, under_way } = &mut *lock(&self.surveys);
        if under_way.len() >= UNDER_WAY / 2 && waiting.is_empty() {
            under_way.retain(|_, at| at.elapsed() < PATIENCE);
        }
        if waiting.len() < WAITING && under_way.len() < UNDER_WAY {
            under_way.insert(latency_group(survey.address), Instant::now());
            waiting.push((site, survey));
        }
    }

    pub(crate) fn take_surveys(&self) -> Vec<(String, Survey)> {
        std::mem::take(&mut lock(&self.surveys).waiting)
    }

    pub(crate) fn has_surveyed_for_another(&self, group: u64) -> bool {
        lock(&self.surveys).under_way.get(&group).is_some_and(|at| at.elapsed() < PATIENCE)
    }
}
