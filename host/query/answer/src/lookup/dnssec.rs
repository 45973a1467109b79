//! Online DNSSEC signing: RRSIGs, key RRsets and compact denial of existence (RFC 9824).

use windrose_dns::{BufferFull, Checkpoint, RecordType, Section};
use windrose_sign::denial::{NsecRdata, write_next_name, write_type_bitmap};
use windrose_sign::{Keyring, RRsetClass, SignRequest};
use windrose_steer::Service;
use windrose_zone::Node;

use super::{ADDRESS_TYPES, Lookup, NO_TTL_LIMIT, NameContents, Step};
use crate::{CHALLENGE_LABEL, Outcome};

/// The cap on the TTL of key RRsets. A rollover waits this long, whatever the SOA's TTL is.
const MAX_KEY_TTL: u32 = 3600;
const CDS_TYPES: [RecordType; 2] = [RecordType::CDS, RecordType::CDNSKEY];

impl<'a> Lookup<'a, '_> {
    /// Returns the current zone's keys, if it is signed and they can affect the reply.
    #[inline]
    pub(super) fn keyring(&self) -> Option<&'a Keyring> {
        self.keyrings?.get(self.zone.apex().name())
    }

    /// Returns the current zone's keys, if it is signed and the query has the DO flag.
    #[inline]
    pub(super) fn signing_keyring(&self) -> Option<&'a Keyring> {
        self.keyring().filter(|_| self.query.dnssec_ok())
    }

    /// Returns whether the query is for the NSEC record that every name in a signed zone has, even
    /// one with a CNAME (RFC 4035 §2.5).
    pub(super) fn asks_for_nsec(&self) -> bool {
        self.query.record_type == RecordType::NSEC && self.signing_keyring().is_some()
    }

    /// Signs the RRset that was added after `since`, if the reply is signed. `ttl_varies` says
    /// that the same RRset may have another TTL in a later reply.
    #[inline]
    pub(super) fn sign(
        &mut self,
        section: Section,
        owner: &[u8],
        since: Checkpoint,
        variety: RRsetClass,
        ttl_varies: bool,
    ) -> Result<(), BufferFull> {
        let Some(keyring) = self.signing_keyring() else { return Ok(()) };
        let request = SignRequest {
            keyring,
            section,
            owner,
            since,
            class: variety,
            ttl_varies,
            is_verified: self.is_source_verified,
            now: self.request.now_ms,
            unix_time: self.unix_time,
        };
        self.signer.sign(self.reply, &request)
    }

    /// Answers a query for an RRset that depends on our keys. Returns `None` for any other.
    #[inline(never)]
    pub(super) fn answer_from_keys(
        &mut self,
        name: &[u8],
        node: Node<'a>,
    ) -> Result<Option<Step<'a>>, BufferFull> {
        let record_type = self.query.record_type;
        let is_answered = if CDS_TYPES.contains(&record_type)
            && name == self.zone.apex().name()
            && let Some(keyring) = self.keyring()
        {
            if !self.add_cds_rrset(keyring, record_type)? {
                let contents = NameContents::Node(node);
                return self.answer_negative(name, contents, NO_TTL_LIMIT).map(Some);
            }
            true
        } else {
            self.add_key_rrset(Section::Answer, node, record_type)?
        };
        Ok(is_answered.then_some(Step::Done(Outcome::Static)))
    }

    /// Returns the TTL of the RRsets that our keys generate.
    pub(super) fn key_ttl(&self) -> u32 {
        let soa_ttl = self.zone.apex().rrset(RecordType::SOA).map_or(0, |soa| soa.ttl);
        soa_ttl.min(MAX_KEY_TTL)
    }

    /// Adds the DNSKEY or DS RRset that our keys generate at this node. Returns `false` if they
    /// generate none of this type.
    #[inline(never)]
    pub(super) fn add_key_rrset(
        &mut self,
        section: Section,
        node: Node,
        record_type: RecordType,
    ) -> Result<bool, BufferFull> {
        let Some(keyring) = self.keyring() else { return Ok(false) };
        let owner = node.name();
        let is_apex = owner == self.zone.apex().name();

        let generated = match record_type {
            RecordType::DNSKEY if is_apex => &keyring.dnskey[..],
            RecordType::DS if !is_apex => {
                let child = self.keyrings.and_then(|keyrings| keyrings.get(owner));
                child.map_or(&[][..], |child| &child.ds)
            }
            _ => &[],
        };
        if generated.is_empty() {
            return Ok(false);
        }

        let ttl = self.key_ttl();
        // While a zone moves between two signers, each also publishes the other's keys (RFC 8901).
        self.add_merged_rrset(
            section,
            owner,
            record_type,
            ttl,
            generated,
            node.rrset(record_type),
        )?;
        Ok(true)
    }

    /// Adds a delegation's DS RRset, or the proof that it has none (RFC 4035 §3.1.4).
    #[inline(never)]
    pub(super) fn add_ds_or_denial(
        &mut self,
        cut: &[u8],
        node: Option<Node<'a>>,
    ) -> Result<(), BufferFull> {
        if let Some(node) = node {
            if self.add_key_rrset(Section::Authority, node, RecordType::DS)? {
                return Ok(());
            }
            if let Some(rrset) = node.rrset(RecordType::DS) {
                return self.add_signed_rrset(Section::Authority, cut, rrset, RRsetClass::Bounded);
            }
        }

        let contents = NameContents::Synthesised(Some(RecordType::NS));
        self.add_nsec(Section::Authority, cut, contents, self.negative_ttl())
    }

    /// Adds the NSEC record of a negative answer, and returns the outcome.
    pub(super) fn add_denial_proof(
        &mut self,
        name: &[u8],
        contents: NameContents<'a>,
        ttl: u32,
    ) -> Result<Outcome, BufferFull> {
        self.add_nsec(Section::Authority, name, contents, ttl)?;

        let compact_ok = self.query.edns.as_ref().is_some_and(|edns| edns.compact_ok);
        Ok(match contents {
            NameContents::NxDomain if compact_ok => {
                self.reply.is_compact_denial = true;
                Outcome::NxDomain
            }
            NameContents::NxDomain => Outcome::CompactNxDomain,
            _ => Outcome::NoData,
        })
    }

    /// Adds a signed NSEC record for `name`. Resolvers synthesise denials of other types from its
    /// bitmap (RFC 8198), so the bitmap lists every type that the name may have.
    #[inline(never)]
    pub(super) fn add_nsec(
        &mut self,
        section: Section,
        name: &[u8],
        contents: NameContents<'a>,
        ttl: u32,
    ) -> Result<(), BufferFull> {
        let (node, service, extra_type) = match contents {
            NameContents::NxDomain => (None, None, Some(RecordType::NXNAME)),
            // Any other types at a zone cut belong to the child.
            NameContents::Node(node) if node.is_delegation() => (None, None, Some(RecordType::NS)),
            NameContents::Node(node) => {
                let challenge_type = name.starts_with(CHALLENGE_LABEL).then_some(RecordType::TXT);
                (Some(node), self.service_at(node), challenge_type)
            }
            NameContents::Token(service) => (None, Some(service), None),
            NameContents::Synthesised(record_type) => (None, None, record_type),
        };
        let is_delegation = extra_type == Some(RecordType::NS);
        let apex = self.zone.apex().name();

        let apex_keyring = self.keyring().filter(|_| name == apex);
        let static_types = node
            .into_iter()
            .flat_map(Node::rrsets)
            .map(|rrset| rrset.record_type)
            .filter(|record_type| apex_keyring.is_none() || !CDS_TYPES.contains(record_type));
        let address_types = ADDRESS_TYPES
            .into_iter()
            .filter(|&(family, _)| service.is_some_and(|service| service.has_family(family)))
            .map(|(_, record_type)| record_type);
        let cds_types = CDS_TYPES.map(|record_type| {
            apex_keyring
                .filter(|keyring| self.publishes(keyring, record_type))
                .and(Some(record_type))
        });
        let key_types = apex_keyring
            .and(Some(RecordType::DNSKEY))
            .into_iter()
            .chain(cds_types.into_iter().flatten());
        let lists_cname = service.is_some_and(Service::has_aliases) && self.asks_for_nsec();

        let types = static_types
            .chain(address_types)
            .chain(key_types)
            .chain(extra_type)
            .chain(lists_cname.then_some(RecordType::CNAME))
            .filter(|&record_type| record_type != self.query.record_type || is_delegation)
            .chain([RecordType::RRSIG, RecordType::NSEC]);

        let mut rdata = NsecRdata::new();
        write_next_name(&mut rdata, name, apex, is_delegation);
        write_type_bitmap(&mut rdata, types);

        let checkpoint = self.reply.checkpoint();
        self.reply.add(section, name, RecordType::NSEC, ttl, &rdata)?;
        self.sign(section, name, checkpoint, contents.variety(name), ttl != self.negative_ttl())
    }
}
