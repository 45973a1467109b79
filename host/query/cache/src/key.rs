//! The key of a cache entry.

use std::net::IpAddr;

use windrose_dns::{Name, Query, RecordType};
use windrose_model::Network;

/// A question, with everything else that its answer depends on.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    pub name: Name,
    pub variant: Variant,
}

/// The part of a key other than the name. It can be built without allocating.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Variant {
    pub record_type: RecordType,
    pub dnssec_ok: bool,
    pub checking_disabled: bool,
    /// The server that an intercepted query was addressed to.
    pub server: Option<IpAddr>,
    pub ecs: Option<EcsKey>,
}

/// The ECS prefixes that a key applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum EcsKey {
    /// It applies only to this prefix.
    Exact(Network),
    /// It applies to this prefix and to any inside it.
    Within(Network),
}

impl Variant {
    /// Returns the variant of a query that has no flags and no ECS option.
    #[inline]
    pub fn plain(record_type: RecordType) -> Self {
        Self { record_type, dnssec_ok: false, checking_disabled: false, server: None, ecs: None }
    }

    /// Returns the variant of a query.
    #[inline]
    pub fn from_query(query: &Query) -> Self {
        let edns = query.edns.as_ref();
        let subnet = edns.and_then(|edns| edns.ecs).map(|ecs| {
            let network = Network::new(ecs.address(), ecs.source_prefix_len());
            EcsKey::Exact(network.truncate(max_source_prefix(network)))
        });

        Self {
            dnssec_ok: edns.is_some_and(|edns| edns.dnssec_ok),
            checking_disabled: query.checking_disabled(),
            ecs: subnet,
            ..Self::plain(query.record_type)
        }
    }

    /// Returns the variant under which to cache a reply that is known to suit only this prefix.
    #[must_use]
    pub fn with_source_as_scope(self) -> Self {
        self.with_scope(self.ecs.map_or(0, |ecs| ecs.network().prefix_len()))
    }

    /// Returns the variant under which to cache a reply that has this ECS scope (RFC 7871 §7.3.1).
    pub(crate) fn with_scope(self, scope: u8) -> Self {
        let subnet = self.ecs.map(EcsKey::network).map(|network| {
            let source = network.prefix_len();
            let is_source_too_short = scope > source && source < max_source_prefix(network);

            if source == 0 || is_source_too_short {
                EcsKey::Exact(network)
            } else {
                EcsKey::Within(network.truncate(scope))
            }
        });

        Self { ecs: subnet, ..self }
    }
}

impl EcsKey {
    #[inline]
    pub fn network(self) -> Network {
        let (Self::Exact(network) | Self::Within(network)) = self;
        network
    }

    /// Returns the ECS scope of a reply from an entry with this key.
    #[inline]
    pub(crate) fn scope(self) -> u8 {
        match self {
            Self::Within(network) => network.prefix_len(),
            Self::Exact(network) if network.prefix_len() == 0 => 0,
            // A scope longer than the source keeps the client from using it for longer prefixes.
            Self::Exact(network) => network.prefix_len() + 1,
        }
    }
}

/// Returns the most bits of a client's address that are sent upstream (RFC 7871 §11.1).
#[inline]
fn max_source_prefix(network: Network) -> u8 {
    if network.address().is_ipv4() { 24 } else { 56 }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn network(text: &str) -> Network {
        text.parse().unwrap()
    }

    fn cached_under(source: &str, scope: u8) -> EcsKey {
        let subnet = Some(EcsKey::Exact(network(source)));
        Variant { ecs: subnet, ..Variant::plain(RecordType::A) }.with_scope(scope).ecs.unwrap()
    }

    #[test]
    fn reply_is_cached_for_its_scope_unless_the_source_was_too_short() {
        assert_eq!(cached_under("10.1.2.0/24", 16), EcsKey::Within(network("10.1.0.0/16")));
        assert_eq!(cached_under("10.1.0.0/16", 24), EcsKey::Exact(network("10.1.0.0/16")));
        assert_eq!(cached_under("0.0.0.0/0", 0), EcsKey::Exact(network("0.0.0.0/0")));
    }
}
