//! All that is known about clients under one configuration.

use std::sync::Arc;

use arc_swap::ArcSwap;
use crossbeam_queue::ArrayQueue;
use windrose_model::{ClientRule, Latency, Site};

use crate::probing::Note;
use crate::rules::Rules;
use crate::{Client, Confidences, Demands, Geo, Latencies, Persistence, Recent};

/// Notes beyond this are dropped. A later query brings them again.
const NOTES: usize = 4096;

pub struct World {
    /// Replaced when a database's file changes.
    pub geo: ArcSwap<Geo>,
    /// None unless a service is persistent.
    pub persistence: Option<Arc<Persistence>>,
    /// None unless an endpoint has spare addresses.
    pub confidences: Option<Arc<Confidences>>,
    pub demands: Option<Arc<Demands>>,
    pub recent: Option<Arc<Recent>>,
    /// None unless latency is measured.
    pub(crate) latencies: Option<Arc<Latencies>>,
    pub(crate) latency: Latency,
    /// Each site's column in `latencies`, by its id.
    pub(crate) columns: Vec<Option<usize>>,
    pub(crate) rules: Rules,
    pub(crate) notes: ArrayQueue<Note>,
    /// The time since 1970 at which the cores' clock stood at 0.
    epoch_ms: u64,
}

impl Default for World {
    fn default() -> Self {
        Self::new(&[], 0)
    }
}

impl World {
    /// It knows nothing but the rules.
    pub fn new(rules: &[ClientRule], epoch_ms: u64) -> Self {
        let (geo, persistence, latencies, latency, columns) = Default::default();
        let (rules, notes) = (Rules::new(rules), ArrayQueue::new(1));
        Self {
            geo,
            persistence,
            confidences: None,
            demands: None,
            recent: None,
            latencies,
            latency,
            columns,
            rules,
            notes,
            epoch_ms,
        }
    }

    /// Turns measuring on.
    pub fn measure(&mut self, latencies: Arc<Latencies>, settings: &Latency, sites: &[Arc<Site>]) {
        self.columns = vec![None; sites.len()];
        for site in sites {
            self.columns[site.id as usize] =
                latencies.sites().iter().position(|it| *it == site.name);
        }
        (self.latencies, self.latency) = (Some(latencies), settings.clone());
        self.notes = ArrayQueue::new(NOTES);
    }

    pub fn latencies(&self) -> Option<&Arc<Latencies>> {
        self.latencies.as_ref()
    }

    /// Turns the cores' time into seconds since 1970, which mean the same after a restart.
    #[inline]
    pub fn seconds(&self, now_ms: u64) -> u32 {
        ((self.epoch_ms + now_ms) / 1000) as u32
    }

    pub fn has_pins(&self) -> bool {
        !self.rules.site.is_empty()
    }

    /// The id of the site that a client is pinned to, and the scope of that fact.
    pub fn pin(&self, client: Client) -> (Option<u32>, u8) {
        let (site, prefix) = self.rules.site.get(client.address);
        (site, client.scope(prefix))
    }
}
