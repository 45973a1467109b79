//! Answers a question from its zone (RFC 1034 §4.3.2).

mod acme;
mod additional;
mod cds;
mod dnssec;
mod reflection;
mod subzone;

use arrayvec::ArrayVec;
use windrose_cache::CacheFrontend;
use windrose_clients::Client;
use windrose_dns::edns::ClientSubnet;
use windrose_dns::{BufferFull, NameBuf, Query, RecordType, Reply, Section, name};
use windrose_model::Address;
use windrose_policy::Family;
use windrose_reflect::ReflectionBudget;
use windrose_sign::{Keyrings, RRsetClass, Signer};
use windrose_steer::{Choice, Service, Steerer, Verdict};
use windrose_zone::{LookupResult, Node, RRset, Zone};

use crate::{
    CHALLENGE_LABEL, Ingress, Outcome, PartitionOwner, Request, Snapshot, SteeredBy, Transport,
};

/// The most aliases followed for one query. A resolver follows the rest of a longer chain itself.
const MAX_CHAIN_LEN: usize = 16;
/// The `max_ttl` of a negative answer whose TTL only the SOA limits.
const NO_TTL_LIMIT: u32 = u32::MAX;
/// The RR type of each family's addresses.
const ADDRESS_TYPES: [(Family, RecordType); 2] =
    [(Family::Ipv4, RecordType::A), (Family::Ipv6, RecordType::AAAA)];

/// The state of one query's lookup.
pub(crate) struct Lookup<'a, 'r> {
    pub(crate) snapshot: &'a Snapshot,
    pub(crate) zone: &'a Zone,
    pub(crate) query: &'a Query<'a>,
    pub(crate) request: &'a Request<'a>,
    pub(crate) steerer: &'a mut Steerer,
    /// The result of the latest steering decision.
    pub(crate) choice: &'a mut Choice,
    pub(crate) reflection_budget: &'a mut ReflectionBudget,
    /// Set if the client wants recursion and is allowed it.
    pub(crate) forwarder: Option<&'a CacheFrontend>,
    /// Set if DNSSEC keys can affect the reply.
    pub(crate) keyrings: Option<&'a Keyrings>,
    pub(crate) signer: &'a mut Signer,
    /// Whether TCP or a valid cookie shows that the source address is not spoofed.
    pub(crate) is_source_verified: bool,
    pub(crate) unix_time: u64,
    pub(crate) reply: &'a mut Reply<'r>,
    pub(crate) findings: &'a mut Findings,
}

/// What a lookup finds besides the records and the outcome. The responder builds its action from
/// this.
#[derive(Default)]
pub(crate) struct Findings {
    /// The last service that was steered.
    pub(crate) steered_by: Option<SteeredBy>,
    /// The node that must answer instead of this one.
    pub(crate) partition_owner: Option<PartitionOwner>,
    /// The index of the service whose first check results the query must wait for.
    pub(crate) deferred_by: Option<u32>,
    /// Whether the CNAME chain leaves our zones for a name that the forwarder must resolve.
    pub(crate) cname_needs_recursion: bool,
}

