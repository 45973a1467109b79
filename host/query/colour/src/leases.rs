//! Colouring by lease: each spare address goes to one resolver at a time.

use std::collections::{BTreeMap, HashMap};

use windrose_model::{Colouring, Network};
use windrose_steer::{Colour, ColourAssignments, EndpointState};

use crate::allocator::SeenResolvers;
use crate::time::millis;
use crate::{Clusters, ColourAllocator, ObservedAnswer, SpareId, SpareUsage};

const MAX_DIRECT_CLIENTS: usize = 256;

pub(crate) struct LeaseAllocator {
    settings: Colouring,
    addresses: BTreeMap<SpareId, SpareAddress>,
    /// The address that each resolver has leased.
    holders: HashMap<u64, SpareId>,
    seen: SeenResolvers,
    has_changed: bool,
}

struct SpareAddress {
    state: State,
    is_usable: bool,
    /// The clients that connect without being sent by a resolver, such as monitors, and when each
    /// last did.
    direct_clients: HashMap<Network, u64>,
}

enum State {
    Free,
    Quarantined {
        until: u64,
        /// The requests in the second half of the quarantine.
        late_requests: u64,
        /// Whether this is the quarantine at start-up, in which direct clients are identified.
        is_initial: bool,
    },
    Leased(Lease),
}

struct Lease {
    resolver: u64,
    /// When the lease was granted, or once it is active, when it became so.
    since: u64,
    /// Whether the resolver has been given the address in an answer.
    is_active: bool,
    /// When the resolver's latest answer expires.
    answer_expires: u64,
    /// The requests in the second half of the grace period after that.
    late_requests: u64,
}

impl State {
    fn quarantine(settings: &Colouring, now: u64, is_initial: bool) -> Self {
        let until = now + millis(settings.ttl + settings.quarantine);
        Self::Quarantined { until, late_requests: 0, is_initial }
    }
}

impl LeaseAllocator {
    /// `spare_counts` has the number of spare addresses of each endpoint.
    pub(crate) fn new(spare_counts: &[usize], settings: Colouring, now: u64) -> Self {
        let mut addresses = BTreeMap::new();
        for (endpoint, &count) in (0..).zip(spare_counts) {
            for index in 0..count as u8 {
                let address = SpareAddress {
                    state: State::quarantine(&settings, now, true),
                    is_usable: false,
                    direct_clients: HashMap::new(),
                };
                addresses.insert((endpoint, index), address);
            }
        }

        Self {
            settings,
            addresses,
            holders: HashMap::new(),
            seen: SeenResolvers::default(),
            has_changed: false,
        }
    }

    /// Returns whether a resolver should be given a lease.
    fn is_due(&self, resolver: u64, now: u64, clusters: &Clusters) -> bool {
        let record = clusters.resolver(resolver);
        // A resolver is coloured again before its clusters grow too old.
        let interval = millis(self.settings.max_age) / 2;

        record.blacklisted.is_none()
            && record.coloured.is_none_or(|ended| now >= 1000 * u64::from(ended) + interval)
    }
}

/// Returns how long a resolver may go without querying after its answer has expired.
fn grace_ms(settings: &Colouring) -> u64 {
    millis(settings.abandon.saturating_sub(settings.ttl))
}

/// Returns whether this many requests in `span_ms` reach the `min_load` rate.
fn reaches_min_load(settings: &Colouring, requests: u64, span_ms: u64) -> bool {
    requests as f64 >= settings.min_load * span_ms as f64 / 1000.0
}

impl ColourAllocator for LeaseAllocator {
    fn record_answer(&mut self, answer: ObservedAnswer, now: u64, clusters: &Clusters) {
        let ObservedAnswer { resolver, endpoint, is_coloured, ttl } = answer;
        let answer_expires = now + 1000 * u64::from(ttl);

        if let Some(spare) = self.holders.get(&resolver) {
            if let Some(address) = self.addresses.get_mut(spare)
                && let State::Leased(lease) = &mut address.state
            {
                lease.answer_expires = answer_expires;
                lease.late_requests = 0;
                if is_coloured && !lease.is_active {
                    lease.since = now;
                    lease.is_active = true;
                }
            }
            return;
        }

        if !self.seen.is_repeat(resolver) || !self.is_due(resolver, now, clusters) {
            return;
        }

        let free = self
            .addresses
            .range_mut((endpoint, 0)..=(endpoint, u8::MAX))
            .find(|(_, address)| address.is_usable && matches!(address.state, State::Free));
        if let Some((&spare, address)) = free {
            address.state = State::Leased(Lease {
                resolver,
                since: now,
                is_active: false,
                answer_expires,
                late_requests: 0,
            });
            self.holders.insert(resolver, spare);
            self.has_changed = true;
        }
    }

