//! The client data that one policy call reads, and the ECS scope that follows from it.

use std::sync::Arc;

use crate::latency::read_measurement;
use crate::range_map::Spans;
use crate::{Client, Demand, Geo, Origin, Reach, World, latency_group};

/// The RTT between a client and a site, as a policy sees it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RoundTrip {
    pub milliseconds: f64,
    /// The age in seconds: 0 for a configured value, and at least 1 for a measured one.
    pub age: u32,
    /// Whether it was measured only as far as a router on the path.
    pub partial: bool,
    /// Whether it was measured by reflection.
    pub reflected: bool,
    /// How well it predicts the RTTs of the resolver's clients.
    pub confidence: Option<f64>,
}

/// The inputs of a lookup other than the client.
#[derive(Clone, Copy, Default)]
pub struct Occasion {
    pub now_ms: u64,
    /// The salt that identifies the service.
    pub salt: u64,
    pub is_ipv6: bool,
    /// Whether an endpoint of the service is down.
    pub has_failure: bool,
    /// Whether a missing RTT may trigger a latency probe.
    pub may_probe: bool,
}

/// Reads a client's data for a policy, and tracks the ECS scope of what was read.
///
/// Until [`Self::begin`] is called, every lookup returns `None`.
#[derive(Default)]
pub struct Inquiry {
    /// This is kept between decisions, because cloning it for each would make the workers contend
    /// for its reference count.
    db: Option<Arc<World>>,
    client: Option<Client>,
    context: Occasion,
    scope: u8,
}

impl Inquiry {
    /// Starts the lookups of a new decision.
    #[inline]
    pub fn begin(&mut self, db: &Arc<World>, client: Client, context: Occasion) {
        if !self.db.as_ref().is_some_and(|current| Arc::ptr_eq(current, db)) {
            self.db = Some(Arc::clone(db));
        }

        self.client = Some(client);
        self.context = context;
        self.context.may_probe &= client.origin != Origin::Subnet;
        self.scope = 0;
    }

    /// Returns the ECS scope: the shortest prefix around the client for which every value that was
    /// read is the same.
    #[inline]
    pub fn scope(&self) -> u8 {
        self.client.map_or(0, |client| client.scope(self.scope))
    }

    /// Returns the key of the client's group.
    #[inline]
    pub fn group(&mut self) -> u64 {
        self.narrow_to_group().map_or(0, Client::key)
    }

    /// Returns the key of the endpoint that the client's group was given last.
    #[inline]
    pub fn previous(&mut self) -> Option<u64> {
        let client = self.narrow_to_group()?;
        let key = client.salted_key(self.context.salt) ^ u64::from(self.context.is_ipv6);

        self.db.as_ref()?.recent.as_ref()?.get(key)
    }

    /// Returns the estimated demand of the client's group.
    #[inline]
    pub fn demand(&mut self) -> Option<Demand> {
        let client = self.narrow_to_group()?;

        self.db.as_ref()?.demands.as_ref()?.get(self.context.salt, client.group())
    }

    /// Returns the client's latitude and longitude.
    #[inline]
    pub fn location(&mut self) -> Option<[f64; 2]> {
        self.geo_field(|geo| &geo.location).map(|degrees| degrees.map(f64::from))
    }

    #[inline]
    pub fn country(&mut self) -> Option<[u8; 2]> {
        self.geo_field(|geo| &geo.country)
    }

    #[inline]
    pub fn continent(&mut self) -> Option<[u8; 2]> {
        self.geo_field(|geo| &geo.continent)
    }

    #[inline]
    pub fn asn(&mut self) -> Option<u32> {
        self.geo_field(|geo| &geo.asn)
    }

    /// Returns the client's RTT to a site. A `[[client]]` rule overrides a measurement.
    ///
    /// A missing or stale measurement queues a probe request, at most once for each decision.
    #[inline]
    pub fn latency(&mut self, site: u32) -> Option<RoundTrip> {
        let db = self.db.as_deref()?;
        let client = self.client?;

        if let Some(configured) = db.rules.latency.get(&site)
            && let Some(milliseconds) = narrow(&mut self.scope, configured.get(client.address))
        {
            return Some(RoundTrip {
                milliseconds,
                age: 0,
                partial: false,
                reflected: false,
                confidence: None,
            });
        }

        let latencies = db.latencies.as_ref()?;
        let column = db.latency_column(site)?;
        let group = latency_group(client.address);
        let now = db.seconds(self.context.now_ms);
        // Any other group may have a measurement, or get one at any moment.
        self.scope = self.scope.max(group as u8);

        let row = latencies.table.get(group);
        if self.context.may_probe
            && db.latency_settings.active
            && db.needs_measurement(row, column, now)
        {
            self.context.may_probe = false;
            db.request_probe(client, row, self.context.has_failure, now);
        }

        let measurement = read_measurement(row?, column)?;
        if measurement.reach == Reach::Nothing || db.has_expired(measurement, now) {
            return None;
        }

        Some(RoundTrip {
            milliseconds: f64::from(measurement.microseconds) / 1000.0,
            age: measurement.age(now).max(1),
            partial: measurement.reach == Reach::Partial,
            reflected: measurement.reach == Reach::Reflected,
            confidence: db.confidences.as_ref().and_then(|table| table.get(group)),
        })
    }

    /// Narrows the scope to the client's group, and returns the client.
    #[inline]
    fn narrow_to_group(&mut self) -> Option<Client> {
        let client = self.client?;
        self.scope = self.scope.max(client.group_scope());
        Some(client)
    }

    /// Looks up one GeoIP field. A `[[client]]` rule overrides the database.
    #[inline]
    fn geo_field<V: Copy + PartialEq>(&mut self, field: impl Fn(&Geo) -> &Spans<V>) -> Option<V> {
        let db = self.db.as_deref()?;
        let address = self.client?.address;

        let from_rule = narrow(&mut self.scope, field(&db.rules.geo).get(address));
        from_rule.or_else(|| narrow(&mut self.scope, field(&db.geo.load()).get(address)))
    }
}

/// Narrows `scope` to the prefix that a looked-up value is valid for, and returns the value.
#[inline]
fn narrow<V>(scope: &mut u8, (value, prefix_len): (Option<V>, u8)) -> Option<V> {
    *scope = prefix_len.max(*scope);
    value
}
