//! Has pages fetched from the sites that only another node can reach.

use std::sync::Arc;

use windrose_page::{Errand, Fetched};

use super::Fleet;
use super::wire::Ask;
use crate::control::lock;
use crate::page::ROUND;

impl Fleet {
    pub(crate) fn has_node_at(&self, site: &str) -> bool {
        lock(&self.roster).live().any(|(_, beat)| beat.site.as_deref() == Some(site))
    }

    /// Asks the site's own nodes first, and then the others, which its agent may be linked to.
    pub(crate) async fn send_errand(
        &self,
        site: &str,
        errand: Errand,
    ) -> Option<Result<Vec<Fetched>, String>> {
        let rank = |(name, beat): (&Arc<str>, &super::wire::Beat)| {
            (beat.site.as_deref() != Some(site), Arc::clone(name))
        };
        let mut nodes: Vec<_> = lock(&self.roster).live().map(rank).collect();
        nodes.sort();
        let ask = Ask::Page { site: site.into(), errand };
        for (_, node) in nodes.into_iter().filter(|it| *it.1 != self.broker.node) {
            if let Ok(Some(fetched)) = self.broker.ask(&node, &ask, 2 * ROUND).await {
                return Some(fetched);
            }
        }
        None
    }
}
