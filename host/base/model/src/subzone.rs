//! Subzones, for two tiers of name servers: the `[[subzone]]` sections.

use serde::{Deserialize, Serialize};
use windrose_dns::Name;
use windrose_dns::name::{self, MAX_NAME};

use crate::address::Address;
use crate::server::Server;
use crate::service::Service;

/// The label that replaces `*` in an alias, because resolver libraries refuse `*` there.
const WILDCARD_LABEL: &[u8] = b"\x08wildcard";

/// A second-tier zone, whose delegation is steered.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Subzone {
    pub name: Name,
    /// The service whose endpoints are the subzone's name servers.
    pub servers: Name,
    /// The TTL of the CNAME records that point into the subzone.
    pub ttl: u32,
}

impl Subzone {
    /// Returns the name that a service has in the subzone. There is none if the service is not
    /// below the subzone's parent, or if the name would be too long.
    pub fn alias_for(&self, service: &Name) -> Option<Name> {
        let parent = name::parent(&self.name)?;
        if !name::is_within(service, parent) || service.len() == parent.len() {
            return None;
        }

        let labels = &service[..service.len() - parent.len()];
        let alias = match labels.strip_prefix(b"\x01*") {
            Some(rest) => [WILDCARD_LABEL, rest, &self.name].concat(),
            None => [labels, &self.name].concat(),
        };
        (alias.len() <= MAX_NAME).then(|| Name::from_wire(&alias))
    }
}

impl Server {
    /// Returns whether this server is one of the service's endpoints.
    pub fn is_endpoint_of(&self, servers: &Service) -> bool {
        let is_own = |address: &Address| {
            self.public.iter().any(|public| Address::Ip(public.ip()) == *address)
        };
        servers.pool.endpoints.iter().any(|endpoint| is_own(&endpoint.address))
    }
}
