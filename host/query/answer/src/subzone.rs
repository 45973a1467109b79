//! A delegated subzone whose NS RRset is steered.

use windrose_dns::Name;

/// A subzone whose name servers are chosen for each resolver.
#[derive(Clone)]
pub struct SteeredSubzone {
    pub name: Name,
    /// The index of the service whose endpoints are the name servers.
    pub service_index: usize,
    /// The host name of each endpoint.
    pub hosts: Vec<Name>,
}

impl SteeredSubzone {
    /// The TTL of the glue. It can be long because a host's name is derived from its address, so
    /// the record never changes. If glue expired before its NS record, a resolver could be left
    /// with only a dead server to ask for it.
    pub const GLUE_TTL: u32 = 86_400;
}
