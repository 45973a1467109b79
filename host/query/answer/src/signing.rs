//! What a signed zone adds to a reply: signatures, its keys, and proofs of what it lacks.

use windrose_dns::{Full, Mark, RecordType, Section};
use windrose_policy::Family;
use windrose_sign::denial::{Nsec, put_next, put_types};
use windrose_sign::{Keyring, Order, Variety};
use windrose_steer::Service;
use windrose_zone::Node;

use crate::lookup::Lookup;
use crate::{CHALLENGE_LABEL, Outcome};

/// A rollover waits for this, whatever the SOA's TTL is.
const LONGEST_KEY_TTL: u32 = 3600;
const KEY_TYPES: [RecordType; 3] = [RecordType::DNSKEY, RecordType::CDS, RecordType::CDNSKEY];

/// What there is at a name that lacks the type asked for.
#[derive(Clone, Copy)]
pub(crate) enum Holding<'a> {
    Missing,
    /// The name's own node, or a wildcard's.
    Node(Node<'a>),
    /// A name in a reflection, which stands for a service.
    Token(&'a Service),
    /// For a name outside the zone's table.
    Only(Option<RecordType>),
}

impl Holding<'_> {
    pub(crate) fn variety(self, name: &[u8]) -> Variety {
        match self {
            Self::Node(node) if node.name() == name => Variety::Stock,
            Self::Only(_) => Variety::Stock,
            _ => Variety::MadeUp,
        }
    }
}

