//! A service: a DNS name whose answers are steered.

use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use windrose_dns::Name;

use crate::pool::{AllDown, Endpoint, Pool, PoolId};
use crate::steering::{Steering, SteeringId};

/// A DNS name that is answered from a pool, as its steering decides.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Service {
    /// The owner name, which is also the service's id.
    pub name: Name,
    pub pool: Arc<Pool>,
    pub steering: Arc<Steering>,
    /// The name in a subzone that `name` is a CNAME to, and that is steered in its place.
    pub alias: Option<Name>,
    /// Whether an endpoint that is a host name is answered with its addresses, not with a CNAME.
    pub is_flattened: bool,
}

impl Service {
    /// Creates a service with no health checks and the default steering.
    pub fn new(name: Name, endpoints: Vec<Endpoint>) -> Self {
        let pool = Pool {
            id: PoolId::of_service(&name),
            endpoints,
            checks: Vec::new(),
            all_down: AllDown::All,
        };
        let steering = Steering {
            id: SteeringId::of_service(&name),
            rules: Steering::default_rules(),
            answers: 1,
            persist: None,
        };
        Self {
            name,
            pool: Arc::new(pool),
            steering: Arc::new(steering),
            alias: None,
            is_flattened: false,
        }
    }

    /// Iterates over the spare addresses of all its endpoints.
    pub(crate) fn spares(&self) -> impl Iterator<Item = IpAddr> {
        self.pool.endpoints.iter().flat_map(|endpoint| &endpoint.spares).copied()
    }

    /// Returns whether any endpoint has spare addresses for colouring.
    pub fn has_spares(&self) -> bool {
        self.pool.endpoints.iter().any(|endpoint| !endpoint.spares.is_empty())
    }

    /// Returns whether each index means the same endpoint in both services.
    pub fn has_same_endpoints(&self, other: &Self) -> bool {
        let ours = &self.pool.endpoints;
        let theirs = &other.pool.endpoints;
        ours.len() == theirs.len() && ours.iter().zip(theirs).all(|(a, b)| a.is_same(b))
    }
}
