//! Referrals, glue and additional section processing.

use arrayvec::ArrayVec;
use windrose_dns::{BufferFull, RecordType, Section, name};
use windrose_steer::Verdict;
use windrose_zone::{LookupResult, Node, RRset, additional_target};

use super::{ADDRESS_TYPES, Lookup};

/// The most hosts whose addresses are optionally added to one reply. This limits the work and the
/// policy calls that a query can cause beyond its answer.
const MAX_OPTIONAL_HOSTS: usize = 16;

impl<'a> Lookup<'a, '_> {
    /// Adds the referral for a zone cut.
    ///
    /// RFC 9471 §3: a referral is useless without its in-domain glue, so the reply is truncated if
    /// that does not fit. Other glue is added if there is room.
    pub(super) fn add_referral(&mut self, cut: Node<'a>) -> Result<(), BufferFull> {
        let Some(ns_rrset) = cut.rrset(RecordType::NS) else { return Ok(()) };
        if self.add_steered_ns(Section::Authority, cut.name())? {
            return Ok(());
        }

        self.add_rrset(Section::Authority, cut.name(), ns_rrset)?;
        if self.signing_keyring().is_some() {
            self.add_ds_or_denial(cut.name(), Some(cut))?;
        }

        let is_in_domain = |host: &&[u8]| name::is_within(host, cut.name());
        for host in ns_rrset.records().filter(is_in_domain) {
            self.add_host_addresses(host, true)?;
        }
        self.add_optional_addresses(ns_rrset.records().filter(|host| !is_in_domain(host)), true);
        Ok(())
    }

    /// Adds the addresses of the hosts that an answer RRset refers to, while there is room.
    #[inline]
    pub(super) fn add_additional_addresses(&mut self, owner: &[u8], rrset: RRset<'a>) {
        let record_type = rrset.record_type;
        let is_service_mode = |rdata: &[u8]| {
            matches!(record_type, RecordType::SVCB | RecordType::HTTPS)
                && !rdata.starts_with(&[0, 0])
        };
        let hosts =
            rrset.records().map_while(|rdata| match additional_target(record_type, rdata)? {
                // RFC 9460 §2.5.2: in ServiceMode, a target of "." means the owner name.
                name::ROOT if is_service_mode(rdata) => Some(owner),
                host => Some(host),
            });
        self.add_optional_addresses(hosts, record_type == RecordType::NS);
    }

    /// Adds the addresses of each distinct host, and stops at the first host that does not fit.
    #[inline]
    fn add_optional_addresses<'h>(
        &mut self,
        hosts: impl Iterator<Item = &'h [u8]>,
        allow_glue: bool,
    ) {
        let mut seen = ArrayVec::<_, MAX_OPTIONAL_HOSTS>::new();
        for host in hosts.take(MAX_OPTIONAL_HOSTS) {
            if seen.contains(&host) {
                continue;
            }
            seen.push(host);

            let checkpoint = self.reply.checkpoint();
            if self.add_host_addresses(host, allow_glue).is_err() {
                self.reply.rewind(checkpoint);
                return;
            }
        }
    }

    /// Adds a host's A and AAAA records. `allow_glue` permits records from below a zone cut.
    fn add_host_addresses(&mut self, host: &[u8], allow_glue: bool) -> Result<(), BufferFull> {
        let host_zone = self.snapshot.catalog.find_zone(host);
        let is_in_zone = host_zone.is_some_and(|zone| std::ptr::eq(zone, self.zone));
        let node = match self.zone.find(host) {
            LookupResult::Node(node) if is_in_zone => Some(node),
            LookupResult::Delegation(_) if allow_glue => self.zone.get(host),
            _ => None,
        };
        let Some(node) = node else { return Ok(()) };

        for (family, record_type) in ADDRESS_TYPES {
            if let Some(service) =
                self.service_at(node).filter(|service| service.has_family(family))
            {
                // A browser queries a name's addresses together with its HTTPS record. Deciding
                // for both queries would skip every second turn of a round robin.
                if host == self.query.name && self.query.record_type == RecordType::HTTPS {
                    continue;
                }

                let has_answer = self.decide(service, family) == Verdict::Answer;
                // RFC 7871 §7.3.1: a resolver gives additional records to all clients, whatever
                // the ECS scope.
                if has_answer && self.choice.ecs_scope == 0 && self.chosen_host(service).is_none() {
                    self.add_choice(Section::Additional, host, service)?;
                }
            } else if let Some(rrset) = node.rrset(record_type) {
                self.add_rrset(Section::Additional, host, rrset)?;
            }
        }
        Ok(())
    }
}