impl<'a> Lookup<'a, '_> {
    #[inline]
    pub(crate) fn keyring(&self) -> Option<&'a Keyring> {
        self.keyrings?.get(self.zone.apex().name())
    }

    /// The zone's keys, if the client wants signatures.
    #[inline]
    pub(crate) fn signing(&self) -> Option<&'a Keyring> {
        self.keyring().filter(|_| self.query.wants_signatures())
    }

    /// In a signed zone every name has this type, even an alias (RFC 4035 §2.5).
    pub(crate) fn asks_for_nsec(&self) -> bool {
        self.query.record_type == RecordType::NSEC && self.signing().is_some()
    }

    /// Signs the set that has been added `since` a mark, if that is called for.
    #[inline]
    pub(crate) fn sign(
        &mut self,
        section: Section,
        owner: &[u8],
        since: Mark,
        variety: Variety,
        ttl_varies: bool,
    ) -> Result<(), Full> {
        let Some(keyring) = self.signing() else { return Ok(()) };
        let (is_proved, now, unix_time) = (self.is_proved, self.request.now, self.unix_time);
        let order = Order {
            keyring,
            section,
            owner,
            since,
            variety,
            ttl_varies,
            is_proved,
            now,
            unix_time,
        };
        self.signer.sign(self.reply, &order)
    }

    /// Adds the set of this type, if the keys make one at this node. Returns whether they do.
    #[inline(never)]
    pub(crate) fn add_keys(
        &mut self,
        section: Section,
        node: Node,
        kind: RecordType,
    ) -> Result<bool, Full> {
        let (Some(own), owner) = (self.keyring(), node.name()) else { return Ok(false) };
        let is_apex = owner == self.zone.apex().name();
        let made = match kind {
            RecordType::DNSKEY if is_apex => &own.dnskey[..],
            RecordType::CDS if is_apex => &own.cds,
            RecordType::CDNSKEY if is_apex => &own.cdnskey,
            RecordType::DS if !is_apex => {
                self.keyrings.and_then(|it| it.get(owner)).map_or(&[][..], |it| &it.ds)
            }
            _ => &[],
        };
        if made.is_empty() {
            return Ok(false);
        }
        let ttl = self.zone.apex().set(RecordType::SOA).map_or(0, |it| it.ttl).min(LONGEST_KEY_TTL);
        // While a zone moves between two signers, each publishes the other's keys too (RFC 8901).
        let others = node.set(kind).into_iter().flat_map(|it| it.records());
        let (mark, others) =
            (self.reply.mark(), others.filter(|it| !made.iter().any(|data| data == it)));
        for data in made.iter().map(Vec::as_slice).chain(others) {
            self.reply.add(section, owner, kind, ttl, data)?;
        }
        self.sign(section, owner, mark, Variety::Stock, false).map(|()| true)
    }

    /// Adds a delegation's DS records, or the proof that it has none (RFC 4035 §3.1.4).
    #[inline(never)]
    pub(crate) fn vouch_for(&mut self, cut: &[u8], node: Option<Node<'a>>) -> Result<(), Full> {
        if let Some(node) = node {
            if self.add_keys(Section::Authority, node, RecordType::DS)? {
                return Ok(());
            }
            if let Some(set) = node.set(RecordType::DS) {
                return self.add_signed_set(Section::Authority, cut, set, Variety::Stock);
            }
        }
        let holding = Holding::Only(Some(RecordType::NS));
        self.add_nsec(Section::Authority, cut, holding, self.negative_ttl())
    }

    /// Adds the proof that goes with the SOA of a denial, and returns how the query ends.
    pub(crate) fn prove(
        &mut self,
        name: &[u8],
        holding: Holding<'a>,
        ttl: u32,
    ) -> Result<Outcome, Full> {
        self.add_nsec(Section::Authority, name, holding, ttl)?;
        let takes_compact = self.query.edns.as_ref().is_some_and(|it| it.compact_ok);
        Ok(match holding {
            Holding::Missing if takes_compact => {
                self.reply.is_compact = true;
                Outcome::NoName
            }
            Holding::Missing => Outcome::CompactNoName,
            _ => Outcome::NoData,
        })
    }

    /// Resolvers deny other types from the bitmap by themselves (RFC 8198), so it has all that the name may have.
    #[inline(never)]
    pub(crate) fn add_nsec(
        &mut self,
        section: Section,
        name: &[u8],
        holding: Holding<'a>,
        ttl: u32,
    ) -> Result<(), Full> {
        let (node, service, only) = match holding {
            Holding::Missing => (None, None, Some(RecordType::NXNAME)),
            // What else a delegation has is the child's.
            Holding::Node(node) if node.is_delegation() => (None, None, Some(RecordType::NS)),
            Holding::Node(node) => (
                Some(node),
                self.service(node),
                name.starts_with(CHALLENGE_LABEL).then_some(RecordType::TXT),
            ),
            Holding::Token(service) => (None, Some(service), None),
            Holding::Only(only) => (None, None, only),
        };
        let addresses = [(Family::Ipv4, RecordType::A), (Family::Ipv6, RecordType::AAAA)]
            .map(|(family, kind)| service.filter(|it| it.has(family)).map(|_| kind));
        let apex = self.zone.apex().name();
        let keys = match self.keyring().filter(|_| name == apex) {
            Some(keyring) if keyring.cds.is_empty() => &KEY_TYPES[..1],
            Some(_) => &KEY_TYPES,
            None => &[],
        };
        let is_delegation = only == Some(RecordType::NS);
        let types = (node.into_iter().flat_map(Node::sets).map(|it| it.record_type))
            .chain(addresses.into_iter().flatten())
            .chain(keys.iter().copied())
            .chain(only)
            .chain(
                service
                    .filter(|it| it.has_aliases() && self.asks_for_nsec())
                    .map(|_| RecordType::CNAME),
            )
            .filter(|&it| it != self.query.record_type || is_delegation);

        let (mut nsec, mark) = (Nsec::new(), self.reply.mark());
        put_next(&mut nsec, name, apex, is_delegation);
        put_types(&mut nsec, types.chain([RecordType::RRSIG, RecordType::NSEC]));
        self.reply.add(section, name, RecordType::NSEC, ttl, &nsec)?;
        self.sign(section, name, mark, holding.variety(name), ttl != self.negative_ttl())
    }
}
