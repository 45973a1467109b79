//! Assignments of spare addresses to resolvers, for colouring.

use std::collections::HashMap;

/// The resolvers that get a spare address in place of an endpoint's own address.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ColourAssignments {
    /// The colour of each resolver, keyed by its client group.
    pub colours: HashMap<u64, Colour>,
    /// The maximum TTL of an answer with a spare address.
    pub ttl: u32,
}

/// The spare address that is assigned to a resolver.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Colour {
    /// The index of the endpoint that the colour applies to, or `None` for all endpoints.
    pub endpoint: Option<u16>,
    /// An index into the endpoint's spare addresses.
    pub spare: u8,
}
