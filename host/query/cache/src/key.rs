//! What an answer is filed under.

use std::net::IpAddr;

use windrose_dns::{Name, Query, RecordType};
use windrose_model::Network;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    pub name: Name,
    pub variant: Variant,
}

/// All that an answer depends on besides the name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Variant {
    pub record_type: RecordType,
    pub dnssec_ok: bool,
    pub checking_disabled: bool,
    /// Where an intercepted query was going.
    pub server: Option<IpAddr>,
    pub subnet: Option<Subnet>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Subnet {
    /// For queries that name this very network.
    Exactly(Network),
    /// For those that name it, or any within it.
    Within(Network),
}

impl Variant {
    pub fn plain(record_type: RecordType) -> Self {
        Self { record_type, dnssec_ok: false, checking_disabled: false, server: None, subnet: None }
    }

    #[inline]
    pub fn of(query: &Query) -> Self {
        let subnet = query
            .edns
            .as_ref()
            .and_then(|it| it.subnet)
            .map(|it| Network::new(it.address(), it.prefix()));
        Self {
            dnssec_ok: query.edns.as_ref().is_some_and(|it| it.dnssec_ok),
            checking_disabled: query.disables_checking(),
            subnet: subnet.map(|it| Subnet::Exactly(it.truncate(longest(it)))),
            ..Self::plain(query.record_type)
        }
    }

    /// What the reply to this question holds for, given its scope (RFC 7871 §7.3.1).
    pub(crate) fn scoped(self, scope: u8) -> Self {
        let subnet = self.subnet.map(Subnet::network).map(|asked| match asked.prefix_len() {
            source if source == 0 || scope > source && source < longest(asked) => {
                Subnet::Exactly(asked)
            }
            _ => Subnet::Within(asked.truncate(scope)),
        });
        Self { subnet, ..self }
    }
}

impl Subnet {
    pub fn network(self) -> Network {
        let (Self::Exactly(network) | Self::Within(network)) = self;
        network
    }
}

/// No more of a client's address than this is passed on (RFC 7871 §11.1).
fn longest(network: Network) -> u8 {
    if network.address().is_ipv4() { 24 } else { 56 }
}
