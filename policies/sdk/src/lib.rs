//! Write selection and TTL policies for Windrose.
//!
//! A policy is a struct that implements [`Select`] or [`Ttl`] and is named in [`policy!`]. Its
//! fields are the operator's parameters; mark any others `#[serde(skip)]`. Each address family
//! of each service gets a value of its own, on every worker.
//!
//! ```
//! use serde::Deserialize;
//! use windrose_sdk::{Query, Select, policy};
//!
//! /// The first endpoint whose load is under `limit`, else the first of all.
//! #[derive(Deserialize)]
//! struct Spill {
//!     limit: f64,
//! }
//!
//! impl Select for Spill {
//!     fn select(&mut self, query: &mut Query) -> usize {
//!         let free = query.unpicked().find(|(_, endpoint)| endpoint.load < self.limit);
//!         free.map_or(0, |(position, _)| position)
//!     }
//! }
//!
//! policy!(select = Spill);
//! ```
//!
//! [`testing`] runs a policy under plain `cargo test`.

#![deny(missing_docs, unsafe_code)]

#[doc(hidden)]
#[allow(unsafe_code, missing_docs, clippy::all)]
pub mod bindings;
mod client;
mod demand;
#[doc(hidden)]
pub mod exports;
mod globe;
mod hashing;
pub mod log;
mod parameters;
mod query;
mod random;
mod sites;
mod slot;
mod state;
#[cfg(not(target_arch = "wasm32"))]
pub mod testing;
mod weighted;

/// The policy's imports.
mod host {
    #[cfg(target_arch = "wasm32")]
    pub(crate) use crate::bindings::windrose::policy::{client::*, log::write, reply::*};
    #[cfg(not(target_arch = "wasm32"))]
    pub(crate) use crate::testing::host::*;
}

pub use bindings::windrose::policy::client::{GroupDemand, RoundTrip};
pub use bindings::windrose::policy::types::{
    Endpoint, Location, Metric, Pool, Settings, Site, State,
};
pub use client::Client;
pub use demand::{Bins, Commitment, calm_capacities};
pub use globe::Point;
pub use hashing::ConsistentHash;
pub use parameters::{Seconds, not_negative};
pub use query::Query;
pub use random::Random;
pub use sites::{Estimate, Place, Sites};
pub use weighted::WeightedChoice;

use serde::de::DeserializeOwned;

/// Chooses the endpoints of a reply.
pub trait Select: DeserializeOwned {
    /// Validates the parameters after they are parsed. An error is shown to the operator.
    fn configure(&mut self, _settings: &Settings) -> Result<(), String> {
        Ok(())
    }

    /// Called when the pool has changed. Precompute here whatever does not depend on the query.
    fn update(&mut self, _pool: &Pool) {}

    /// Returns a position in the pool. It is called once for each address that the reply has
    /// room for; returning a position that is already picked ends the reply early.
    fn select(&mut self, query: &mut Query) -> usize;

    /// Returns the state to hand over to the policy that replaces this one.
    fn save(&self) -> Option<State> {
        None
    }

    /// Receives the state of the policy that this one replaces, before the first `update`.
    fn restore(&mut self, _state: &State) {}
}

/// Chooses how long a reply may be cached.
pub trait Ttl: DeserializeOwned {
    /// Validates the parameters after they are parsed. An error is shown to the operator.
    fn configure(&mut self, _settings: &Settings) -> Result<(), String> {
        Ok(())
    }

    /// Called when the pool has changed.
    fn update(&mut self, _pool: &Pool) {}

    /// Returns the TTL in seconds for a reply whose first pick is at position `pick`. The host
    /// clamps the result to the service's `min` and `max`.
    fn ttl(&mut self, query: &mut Query, pick: usize) -> u32;

    /// Returns the state to hand over to the policy that replaces this one.
    fn save(&self) -> Option<State> {
        None
    }

    /// Receives the state of the policy that this one replaces, before the first `update`.
    fn restore(&mut self, _state: &State) {}
}

impl Endpoint {
    /// The value of a named metric, if the endpoint has it.
    pub fn metric(&self, name: &str) -> Option<f64> {
        let metric = self.metrics.iter().find(|metric| metric.name == name);
        metric.map(|metric| metric.value)
    }
}

/// Exports a policy: `policy!(select = A)`, `policy!(ttl = B)` or `policy!(select = A, ttl = B)`.
#[macro_export]
macro_rules! policy {
    (select = $select:ty, ttl = $ttl:ty $(,)?) => {
        $crate::policy!(select = $select);
        $crate::policy!(ttl = $ttl);
    };
    (select = $policy:ty $(,)?) => {
        $crate::policy!(@export $policy, selection, export_selection);
    };
    (ttl = $policy:ty $(,)?) => {
        $crate::policy!(@export $policy, ttl, export_ttl);
    };
    (@export $policy:ty, $world:ident, $export:ident) => {
        // Native builds, such as `cargo test`, check the policy but export nothing.
        #[cfg_attr(not(target_arch = "wasm32"), allow(dead_code))]
        const _: () = {
            struct WindroseHome;
            impl $crate::exports::Home for WindroseHome {
                type Policy = $policy;
                #[inline]
                fn with<R>(f: impl FnOnce(&mut $crate::exports::Services<$policy>) -> R) -> R {
                    ::std::thread_local! {
                        static SERVICES: ::std::cell::RefCell<$crate::exports::Services<$policy>> =
                            const { ::std::cell::RefCell::new($crate::exports::Services::new()) };
                    }
                    SERVICES.with_borrow_mut(f)
                }
            }
            type WindroseExport = $crate::exports::Export<WindroseHome>;
            #[cfg(target_arch = "wasm32")]
            $crate::bindings::$world::$export!(WindroseExport with_types_in $crate::bindings::$world);
        };
    };
}
