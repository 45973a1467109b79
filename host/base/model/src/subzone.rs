//! `[[subzone]]`, and a service's `via`.

use serde::{Deserialize, Serialize};
use windrose_dns::Name;

use crate::address::Address;
use crate::server::Server;
use crate::service::Service;

/// A second-level zone, whose delegation is steered.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Subzone {
    pub name: Name,

    /// The service whose endpoints are its name servers.
    pub servers: Name,
    /// Of the aliases into it.
    pub ttl: u32,
}

impl Server {
    /// Whether it is one of a service's endpoints.
    pub fn is_endpoint_of(&self, servers: &Service) -> bool {
        let is_own =
            |address: &Address| self.public.iter().any(|it| Address::Ip(it.ip()) == *address);
        servers.pool.endpoints.iter().any(|it| is_own(&it.address))
    }
}
