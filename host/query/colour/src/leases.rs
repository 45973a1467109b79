//! One resolver at a time for each spare address.

use std::collections::{BTreeMap, HashMap};

use windrose_model::{Colouring, Network};
use windrose_steer::{Colour, EndpointState, Tints};

use crate::{Acquaintances, Clusters, Colourist, Sighting, Spare, Use, millis};

const BYSTANDERS: usize = 256;

pub(crate) struct Leases {
    settings: Colouring,
    addresses: BTreeMap<Spare, Address>,
    holders: HashMap<u64, Spare>,
    acquaintances: Acquaintances,
    has_changed: bool,
}

struct Address {
    state: State,
    is_usable: bool,
    /// Those who come although no resolver has sent them, as monitors do, with when they last did.
    bystanders: HashMap<Network, u64>,
}

enum State {
    Free,
    /// In quarantine. `requests` are those of its second half.
    Resting {
        until: u64,
        requests: u64,
        is_first: bool,
    },
    Leased(Lease),
}

struct Lease {
    resolver: u64,
    /// When it was granted, and then when the address was first answered.
    since: u64,
    is_taken_up: bool,
    /// When the resolver's latest answer expires, and the requests since halfway from then until it
    /// is abandoned.
    expires: u64,
    late_requests: u64,
}

impl Leases {
    pub(crate) fn new(counts: &[usize], settings: Colouring, now: u64) -> Self {
        let spares = (0..)
            .zip(counts)
            .flat_map(|(endpoint, &count)| (0..count as u8).map(move |it| (endpoint, it)));
        let address = || Address {
            state: rest(&settings, now, true),
            is_usable: false,
            bystanders: HashMap::new(),
        };
        let (holders, acquaintances) = Default::default();
        Self {
            addresses: spares.map(|it| (it, address())).collect(),
            settings,
            holders,
            acquaintances,
            has_changed: false,
        }
    }
}

fn rest(settings: &Colouring, now: u64, is_first: bool) -> State {
    State::Resting {
        until: now + millis(settings.ttl + settings.quarantine),
        requests: 0,
        is_first,
    }
}

/// How long a resolver may stay away after its answer has expired.
fn grace(settings: &Colouring) -> u64 {
    millis(settings.abandon.saturating_sub(settings.ttl))
}

fn is_load(settings: &Colouring, requests: u64, milliseconds: u64) -> bool {
    requests as f64 >= settings.min_load * milliseconds as f64 / 1000.0
}

impl Colourist for Leases {
    fn see_answer(&mut self, sighting: Sighting, now: u64, clusters: &Clusters) {
        let (Sighting { resolver, endpoint, .. }, expires) =
            (sighting, now + 1000 * u64::from(sighting.ttl));
        if let Some(spare) = self.holders.get(&resolver) {
            if let Some(Address { state: State::Leased(lease), .. }) = self.addresses.get_mut(spare)
            {
                (lease.expires, lease.late_requests) = (expires, 0);
                if sighting.is_coloured && !lease.is_taken_up {
                    (lease.since, lease.is_taken_up) = (now, true);
                }
            }
            return;
        }
        // It is coloured again before what was learnt of it grows too old.
        let record = clusters.resolver(resolver);
        let is_due = record
            .coloured
            .is_none_or(|it| now >= 1000 * u64::from(it) + millis(self.settings.max_age) / 2);
        let mut own = self.addresses.range_mut((endpoint, 0)..=(endpoint, u8::MAX));
        if self.acquaintances.has_met(resolver)
            && is_due
            && record.blacklisted.is_none()
            && let Some((&spare, address)) =
                own.find(|(_, it)| it.is_usable && matches!(it.state, State::Free))
        {
            address.state = State::Leased(Lease {
                resolver,
                since: now,
                is_taken_up: false,
                expires,
                late_requests: 0,
            });
            self.holders.insert(resolver, spare);
            self.has_changed = true;
        }
    }

    fn see_visits(
        &mut self,
        spare: Spare,
        client: Network,
        requests: u32,
        now: u64,
        clusters: &mut Clusters,
    ) {
        let Some(Address { state, bystanders, .. }) = self.addresses.get_mut(&spare) else {
            return;
        };
        if let Some(seen) =
            bystanders.get_mut(&client).filter(|seen| now < **seen + millis(self.settings.abandon))
        {
            *seen = now;
            return;
        }
        match state {
            State::Leased(lease) if lease.is_taken_up => {
                clusters.add(client, lease.resolver, now);
                lease.late_requests += if now >= lease.expires + grace(&self.settings) / 2 {
                    requests.into()
                } else {
                    0
                };
            }
            State::Resting { until, requests: sum, is_first }
                if !*is_first || bystanders.len() >= BYSTANDERS =>
            {
                *sum += if now + millis(self.settings.quarantine) / 2 >= *until {
                    requests.into()
                } else {
                    0
                };
            }
            _ if bystanders.len() < BYSTANDERS => _ = bystanders.insert(client, now),
            _ => {}
        }
    }

    fn tick(&mut self, states: &[EndpointState], now: u64, clusters: &mut Clusters) -> bool {
        let settings = &self.settings;
        for (&(endpoint, index), address) in &mut self.addresses {
            address.is_usable =
                states.get(usize::from(endpoint)).is_some_and(|it| it.offers_spare(index));
            address.bystanders.retain(|_, seen| now < *seen + millis(settings.abandon));
            address.state = match &address.state {
                // Clients that still come would be put down to the next resolver.
                State::Resting { until, requests, .. } if now >= *until => {
                    match is_load(settings, *requests, millis(settings.quarantine) / 2) {
                        true => rest(settings, now, false),
                        false => State::Free,
                    }
                }
                State::Leased(lease) => {
                    let is_away = now >= lease.expires + grace(settings);
                    let brings_load = is_load(settings, lease.late_requests, grace(settings) / 2);
                    // One that is overdue is seen through, to tell whether it ignores TTLs.
                    let is_over = lease.is_taken_up
                        && now >= lease.since + millis(settings.colour)
                        && now <= lease.expires;
                    if address.is_usable && !is_away && !is_over {
                        continue;
                    }
                    if address.is_usable && lease.is_taken_up {
                        clusters.end_lease(lease.resolver, is_away && brings_load, now);
                    }
                    self.holders.remove(&lease.resolver);
                    self.has_changed = true;
                    rest(settings, now, false)
                }
                _ => continue,
            };
        }
        std::mem::take(&mut self.has_changed)
    }

    fn tints(&self) -> Tints {
        let colours = self.holders.iter().map(|(&resolver, &(endpoint, spare))| {
            (resolver, Colour { endpoint: Some(endpoint), spare })
        });
        Tints { colours: colours.collect(), ttl: self.settings.ttl.as_secs() as u32 }
    }

    fn use_of(&self, spare: Spare) -> Use {
        match self.addresses.get(&spare).map(|it| &it.state) {
            Some(State::Leased(lease)) => Use::Leased(lease.resolver),
            Some(State::Resting { .. }) => Use::Resting,
            _ => Use::Free,
        }
    }
}
