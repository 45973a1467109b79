//! Runs a policy natively, so that plain `cargo test` and a debugger work.
//!
//! There is no sandbox here and no fuel. `windrose policy test` runs the built module under the
//! server's real limits.
//!
//! ```
//! use windrose_sdk::testing::{Harness, endpoint, settings};
//! use windrose_sdk::{Endpoint, Pool, Query, Select};
//!
//! #[derive(serde::Deserialize)]
//! struct Spill {
//!     limit: f64,
//! }
//!
//! impl Select for Spill {
//!     fn select(&mut self, query: &mut Query) -> usize {
//!         query.endpoints().iter().position(|endpoint| endpoint.load < self.limit).unwrap_or(0)
//!     }
//! }
//!
//! let mut harness = Harness::<Spill>::for_select(settings(r#"{ "limit": 100 }"#))?;
//! let busy = Endpoint { load: 150.0, ..endpoint("192.0.2.1") };
//! harness.update(Pool::new([busy, endpoint("192.0.2.2")]));
//! assert_eq!(harness.pick(), 1);
//! assert_eq!(harness.shares(100), [0.0, 1.0]);
//! # Ok::<(), String>(())
//! ```

pub(crate) mod host;

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;

use crate::log::Level;
use crate::random::mix;
use crate::slot::{Configure, PolicySlot};
use crate::{Endpoint, GroupDemand, Location, Pool, Random, RoundTrip, Select, Settings, Ttl};

/// Settings with these parameters, which are one JSON object, and no bounds on the TTL.
pub fn settings(parameters: &str) -> Settings {
    let service = "www.example.com".into();
    let parameters = parameters.into();
    Settings { service, parameters, min_ttl: None, max_ttl: None, cores: 1 }
}

/// An endpoint with weight 1, load 1 and nothing else known. Its `key` is not the server's.
pub fn endpoint(address: &str) -> Endpoint {
    Endpoint {
        key: address.bytes().fold(0, |key, byte| mix(key ^ u64::from(byte))),
        address: address.into(),
        site: None,
        weight: 1,
        capacity: None,
        load: 1.0,
        loss: None,
        cost: 0.0,
        utilisation: None,
        alarm: false,
        assigned_demand: None,
        metrics: Vec::new(),
    }
}

/// Takes what policies have logged on this thread.
pub fn take_log() -> Vec<(Level, String)> {
    host::LOG.take()
}

/// What [`Client`](crate::Client) returns. By default nothing is known.
#[derive(Clone, Debug, Default)]
pub struct Facts {
    /// The client group's key.
    pub group: u64,
    /// The key of the endpoint that the group was given last.
    pub previous: Option<u64>,
    /// The client's geographic location.
    pub location: Option<Location>,
    /// The client's country, such as `Some(*b"DE")`.
    pub country: Option<[u8; 2]>,
    /// The client's continent, such as `Some(*b"EU")`.
    pub continent: Option<[u8; 2]>,
    /// The client's autonomous system.
    pub asn: Option<u32>,
    /// The RTT to each site, by the site's `id`.
    pub latency: BTreeMap<u32, RoundTrip>,
    /// The client group's request rate.
    pub demand: Option<GroupDemand>,
}

/// Runs a policy for one address family of one service, as one worker would. Its randomness is the
/// same in every run.
pub struct Harness<P> {
    /// The client of the next decisions.
    pub client: Facts,
    /// The time of the next decisions, in milliseconds.
    pub now: u64,
    /// What [`Query::previous_ttl`](crate::Query::previous_ttl) returns.
    pub previous_ttl: Option<u32>,
    slot: PolicySlot<P>,
    update: fn(&mut P, &Pool),
    random: Random,
}

impl<P: DeserializeOwned> Harness<P> {
    fn new(
        settings: &Settings,
        configure: Configure<P>,
        update: fn(&mut P, &Pool),
    ) -> Result<Self, String> {
        let slot = PolicySlot::new(settings, configure)?;
        let random = Random::new(0);
        Ok(Self { client: Facts::default(), now: 0, previous_ttl: None, slot, update, random })
    }

    /// Hands the policy a new pool. Call it before the first decision.
    pub fn update(&mut self, pool: Pool) {
        self.slot.update(pool, self.update);
    }

    /// The policy itself, to look at its fields or to call `save` and `restore`.
    pub fn policy(&mut self) -> &mut P {
        &mut self.slot.policy
    }

    #[track_caller]
    fn decide<T>(&mut self, call: impl FnOnce(&mut PolicySlot<P>, u64, u64) -> T) -> T {
        assert!(!self.slot.pool.endpoints.is_empty(), "call `update` with an endpoint first");
        let previous_ttl = self.previous_ttl.unwrap_or(0);
        host::CONTEXT.set(host::CallContext { client: self.client.clone(), previous_ttl });
        let result = call(&mut self.slot, self.now, self.random.bits());
        host::CONTEXT.take();
        result
    }
}

impl<P: Select> Harness<P> {
    /// Configures a selection policy. The error is what the operator would see.
    pub fn for_select(settings: Settings) -> Result<Self, String> {
        Self::new(&settings, Select::configure, Select::update)
    }

    /// The position that a reply of one address gets.
    #[track_caller]
    pub fn pick(&mut self) -> usize {
        self.picks(1)[0]
    }

    /// The positions that a reply with room for `answers` gets. Panics if one is not in the pool.
    #[track_caller]
    pub fn picks(&mut self, answers: usize) -> Vec<usize> {
        let pool = self.slot.pool.endpoints.len();
        let wanted = answers.min(pool) as u32;

        let mut picks = vec![0];
        let add_pick = |pick| picks.push(pick as usize);
        let first = self.decide(|slot, now, seed| slot.select(wanted, now, seed, add_pick));
        picks[0] = first as usize;
        assert!(picks.iter().all(|&pick| pick < pool), "it picked {picks:?} in a pool of {pool}");
        picks
    }

    /// Each position's share of this many picks, each for a different client group.
    #[track_caller]
    pub fn shares(&mut self, queries: u32) -> Vec<f64> {
        let mut counts = vec![0; self.slot.pool.endpoints.len()];
        let group = self.client.group;
        for query in 0..queries {
            self.client.group = mix(u64::from(query) + 1);
            counts[self.pick()] += 1;
        }
        self.client.group = group;
        counts.into_iter().map(|count| f64::from(count) / f64::from(queries)).collect()
    }
}

impl<P: Ttl> Harness<P> {
    /// Configures a TTL policy. The error is what the operator would see.
    pub fn for_ttl(settings: Settings) -> Result<Self, String> {
        Self::new(&settings, Ttl::configure, Ttl::update)
    }

    /// The TTL of a reply whose first pick is at this position, before the host clamps it.
    #[track_caller]
    pub fn ttl(&mut self, pick: usize) -> u32 {
        self.decide(|slot, now, seed| slot.ttl(pick, now, seed))
    }
}