/// The result of looking up one name in a chain.
enum Step<'a> {
    Done(Outcome),
    /// A CNAME to this target is in the reply. The outcome applies if the chain ends here.
    Cname(&'a [u8], Outcome),
    /// The name is below this node's DNAME.
    Dname(Node<'a>),
}

/// What exists at a name, for a negative answer or an NSEC type bitmap.
#[derive(Clone, Copy)]
enum NameContents<'a> {
    NxDomain,
    /// The name's own node, or the wildcard that matches it.
    Node(Node<'a>),
    /// A reflection token, which stands for a service.
    Token(&'a Service),
    /// A name that is not in the zone's data, and has at most this one type.
    Synthesised(Option<RecordType>),
}

impl NameContents<'_> {
    /// Returns whether the zone or the client determines the name, which affects signing limits.
    fn variety(self, name: &[u8]) -> RRsetClass {
        match self {
            Self::Node(node) if node.name() == name => RRsetClass::Bounded,
            Self::Synthesised(_) => RRsetClass::Bounded,
            _ => RRsetClass::Unbounded,
        }
    }
}

impl<'a> Lookup<'a, '_> {
    /// Writes the records that answer the query, and returns the outcome.
    #[inline]
    pub(crate) fn run(&mut self) -> Result<Outcome, BufferFull> {
        // Signing every RRset at a name takes much work and makes a large reply that no one needs.
        if self.query.record_type == RecordType::RRSIG && self.keyring().is_some() {
            return Ok(Outcome::Declined);
        }
        self.reply.authoritative = true;

        let qname = self.query.name;
        let step = match &self.snapshot.reflection {
            Some(reflection) if name::is_within(qname, &reflection.zone) => {
                self.answer_in_reflection_zone(reflection)?
            }
            _ => self.answer_name(qname)?,
        };
        match step {
            Step::Done(outcome) => Ok(outcome),
            step => self.follow_chain(step),
        }
    }

    /// Follows CNAMEs and DNAMEs while they stay in the zone, because a resolver would not trust
    /// records beyond it. The last name determines the RCODE (RFC 6604 §3).
    fn follow_chain(&mut self, mut step: Step<'a>) -> Result<Outcome, BufferFull> {
        let mut chain = ArrayVec::<NameBuf, MAX_CHAIN_LEN>::new();
        let mut seen_dnames = ArrayVec::<&[u8], { MAX_CHAIN_LEN + 1 }>::new();
        let mut chain_outcome = Outcome::Static;

        loop {
            let name = chain.last().map_or(self.query.name, |name| name);
            let target: NameBuf = match step {
                Step::Done(Outcome::Static) => return Ok(chain_outcome),
                Step::Done(outcome) => return Ok(outcome),
                Step::Cname(target, outcome) => {
                    if outcome == Outcome::Steered {
                        chain_outcome = outcome;
                    }
                    target.iter().copied().collect()
                }
                Step::Dname(node) => {
                    let is_new = !seen_dnames.contains(&node.name())
                        && seen_dnames.try_push(node.name()).is_ok();
                    match self.substitute_dname(name, node, is_new)? {
                        Some(target) => target,
                        None => return Ok(Outcome::NameTooLong),
                    }
                }
            };

            let asks_for_cname =
                matches!(self.query.record_type, RecordType::CNAME | RecordType::ANY);
            let is_loop = *target == *self.query.name || chain.contains(&target);
            if asks_for_cname || is_loop || chain.is_full() || !self.enter_zone_of(&target) {
                return Ok(chain_outcome);
            }

            step = self.answer_name(&target)?;
            chain.push(target);
        }
    }

    /// Returns whether the chain continues at `target`, and switches to its zone if necessary.
    ///
    /// A stub resolver does not follow CNAMEs itself. So for a recursive client, the chain
    /// continues into our other zones, and from there to the forwarder.
    fn enter_zone_of(&mut self, target: &[u8]) -> bool {
        let target_zone = self.snapshot.catalog.find_zone(target);

        if let Some(forwarder) = self.forwarder {
            if let Some(zone) = target_zone
                && !zone.is_unavailable()
                && !matches!(zone.find(target), LookupResult::Delegation(_))
            {
                self.zone = zone;
                return true;
            }
            if forwarder.has_route(target) {
                self.findings.cname_needs_recursion = true;
                return false;
            }
        }
        target_zone.is_some_and(|zone| std::ptr::eq(zone, self.zone))
    }

    /// Adds the DNAME if `is_new`, and the CNAME synthesised from it (RFC 6672 §3.1). Returns the
    /// CNAME's target, or `None` if that would be too long.
    fn substitute_dname(
        &mut self,
        name: &[u8],
        node: Node,
        is_new: bool,
    ) -> Result<Option<NameBuf>, BufferFull> {
        let Some(dname) = node.rrset(RecordType::DNAME) else { return Ok(None) };
        if is_new {
            self.add_signed_rrset(Section::Answer, node.name(), dname, RRsetClass::Bounded)?;
        }

        let prefix = &name[..name.len() - node.name().len()];
        let mut target: NameBuf = prefix.iter().copied().collect();
        if target.try_extend_from_slice(dname.first()).is_err() {
            return Ok(None);
        }

        self.reply.add(Section::Answer, name, RecordType::CNAME, dname.ttl, &target)?;
        Ok(Some(target))
    }

    /// Looks up one name in the current zone.
    #[inline]
    fn answer_name(&mut self, name: &[u8]) -> Result<Step<'a>, BufferFull> {
        let found = self.zone.find(name);
        if (matches!(found, LookupResult::NxDomain) || name.starts_with(CHALLENGE_LABEL))
            && let Some(step) = self.answer_acme_challenge(name, &found)?
        {
            return Ok(step);
        }

        match found {
            LookupResult::Node(node) => match self.service_at(node) {
                Some(service) => self.answer_steered(name, Some(node), service),
                None => self.answer_static(name, node),
            },
            // RFC 4035 §3.1.4.1: the parent is authoritative for the DS RRset at a zone cut.
            LookupResult::Delegation(cut)
                if self.query.record_type == RecordType::DS && cut.name() == name =>
            {
                self.answer_static(name, cut)
            }
            LookupResult::Delegation(cut) => {
                // RFC 1035 §4.1.1: AA refers to the first name, so it stays set after a CNAME.
                self.reply.authoritative = name != self.query.name;
                self.add_referral(cut)?;
                Ok(Step::Done(Outcome::Referral))
            }
            LookupResult::Dname(node) => Ok(Step::Dname(node)),
            LookupResult::NxDomain => {
                self.answer_negative(name, NameContents::NxDomain, NO_TTL_LIMIT)
            }
        }
    }

    /// Answers from a node's RRsets.
    fn answer_static(&mut self, name: &[u8], node: Node<'a>) -> Result<Step<'a>, BufferFull> {
        if self.keyrings.is_some()
            && let Some(step) = self.answer_from_keys(name, node)?
        {
            return Ok(step);
        }

        let variety = NameContents::Node(node).variety(name);
        let requested = match self.query.record_type {
            // RFC 8482 §4.1: one RRset is enough.
            RecordType::ANY => node.rrsets().next(),
            record_type => node.rrset(record_type),
        };

        if let Some(rrset) = requested {
            // A resolver prefers a subzone's own NS RRset to the referral (RFC 2181 §5.4.1), so
            // that is steered too.
            if rrset.record_type == RecordType::NS && self.add_steered_ns(Section::Answer, name)? {
                return Ok(Step::Done(Outcome::Steered));
            }

            self.add_signed_rrset(Section::Answer, name, rrset, variety)?;
            // Additional records would need signatures too, which the resolver may never use.
            if self.signing_keyring().is_none() {
                self.add_additional_addresses(name, rrset);
            }
            Ok(Step::Done(Outcome::Static))
        } else if let Some(cname) = node.rrset(RecordType::CNAME)
            && !self.asks_for_nsec()
        {
            self.add_signed_rrset(Section::Answer, name, cname, variety)?;
            Ok(Step::Cname(cname.first(), Outcome::Static))
        } else {
            self.answer_negative(name, NameContents::Node(node), NO_TTL_LIMIT)
        }
    }

    /// Answers for a service. `node` is `None` for a token in the reflection zone.
    #[inline(always)]
    fn answer_steered(
        &mut self,
        name: &[u8],
        node: Option<Node<'a>>,
        service: &'a Service,
    ) -> Result<Step<'a>, BufferFull> {
        let requested_family = match self.query.record_type {
            RecordType::A => Some(Family::Ipv4),
            RecordType::AAAA => Some(Family::Ipv6),
            RecordType::ANY => Some(service.default_family()),
            _ => None,
        };
        let steered_family = requested_family.filter(|&family| service.has_family(family));
        let contents = node.map_or(NameContents::Token(service), NameContents::Node);

        // A CNAME answers every type, so a service that may pick one decides every query.
        if steered_family.is_none() && (!service.has_aliases() || self.asks_for_nsec()) {
            return match node {
                Some(node) => self.answer_static(name, node),
                None => self.answer_negative(name, contents, NO_TTL_LIMIT),
            };
        }

        if self.snapshot.partitions.is_some() && node.is_some() {
            self.findings.partition_owner = self.partition_owner();
            if self.findings.partition_owner.is_some() {
                return Ok(Step::Done(Outcome::Proxied));
            }
        }

        if service.is_deferred(self.request.now_ms)
            && self.request.ingress == Ingress::Listener
            && let Some(index) = node.and_then(|node| node.service())
        {
            self.findings.deferred_by = Some(index);
            return Ok(Step::Done(Outcome::Ignored));
        }

        match self.decide(service, steered_family.unwrap_or(service.default_family())) {
            Verdict::Answer => {}
            Verdict::NoData => return self.answer_negative(name, contents, self.choice.ttl),
            Verdict::ServFail => {
                self.reply.clear();
                self.reply.authoritative = false;
                return Ok(Step::Done(Outcome::NoEndpoint));
            }
        }
        self.reply.ecs_scope = self.reply.ecs_scope.max(self.choice.ecs_scope);
        self.findings.steered_by = node
            .and_then(|node| node.service())
            .map(|service_index| SteeredBy { service_index, reason: self.choice.reason });

        if self.choice.used_latency
            && let Some(reflection) = &self.snapshot.reflection
            && let Some(node) = node
            && let Some(family) = steered_family
            && self.try_reflect(reflection, name, node, service, family)?
        {
            return Ok(Step::Done(Outcome::Reflected));
        }

        let cname_target = self.chosen_host(service);
        if cname_target.is_none() && steered_family.is_none() {
            return self.answer_negative(name, contents, self.choice.ttl);
        }

        let checkpoint = self.reply.checkpoint();
        self.add_choice(Section::Answer, name, service)?;
        if self.keyrings.is_some() {
            self.sign(Section::Answer, name, checkpoint, contents.variety(name), true)?;
        }
        Ok(match cname_target {
            Some(target) => Step::Cname(target, Outcome::Steered),
            None => Step::Done(Outcome::Steered),
        })
    }

    /// Answers NXDOMAIN or NODATA, with the SOA that sets the negative TTL (RFC 2308 §3).
    /// `max_ttl` keeps an answer that resulted from a steering decision from outliving it.
    fn answer_negative(
        &mut self,
        name: &[u8],
        contents: NameContents<'a>,
        max_ttl: u32,
    ) -> Result<Step<'a>, BufferFull> {
        let ttl = self.negative_ttl().min(max_ttl);
        if self.asks_for_nsec() {
            self.add_nsec(Section::Answer, name, contents, ttl)?;
            return Ok(Step::Done(Outcome::Static));
        }

        let apex = self.zone.apex();
        if let Some(soa) = apex.rrset(RecordType::SOA) {
            let checkpoint = self.reply.checkpoint();
            self.reply.add(Section::Authority, apex.name(), RecordType::SOA, ttl, soa.first())?;
            self.sign(
                Section::Authority,
                apex.name(),
                checkpoint,
                RRsetClass::Bounded,
                ttl != soa.ttl,
            )?;
        }

        let outcome = if self.signing_keyring().is_some() {
            self.add_denial_proof(name, contents, ttl)?
        } else if matches!(contents, NameContents::NxDomain) {
            Outcome::NxDomain
        } else {
            Outcome::NoData
        };
        Ok(Step::Done(outcome))
    }

    /// Returns the lower of the SOA's TTL and its MINIMUM field.
    fn negative_ttl(&self) -> u32 {
        let Some(soa) = self.zone.apex().rrset(RecordType::SOA) else { return 0 };
        soa.first().last_chunk().map_or(0, |&minimum| soa.ttl.min(u32::from_be_bytes(minimum)))
    }

    #[inline]
    fn service_at(&self, node: Node) -> Option<&'a Service> {
        self.snapshot.services.get(node.service()? as usize).map(|service| &**service)
    }

    /// Makes a steering decision, and stores it in `self.choice`.
    #[inline]
    fn decide(&mut self, service: &Service, family: Family) -> Verdict {
        self.steerer.decide(service, family, self.client(), self.request.now_ms, self.choice)
    }

    #[inline]
    fn client(&self) -> Client {
        let is_tcp = self.request.transport == Transport::Tcp;
        self.snapshot.client_db.identify(self.request.source, is_tcp, self.ecs())
    }

    #[inline]
    fn ecs(&self) -> Option<&'a ClientSubnet> {
        self.query.edns.as_ref()?.ecs.as_ref()
    }

    /// Returns the node that the query must be proxied to, if any.
    #[inline(never)]
    fn partition_owner(&self) -> Option<PartitionOwner> {
        if self.request.ingress != Ingress::Listener {
            return None;
        }
        // A partition may list a private network that no rule covers.
        let partitions = self.snapshot.partitions.as_ref()?;
        let sent = Client::new(self.request.source, false, self.ecs()).address;
        partitions.owner_of(if partitions.covers(sent) { sent } else { self.client().address })
    }

    /// Returns the CNAME target, if the current choice is a host name that is not flattened.
    #[inline]
    fn chosen_host(&self, service: &'a Service) -> Option<&'a [u8]> {
        let first_pick = *self.choice.endpoints.first().filter(|_| service.has_aliases())?;
        match &service.config.pool.endpoints[usize::from(first_pick)].address {
            Address::Host(host) => Some(host),
            Address::Ip(_) => None,
        }
    }

    /// Adds the records for the current choice, and counts it.
    #[inline]
    fn add_choice(
        &mut self,
        section: Section,
        owner: &[u8],
        service: &Service,
    ) -> Result<(), BufferFull> {
        let ttl = self.choice.ttl;
        let mut spare = self.choice.spare;

        for &index in &self.choice.endpoints {
            match &service.config.pool.endpoints[usize::from(index)].address {
                Address::Ip(address) => {
                    self.reply.add_address(
                        section,
                        owner,
                        ttl,
                        spare.take().unwrap_or(*address),
                    )?;
                }
                Address::Host(_) if service.config.is_flattened => {
                    for &address in &self.choice.addresses {
                        self.reply.add_address(section, owner, ttl, address)?;
                    }
                }
                Address::Host(host) => {
                    self.reply.add(section, owner, RecordType::CNAME, ttl, host)?
                }
            }
        }

        self.steerer.count_reply(service, self.choice);
        Ok(())
    }

    #[inline]
    fn add_rrset(
        &mut self,
        section: Section,
        owner: &[u8],
        rrset: RRset,
    ) -> Result<(), BufferFull> {
        for rdata in rrset.records() {
            self.reply.add(section, owner, rrset.record_type, rrset.ttl, rdata)?;
        }
        Ok(())
    }

    /// Adds an RRset, and its signatures if the reply is signed.
    #[inline]
    fn add_signed_rrset(
        &mut self,
        section: Section,
        owner: &[u8],
        rrset: RRset,
        variety: RRsetClass,
    ) -> Result<(), BufferFull> {
        let checkpoint = self.reply.checkpoint();
        self.add_rrset(section, owner, rrset)?;
        self.sign(section, owner, checkpoint, variety, false)
    }

    /// Adds an RRset of `generated` records plus those in `from_zone` that are not duplicates, and
    /// its signatures if the reply is signed.
    fn add_merged_rrset(
        &mut self,
        section: Section,
        owner: &[u8],
        record_type: RecordType,
        ttl: u32,
        generated: &[Vec<u8>],
        from_zone: Option<RRset>,
    ) -> Result<(), BufferFull> {
        let checkpoint = self.reply.checkpoint();
        for rdata in generated {
            self.reply.add(section, owner, record_type, ttl, rdata)?;
        }
        for rdata in from_zone.into_iter().flat_map(|rrset| rrset.records()) {
            if !generated.iter().any(|added| added == rdata) {
                self.reply.add(section, owner, record_type, ttl, rdata)?;
            }
        }
        self.sign(section, owner, checkpoint, RRsetClass::Bounded, false)
    }
}
