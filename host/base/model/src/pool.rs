//! Pools: the endpoints that a service answers with, and their health checks.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use windrose_dns::Name;

use crate::address::Address;
use crate::by_name;
use crate::check::Check;
use crate::site::Site;

/// The id of a pool. Each service has a pool of its own, which is named after it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PoolId(Name);

impl PoolId {
    /// Returns the id of a service's own pool.
    pub fn of_service(service: &Name) -> Self {
        Self(service.clone())
    }

    /// Returns the name of the service that owns the pool.
    pub fn service(&self) -> &Name {
        &self.0
    }
}

impl fmt::Display for PoolId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A set of endpoints with the health checks that apply to each of them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pool {
    pub id: PoolId,
    /// The regular endpoints in their configured order, followed by the fallback endpoints.
    pub endpoints: Vec<Endpoint>,
    #[serde(with = "by_name::checks")]
    pub checks: Vec<Arc<Check>>,
    pub all_down: AllDown,
}

/// What to answer when no endpoint is up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum AllDown {
    /// Answer as if all endpoints were up.
    All,
    /// Reply with SERVFAIL.
    Servfail,
    /// Answer with the fallback endpoints.
    Fallback,
}

/// An address or host name that a service can answer with.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Endpoint {
    /// The endpoint's id within its pool. A fallback endpoint may repeat a regular one's address.
    pub address: Address,
    #[serde(with = "by_name::site")]
    pub site: Option<Arc<Site>>,
    pub weight: u32,
    /// The failover tier. An endpoint is answered only while no lower tier has one that is up.
    pub tier: u32,
    pub capacity: Option<f64>,
    pub cost: f64,
    /// Further addresses of the same server, which are used for colouring.
    pub spares: Box<[IpAddr]>,
    /// Whether it is a fallback endpoint, which is never checked and is answered only when nothing
    /// else is up.
    pub fallback: bool,
}

impl Endpoint {
    /// Creates a regular endpoint with the default settings.
    pub fn new(address: Address) -> Self {
        Self {
            address,
            site: None,
            weight: 1,
            tier: 0,
            capacity: None,
            cost: 0.0,
            spares: Box::default(),
            fallback: false,
        }
    }

    /// Returns whether both are the same endpoint, whatever their settings.
    pub fn is_same(&self, other: &Self) -> bool {
        self.address == other.address && self.fallback == other.fallback
    }

    /// Returns whether the address is a host name.
    #[inline]
    pub fn is_host(&self) -> bool {
        matches!(self.address, Address::Host(_))
    }

    /// Returns whether the address is an IPv4 address or, if `is_v4` is false, an IPv6 address.
    pub fn is_ip(&self, is_v4: bool) -> bool {
        matches!(self.address, Address::Ip(ip) if ip.is_ipv4() == is_v4)
    }
}
