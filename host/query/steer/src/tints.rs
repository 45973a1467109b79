//! Which resolvers are answered with a spare address in place of an endpoint's own.

use std::collections::HashMap;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Tints {
    /// By the resolvers' group.
    pub colours: HashMap<u64, Colour>,
    /// The longest TTL of such an answer.
    pub ttl: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Colour {
    /// The index of the endpoint that it holds for; none for all.
    pub endpoint: Option<u16>,
    /// An index into that endpoint's spare addresses.
    pub spare: u8,
}
