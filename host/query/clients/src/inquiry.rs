//! One policy call's questions about its client.

use std::sync::Arc;

use crate::latencies::figure;
use crate::spans::Spans;
use crate::{Client, Demand, Geo, Origin, Reach, World, latency_group};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RoundTrip {
    pub milliseconds: f64,
    /// Seconds; 0 for a configured figure, and at least 1 for a measured one.
    pub age: u32,
    pub partial: bool,
    pub reflected: bool,
    /// How well it predicts the round trips of the resolver's clients.
    pub confidence: Option<f64>,
}

/// What a decision is about, besides its client.
#[derive(Clone, Copy, Default)]
pub struct Occasion {
    pub now_ms: u64,
    /// Sets the service apart from others.
    pub salt: u64,
    pub is_ipv6: bool,
    /// Whether an endpoint of the service is down.
    pub has_failure: bool,
    /// Whether a missing figure is to be asked for.
    pub may_probe: bool,
}

/// Outside a decision every fact is none.
#[derive(Default)]
pub struct Inquiry {
    /// Kept between decisions, as counting its owners on each would have the cores fight over it.
    world: Option<Arc<World>>,
    client: Option<Client>,
    occasion: Occasion,
    scope: u8,
}

impl Inquiry {
    #[inline]
    pub fn begin(&mut self, world: &Arc<World>, client: Client, occasion: Occasion) {
        if !self.world.as_ref().is_some_and(|it| Arc::ptr_eq(it, world)) {
            self.world = Some(Arc::clone(world));
        }
        (self.client, self.occasion, self.scope) = (Some(client), occasion, 0);
        self.occasion.may_probe &= client.origin != Origin::Subnet;
    }

    /// The widest prefix around the client across which all that was read is the same.
    #[inline]
    pub fn scope(&self) -> u8 {
        self.client.map_or(0, |client| client.scope(self.scope))
    }

    #[inline]
    pub fn group(&mut self) -> u64 {
        let Some(client) = self.client else { return 0 };
        self.scope = self.scope.max(client.group_scope());
        client.key()
    }

    /// The key of the endpoint that the group was given last.
    pub fn previous(&mut self) -> Option<u64> {
        self.group();
        let key = self.client?.salted_key(self.occasion.salt) ^ u64::from(self.occasion.is_ipv6);
        self.world.as_ref()?.recent.as_ref()?.get(key)
    }

    pub fn demand(&mut self) -> Option<Demand> {
        self.group();
        self.world.as_ref()?.demands.as_ref()?.get(self.occasion.salt, self.client?.group())
    }

    /// Latitude and longitude.
    #[inline]
    pub fn location(&mut self) -> Option<[f64; 2]> {
        self.place(|geo| &geo.location).map(|degrees| degrees.map(f64::from))
    }

    pub fn country(&mut self) -> Option<[u8; 2]> {
        self.place(|geo| &geo.country)
    }

    pub fn continent(&mut self) -> Option<[u8; 2]> {
        self.place(|geo| &geo.continent)
    }

    pub fn asn(&mut self) -> Option<u32> {
        self.place(|geo| &geo.asn)
    }

    /// A rule's figure wins over a measured one.
    pub fn latency(&mut self, site: u32) -> Option<RoundTrip> {
        let (world, address) = (self.world.as_deref()?, self.client?.address);
        let configured = world.rules.latency.get(&site);
        if let Some(milliseconds) =
            configured.and_then(|it| narrow(&mut self.scope, it.get(address)))
        {
            return Some(RoundTrip {
                milliseconds,
                age: 0,
                partial: false,
                reflected: false,
                confidence: None,
            });
        }
        let (latencies, column) =
            (world.latencies.as_ref()?, (*world.columns.get(site as usize)?)?);
        let (group, now) = (latency_group(address), world.seconds(self.occasion.now_ms));
        // Any other group may have a figure, or get one at any moment.
        self.scope = self.scope.max(group as u8);
        let row = latencies.table.find(group);
        if self.occasion.may_probe && world.latency.active && world.lacks(row, column, now) {
            self.occasion.may_probe = false;
            world.note_want(self.client?, row, self.occasion.has_failure, now);
        }
        let figure = figure(row?, column).filter(|it| it.reach != Reach::Nothing)?;
        (u64::from(figure.age(now)) <= world.latency.max_age.as_secs()).then(|| RoundTrip {
            milliseconds: f64::from(figure.microseconds) / 1000.0,
            age: figure.age(now).max(1),
            partial: figure.reach == Reach::Partial,
            reflected: figure.reach == Reach::Reflected,
            confidence: world.confidences.as_ref().and_then(|it| it.get(group)),
        })
    }

    /// A rule wins over the database.
    #[inline]
    fn place<V: Copy + PartialEq>(&mut self, fact: impl Fn(&Geo) -> &Spans<V>) -> Option<V> {
        let (world, address) = (self.world.as_deref()?, self.client?.address);
        let from_rule = narrow(&mut self.scope, fact(&world.rules.geo).get(address));
        from_rule.or_else(|| narrow(&mut self.scope, fact(&world.geo.load()).get(address)))
    }
}

#[inline]
fn narrow<V>(scope: &mut u8, (value, prefix): (Option<V>, u8)) -> Option<V> {
    *scope = prefix.max(*scope);
    value
}
