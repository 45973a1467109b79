//! Shares colour assignments.
//!
//! Only the leader leases spare addresses, or two resolvers could be given the same one. The other
//! nodes answer with its assignments.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use windrose_nats::Delivery;
use windrose_publisher::{Deployment, ServiceRuntime};
use windrose_steer::{Colour, ColourAssignments};
use windrose_supervisor::Heartbeat;

use crate::fleet::Fleet;
use crate::wire::ColourPart;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
const RESEND_INTERVAL: Duration = Duration::from_secs(3);
const ROWS_PER_PART: usize = 40_000;

/// Sends the assignments while this node leads, and otherwise receives them.
pub(crate) struct ColourSync {
    fleet: Arc<Fleet>,
    reassembly: Mutex<Reassembly>,
}

/// The parts of one service's assignments that have arrived so far.
#[derive(Default)]
struct Reassembly {
    layout: u64,
    next_part: usize,
    colours: HashMap<u64, Colour>,
}

impl ColourSync {
    pub fn new(fleet: &Arc<Fleet>) -> Self {
        Self { fleet: Arc::clone(fleet), reassembly: Mutex::default() }
    }

    pub async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        let fleet = &self.fleet;
        let mut leader = None;
        // By the service's salt: what was last sent, and when.
        let mut sent = HashMap::<u64, (Weak<ColourAssignments>, Instant)>::new();
        let mut scanned = Weak::<Deployment>::new();
        let mut services = Vec::new();
        loop {
            heartbeat.sleep(POLL_INTERVAL).await;
            let Ok(deployment) = fleet.publisher.deployment() else { continue };
            if scanned.as_ptr() != Arc::as_ptr(&deployment) {
                scanned = Arc::downgrade(&deployment);
                services = coloured_services(&deployment).cloned().collect();
            }
            drop(deployment);

            let previous_leader = std::mem::replace(&mut leader, fleet.peers.leader());
            if leader.as_deref() != Some(fleet.node()) {
                if leader != previous_leader {
                    for service in &services {
                        self.publish(service, Arc::default());
                    }
                }
                continue;
            }

            sent.retain(|_, (colours, at)| {
                colours.strong_count() > 0 && at.elapsed() < RESEND_INTERVAL
            });
            for service in &services {
                let salt = service.served.salt;
                let colours = service.served.colour_assignments.load_full();
                if sent.get(&salt).is_none_or(|(last, _)| last.as_ptr() != Arc::as_ptr(&colours)) {
                    sent.insert(salt, (Arc::downgrade(&colours), Instant::now()));
                    heartbeat.wait(self.send(service.layout(), &colours)).await;
                }
            }
        }
    }

    pub fn receive(&self, delivery: &Delivery) {
        let Some((node, part)) = self.fleet.read_from_peer::<ColourPart>(delivery) else { return };
        if self.fleet.peers.leader() != Some(node) {
            return;
        }

        let layout = part.layout;
        let Some(colours) = self.reassembly.lock().add(part) else { return };
        let Ok(deployment) = self.fleet.publisher.deployment() else { return };
        if let Some(service) = coloured_services(&deployment).find(|found| found.layout() == layout)
        {
            self.publish(service, Arc::new(colours));
        }
    }

    async fn send(&self, layout: u64, assignments: &ColourAssignments) {
        let mut rows = Vec::new();
        for (&resolver, colour) in &assignments.colours {
            rows.push((resolver, colour.endpoint, colour.spare));
        }

        let parts = rows.len().div_ceil(ROWS_PER_PART).max(1);
        let mut rows = rows.into_iter();
        for index in 0..parts {
            let colours = rows.by_ref().take(ROWS_PER_PART).collect();
            let part = ColourPart { layout, ttl: assignments.ttl, part: (index, parts), colours };
            self.fleet.broadcast("tints", &part).await;
        }
    }

    fn publish(&self, service: &ServiceRuntime, colours: Arc<ColourAssignments>) {
        self.fleet.publisher.retire(service.served.colour_assignments.swap(colours));
    }
}

impl Reassembly {
    /// Returns the assignments once their last part has come, unless one was lost.
    fn add(
        &mut self,
        ColourPart { layout, ttl, part, colours }: ColourPart,
    ) -> Option<ColourAssignments> {
        let (index, parts) = part;
        if index == 0 {
            *self = Self { layout, ..Self::default() };
        }
        if self.layout != layout || self.next_part != index {
            return None;
        }

        self.next_part += 1;
        for (resolver, endpoint, spare) in colours {
            self.colours.insert(resolver, Colour { endpoint, spare });
        }
        (self.next_part == parts)
            .then(|| ColourAssignments { colours: std::mem::take(&mut self.colours), ttl })
    }
}

fn coloured_services(deployment: &Deployment) -> impl Iterator<Item = &Arc<ServiceRuntime>> {
    deployment.services.iter().filter(|service| service.config().has_spares())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn assignments_that_lack_a_part_are_dropped() {
        let mut reassembly = Reassembly::default();
        let mut add = |index: usize| {
            let colours = vec![(index as u64, None, 0)];
            let part = ColourPart { layout: 7, ttl: 5, part: (index, 3), colours };
            reassembly.add(part).map(|assignments| assignments.colours.len())
        };
        assert_eq!([add(0), add(2)], [None, None]);
        assert_eq!([add(0), add(1), add(2)], [None, None, Some(3)]);
    }
}