    fn record_requests(
        &mut self,
        spare: SpareId,
        client: Network,
        requests: u32,
        now: u64,
        clusters: &mut Clusters,
    ) {
        let Some(address) = self.addresses.get_mut(&spare) else { return };
        if let Some(last_seen) = address.direct_clients.get_mut(&client)
            && now < *last_seen + millis(self.settings.abandon)
        {
            *last_seen = now;
            return;
        }

        let has_room = address.direct_clients.len() < MAX_DIRECT_CLIENTS;
        match &mut address.state {
            State::Leased(lease) if lease.is_active => {
                clusters.add(client, lease.resolver, now);
                if now >= lease.answer_expires + grace_ms(&self.settings) / 2 {
                    lease.late_requests += u64::from(requests);
                }
            }
            State::Quarantined { until, late_requests, is_initial }
                if !*is_initial || !has_room =>
            {
                let is_second_half = now + millis(self.settings.quarantine) / 2 >= *until;
                if is_second_half {
                    *late_requests += u64::from(requests);
                }
            }
            _ if has_room => {
                address.direct_clients.insert(client, now);
            }
            _ => {}
        }
    }

    fn tick(&mut self, states: &[EndpointState], now: u64, clusters: &mut Clusters) -> bool {
        let settings = &self.settings;
        let grace = grace_ms(settings);

        for (&(endpoint, index), address) in &mut self.addresses {
            let endpoint_state = states.get(usize::from(endpoint));
            address.is_usable = endpoint_state.is_some_and(|state| state.can_use_spare(index));
            address.direct_clients.retain(|_, seen| now < *seen + millis(settings.abandon));

            address.state = match &address.state {
                State::Quarantined { until, late_requests, .. } if now >= *until => {
                    // Clients that still connect would be attributed to the next resolver.
                    if reaches_min_load(settings, *late_requests, millis(settings.quarantine) / 2) {
                        State::quarantine(settings, now, false)
                    } else {
                        State::Free
                    }
                }
                State::Leased(lease) => {
                    let is_abandoned = now >= lease.answer_expires + grace;
                    // A lease whose answer has expired goes on, to show whether the resolver
                    // ignores TTLs.
                    let is_complete = lease.is_active
                        && now >= lease.since + millis(settings.colour)
                        && now <= lease.answer_expires;
                    if address.is_usable && !is_abandoned && !is_complete {
                        continue;
                    }

                    if address.is_usable && lease.is_active {
                        let ignores_ttls = is_abandoned
                            && reaches_min_load(settings, lease.late_requests, grace / 2);
                        clusters.end_lease(lease.resolver, ignores_ttls, now);
                    }
                    self.holders.remove(&lease.resolver);
                    self.has_changed = true;
                    State::quarantine(settings, now, false)
                }
                State::Free | State::Quarantined { .. } => continue,
            };
        }

        std::mem::take(&mut self.has_changed)
    }

    fn assignments(&self) -> ColourAssignments {
        let colours = self.holders.iter().map(|(&resolver, &(endpoint, spare))| {
            (resolver, Colour { endpoint: Some(endpoint), spare })
        });

        ColourAssignments { colours: colours.collect(), ttl: self.settings.ttl.as_secs() as u32 }
    }

    fn usage(&self, spare: SpareId) -> SpareUsage {
        match self.addresses.get(&spare).map(|address| &address.state) {
            Some(State::Leased(lease)) => SpareUsage::Leased(lease.resolver),
            Some(State::Quarantined { .. }) => SpareUsage::Quarantined,
            Some(State::Free) | None => SpareUsage::Free,
        }
    }
}
