//! The client data that one policy call reads, and the ECS scope that follows from it.

use std::sync::Arc;

use crate::latency::read_measurement;
use crate::range_map::IpRangeMap;
use crate::{AddressSource, Client, ClientDb, DemandEstimate, GeoDb, Reach, resolver_group};

/// The RTT between a client and a site, as a policy sees it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ClientRtt {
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
pub struct LookupContext {
    pub now_ms: u64,
    /// The salt that identifies the service.
    pub salt: u64,
    pub is_ipv6: bool,
    /// Whether an endpoint of the service is down.
    pub has_down_endpoint: bool,
    /// Whether a missing RTT may trigger a latency probe.
    pub may_probe: bool,
}

/// Reads a client's data for a policy, and tracks the ECS scope of what was read.
///
/// Until [`Self::begin`] is called, every lookup returns `None`.
#[derive(Default)]
pub struct ClientLookup {
    /// This is kept between decisions, because cloning it for each would make the workers contend
    /// for its reference count.
    db: Option<Arc<ClientDb>>,
    client: Option<Client>,
    context: LookupContext,
    /// The length of the prefix around the client's address for which what was read is the same.
    scope: u8,
    /// Whether something that was read is unknown.
    has_unknown: bool,
}

impl ClientLookup {
    /// Starts the lookups of a new decision.
    #[inline]
    pub fn begin(&mut self, db: &Arc<ClientDb>, client: Client, context: LookupContext) {
        if !self.db.as_ref().is_some_and(|current| Arc::ptr_eq(current, db)) {
            self.db = Some(Arc::clone(db));
        }

        self.client = Some(client);
        self.context = context;
        self.context.may_probe &= client.source != AddressSource::Ecs;
        self.scope = 0;
        self.has_unknown = false;
    }

    /// Returns the ECS scope: the shortest prefix around the client for which every value that was
    /// read is the same.
    #[inline]
    pub fn scope(&self) -> u8 {
        let Some(client) = self.client else { return 0 };
        if self.has_unknown {
            client.scope_of_unknown(self.scope)
        } else {
            client.scope(self.scope)
        }
    }

    /// Returns the key of the client's group.
    #[inline]
    pub fn group(&mut self) -> u64 {
        self.narrow_to_group().map_or(0, Client::key)
    }

    /// Returns the key of the endpoint that the client's group was given last.
    #[inline]
    pub fn previous_endpoint(&mut self) -> Option<u64> {
        let client = self.narrow_to_group()?;
        let key = client.salted_key(self.context.salt) ^ u64::from(self.context.is_ipv6);

        self.db.as_ref()?.last_endpoints.as_ref()?.get(key)
    }

    /// Returns the estimated demand of the client's group.
    #[inline]
    pub fn demand(&mut self) -> Option<DemandEstimate> {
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
    pub fn latency(&mut self, site: u32) -> Option<ClientRtt> {
        let db = self.db.as_deref()?;
        let client = self.client?;

        if let Some(configured) = db.rules.latency.get(&site)
            && let Some(milliseconds) = narrow(&mut self.scope, configured.get(client.address))
        {
            return Some(ClientRtt {
                milliseconds,
                age: 0,
                partial: false,
                reflected: false,
                confidence: None,
            });
        }

        self.has_unknown = true;
        let latencies = db.latencies.as_ref()?;
        let column = db.latency_column(site)?;
        let group = resolver_group(client.address);
        let now = db.unix_seconds(self.context.now_ms);
        // Any other group may have a measurement, or get one at any moment.
        self.scope = self.scope.max(group as u8);

        let row = latencies.table.get(group);
        if self.context.may_probe
            && db.latency_settings.active
            && db.needs_measurement(row, column, now)
        {
            self.context.may_probe = false;
            db.request_probe(client, row, self.context.has_down_endpoint, now);
        }

        let measurement = read_measurement(row?, column)?;
        if measurement.reach == Reach::Unreachable || db.has_expired(measurement, now) {
            return None;
        }

        Some(ClientRtt {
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
        self.scope = self.scope.max(client.group() as u8);
        Some(client)
    }

    /// Looks up one GeoIP field. A `[[client]]` rule overrides the database.
    #[inline]
    fn geo_field<V: Copy + PartialEq>(
        &mut self,
        field: impl Fn(&GeoDb) -> &IpRangeMap<V>,
    ) -> Option<V> {
        let db = self.db.as_deref()?;
        let address = self.client?.address;

        let from_rule = narrow(&mut self.scope, field(&db.rules.geo).get(address));
        let value =
            from_rule.or_else(|| narrow(&mut self.scope, field(&db.geo.load()).get(address)));
        self.has_unknown |= value.is_none();
        value
    }
}

/// Narrows `scope` to the prefix that a looked-up value is valid for, and returns the value.
#[inline]
fn narrow<V>(scope: &mut u8, (value, prefix_len): (Option<V>, u8)) -> Option<V> {
    *scope = prefix_len.max(*scope);
    value
}
