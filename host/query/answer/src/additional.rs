//! Referrals, and the addresses that go with an answer.

use windrose_dns::{Full, RecordType, Section, name};
use windrose_policy::Family;
use windrose_steer::Verdict;
use windrose_zone::{Found, Node, RecordSet, target};

use crate::lookup::Lookup;

/// Bounds the work, and the policy calls, that one query can cause beyond its answer.
const OPTIONAL_HOSTS: usize = 16;

impl<'a> Lookup<'a, '_> {
    /// RFC 9471 §3: without the glue under the delegation itself a referral is useless, so the
    /// reply is truncated if that does not fit. Other glue goes in if there is room.
    pub(crate) fn refer(&mut self, cut: Node<'a>) -> Result<(), Full> {
        let Some(servers) = cut.set(RecordType::NS) else { return Ok(()) };
        if self.steer_servers(Section::Authority, cut.name())? {
            return Ok(());
        }
        self.add_set(Section::Authority, cut.name(), servers)?;
        if self.signing().is_some() {
            self.vouch_for(cut.name(), Some(cut))?;
        }
        let is_inside = |host: &&[u8]| name::is_within(host, cut.name());
        for host in servers.records().filter(is_inside) {
            self.add_addresses(host, true)?;
        }
        self.add_if_room(servers.records().filter(|host| !is_inside(host)), true);
        Ok(())
    }

    /// Adds the addresses of the hosts that an answer names, as far as there is room.
    #[inline]
    pub(crate) fn add_addresses_for(&mut self, owner: &[u8], set: RecordSet<'a>) {
        let kind = set.record_type;
        // RFC 9460 §2.5.2: outside alias mode, a target of "." is the owner itself.
        let means_owner = |data: &[u8]| {
            matches!(kind, RecordType::SVCB | RecordType::HTTPS) && !data.starts_with(&[0, 0])
        };
        let hosts = set.records().map_while(|data| match target(kind, data)? {
            name::ROOT if means_owner(data) => Some(owner),
            host => Some(host),
        });
        self.add_if_room(hosts, kind == RecordType::NS);
    }

    #[inline]
    fn add_if_room<'h>(&mut self, hosts: impl Iterator<Item = &'h [u8]>, glue: bool) {
        let mut seen = arrayvec::ArrayVec::<_, OPTIONAL_HOSTS>::new();
        for host in hosts.take(OPTIONAL_HOSTS) {
            if seen.contains(&host) {
                continue;
            }
            seen.push(host);
            let mark = self.reply.mark();
            if self.add_addresses(host, glue).is_err() {
                return self.reply.rewind(mark);
            }
        }
    }

    /// `glue` allows addresses from under a delegation.
    fn add_addresses(&mut self, host: &[u8], glue: bool) -> Result<(), Full> {
        let zone = self.snapshot.catalog.zone_of(host);
        let is_ours = zone.is_some_and(|zone| std::ptr::eq(zone, self.zone));
        let node = match self.zone.find(host) {
            Found::Node(node) if is_ours => Some(node),
            Found::Delegation(_) if glue => self.zone.get(host),
            _ => None,
        };
        let Some(node) = node else { return Ok(()) };
        for (family, record_type) in
            [(Family::Ipv4, RecordType::A), (Family::Ipv6, RecordType::AAAA)]
        {
            if let Some(service) = self.service(node).filter(|service| service.has(family)) {
                // A browser asks for a name's addresses along with its HTTPS record. Deciding for
                // both would use up every second turn of a round robin.
                if host == self.query.name && self.query.record_type == RecordType::HTTPS {
                    continue;
                }
                let decided = self.decide(service, family) == Verdict::Answer;
                // RFC 7871 §7.3.1: a resolver would hand these to all clients, whatever the scope.
                if decided && self.choice.scope == 0 && self.chosen_alias(service).is_none() {
                    self.add_choice(Section::Additional, host, service)?;
                }
            } else if let Some(set) = node.set(record_type) {
                self.add_set(Section::Additional, host, set)?;
            }
        }
        Ok(())
    }
}
