//! Selection for a service with site pins or persistence, which override the policy.

use super::{Stage, Steerer};
use crate::{Choice, Policies, Reason, SelectionOverride, Service};

impl Steerer {
    /// Picks the client's persistent endpoint, or endpoints at its pinned site. If it has
    /// neither, calls [`Steerer::select`]. Returns `false` if the policy failed.
    #[inline(never)]
    pub(super) fn select_with_overrides(
        &mut self,
        mut stage: Stage,
        service: &Service,
        policies: &Policies,
        choice: &mut Choice,
    ) -> bool {
        let Stage { pool, decision, .. } = stage;
        let client_db = &service.client_db;
        let client = decision.client;
        let now_seconds = client_db.unix_seconds(decision.now);

        // A pin applies only while its site has an eligible endpoint.
        let (pinned_site, pin_scope) =
            if service.honours_pins { client_db.pinned_site(client) } else { (None, 0) };
        let pinned_site = pinned_site.filter(|&id| pool.positions_at(Some(id)).next().is_some());
        choice.ecs_scope = pin_scope;

        let persistence = client_db.affinity.as_deref().zip(service.config.steering.persist);
        let affinity_key = decision.key();
        let endpoint_key = |position: u16| pool.view.endpoints[usize::from(position)].key as u32;
        let affinity = persistence.and_then(|(table, _)| table.get(affinity_key, now_seconds));
        let persistent_position = affinity.and_then(|entry| {
            pool.positions_at(pinned_site)
                .find(|&position| endpoint_key(position) == entry.endpoint)
        });
        if persistence.is_some() {
            choice.ecs_scope = pin_scope.max(client.group_scope());
            // With this seed, all workers and nodes make the same first pick without coordination.
            stage.random = affinity_key;
        }

        let mut succeeded = true;
        let selection_override = if let Some(position) = persistent_position {
            choice.endpoints = [position].into_iter().collect();
            choice.reason = Reason::Persistent;
            Some(SelectionOverride::Persistent)
        } else if pinned_site.is_some() {
            let mut rng = fastrand::Rng::with_seed(stage.random);
            pool.pick_by_weight(pinned_site, &mut rng, &mut choice.endpoints);
            choice.reason = Reason::Pinned;
            Some(SelectionOverride::Pinned)
        } else {
            succeeded = self.select(stage, policies, choice);
            None
        };
        if let Some(trace) = self.traces.last_mut() {
            trace.selection_override = selection_override;
        }

        if self.has_side_effects
            && let Some((table, persist)) = persistence
            && let Some(&first_pick) = choice.endpoints.first()
        {
            table.record(affinity_key, endpoint_key(first_pick), affinity, persist, now_seconds);
        }
        succeeded
    }
}
