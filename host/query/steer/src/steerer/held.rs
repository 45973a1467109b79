//! Selection for a service whose clients may be pinned to a site, or kept on an endpoint.

use super::{Choice, Reason, Steerer, Turn};
use crate::{Hold, Policies, Service};

impl Steerer {
    /// As [`Steerer::select`], which it calls unless the client is held.
    #[inline(never)]
    pub(super) fn select_held(
        &mut self,
        mut turn: Turn,
        service: &Service,
        policies: &Policies,
        choice: &mut Choice,
    ) -> bool {
        let (Turn { pool, decision, .. }, world) = (turn, &service.world);
        let (client, now) = (decision.client, world.seconds(decision.now));
        let (site, scope) = if service.heeds_pins { world.pin(client) } else { (None, 0) };
        let site = site.filter(|&id| pool.positions_at(Some(id)).next().is_some());
        choice.scope = scope;

        let persistence = world.persistence.as_deref().zip(service.config.steering.persist);
        let key = decision.key();
        let endpoint = |position: u16| pool.view.endpoints[usize::from(position)].key as u32;
        let earlier = persistence.and_then(|(table, _)| table.recall(key, now));
        let kept = earlier.and_then(|tie| {
            Some((tie, pool.positions_at(site).find(|&it| endpoint(it) == tie.endpoint)?))
        });
        if persistence.is_some() {
            choice.scope = scope.max(client.group_scope());
            // Cores and nodes then draw the same first pick without having heard of each other's.
            turn.random = key;
        }

        let hold = kept.map(|_| Hold::Persistent).or(site.map(|_| Hold::Pinned));
        let mut decided = true;
        match (kept, site) {
            (Some((_, position)), _) => {
                choice.endpoints = [position].into_iter().collect();
                choice.reason = Reason::Persistent;
            }
            (None, Some(_)) => {
                let mut random = fastrand::Rng::with_seed(turn.random);
                pool.pick_by_weight(site, &mut random, &mut choice.endpoints);
                choice.reason = Reason::Pinned;
            }
            (None, None) => decided = self.select(turn, policies, choice),
        }
        if let Some(trace) = self.traces.last_mut() {
            trace.hold = hold;
        }
        if let (Some((table, persist)), Some(&first)) = (persistence, choice.endpoints.first())
            && self.leaves_marks
        {
            table.note(key, endpoint(first), earlier, persist, now);
        }
        decided
    }
}
