//! Answers a question from its zone (RFC 1034 §4.3.2).

use arrayvec::ArrayVec;
use windrose_cache::Front;
use windrose_clients::Client;
use windrose_dns::{Full, NameBuf, Query, RecordType, Reply, Section, name};
use windrose_model::Address;
use windrose_policy::Family;
use windrose_reflect::Budget;
use windrose_sign::{Keyrings, Signer, Variety};
use windrose_steer::{Choice, Reason, Service, Steerer, Verdict};
use windrose_zone::{Found, Node, RecordSet, Zone};

use crate::signing::Holding;
use crate::{CHALLENGE_LABEL, Outcome, Proxying, Request, Snapshot, Transport};

/// A resolver follows whatever is left of a longer chain by itself.
const LONGEST_CHAIN: usize = 16;

pub(crate) struct Lookup<'a, 'r> {
    pub(crate) snapshot: &'a Snapshot,
    pub(crate) zone: &'a Zone,
    pub(crate) query: &'a Query<'a>,
    pub(crate) request: &'a Request<'a>,
    pub(crate) steerer: &'a mut Steerer,
    pub(crate) choice: &'a mut Choice,
    pub(crate) budget: &'a mut Budget,
    pub(crate) proxying: &'a mut Proxying,
    pub(crate) steered: &'a mut Option<(u32, Reason)>,
    /// For a client that we recurse for, with where to say that the aliases lead out of our zones.
    pub(crate) recursion: Option<(&'a Front, &'a mut bool)>,
    /// None where they cannot matter to the query.
    pub(crate) keyrings: Option<&'a Keyrings>,
    pub(crate) signer: &'a mut Signer,
    /// Whether the client has shown that its address is its own, by TCP or with a cookie.
    pub(crate) is_proved: bool,
    pub(crate) unix_time: u64,
    pub(crate) reply: &'a mut Reply<'r>,
}

/// What came of looking up one name.
pub(crate) enum Step<'a> {
    Done(Outcome),
    /// A CNAME to this name is in the reply. The outcome holds if the chain ends here.
    Alias(&'a [u8], Outcome),
    Dname(Node<'a>),
}

impl<'a> Lookup<'a, '_> {
    #[inline]
    pub(crate) fn run(&mut self) -> Result<Outcome, Full> {
        // All of a name's signatures would be a large reply, and much work, for no one's use.
        if self.query.record_type == RecordType::RRSIG && self.keyring().is_some() {
            return Ok(Outcome::Declined);
        }
        self.reply.authoritative = true;
        let director =
            self.snapshot.director.as_ref().filter(|it| name::is_within(self.query.name, &it.zone));
        let step = match director {
            Some(director) => self.step_in_reflection(director)?,
            None => self.step(self.query.name)?,
        };
        match step {
            Step::Done(outcome) => Ok(outcome),
            step => self.follow(step),
        }
    }

    /// Follows aliases while they stay in the zone: a resolver would not trust more. The last
    /// name decides the response code (RFC 6604 §3).
    fn follow(&mut self, mut step: Step<'a>) -> Result<Outcome, Full> {
        let mut chain = ArrayVec::<NameBuf, LONGEST_CHAIN>::new();
        let mut dnames = ArrayVec::<&[u8], { LONGEST_CHAIN + 1 }>::new();
        let mut so_far = Outcome::Static;
        loop {
            let name = chain.last().map_or(self.query.name, |name| name);
            let target: NameBuf = match step {
                Step::Done(Outcome::Static) => return Ok(so_far),
                Step::Done(outcome) => return Ok(outcome),
                Step::Alias(target, outcome) => {
                    so_far = if outcome == Outcome::Steered { outcome } else { so_far };
                    target.iter().copied().collect()
                }
                Step::Dname(node) => {
                    let is_new =
                        !dnames.contains(&node.name()) && dnames.try_push(node.name()).is_ok();
                    match self.substitute(name, node, is_new)? {
                        Some(target) => target,
                        None => return Ok(Outcome::NameTooLong),
                    }
                }
            };
            let alias_was_asked_for =
                matches!(self.query.record_type, RecordType::CNAME | RecordType::ANY);
            let loops = *target == *self.query.name || chain.contains(&target);
            let zone = self.snapshot.catalog.zone_of(&target);
            let stays = zone.is_some_and(|zone| std::ptr::eq(zone, self.zone));
            if alias_was_asked_for || loops || chain.is_full() {
                return Ok(so_far);
            }
            // A stub follows no alias by itself.
            let ours = || {
                zone.filter(|it| !it.is_void() && !matches!(it.find(&target), Found::Delegation(_)))
            };
            match self.recursion.as_mut().map(|it| (it, ours())) {
                Some((_, Some(zone))) => self.zone = zone,
                Some(((front, is_loose), None)) if front.has_route(&target) => {
                    **is_loose = true;
                    return Ok(so_far);
                }
                _ if !stays => return Ok(so_far),
                _ => {}
            }
            step = self.step(&target)?;
            chain.push(target);
        }
    }

    /// Adds a DNAME and the CNAME that it implies (RFC 6672 §3.1), and returns the new name
    /// unless that would be too long.
    fn substitute(
        &mut self,
        name: &[u8],
        node: Node,
        is_new: bool,
    ) -> Result<Option<NameBuf>, Full> {
        let Some(dname) = node.set(RecordType::DNAME) else { return Ok(None) };
        if is_new {
            self.add_signed_set(Section::Answer, node.name(), dname, Variety::Stock)?;
        }
        let mut target: NameBuf = name[..name.len() - node.name().len()].iter().copied().collect();
        if target.try_extend_from_slice(dname.first()).is_err() {
            return Ok(None);
        }
        self.reply.add(Section::Answer, name, RecordType::CNAME, dname.ttl, &target)?;
        Ok(Some(target))
    }

    #[inline]
    fn step(&mut self, name: &[u8]) -> Result<Step<'a>, Full> {
        let found = self.zone.find(name);
        if (matches!(found, Found::Missing) || name.starts_with(CHALLENGE_LABEL))
            && let Some(step) = self.step_to_challenge(name, &found)?
        {
            return Ok(step);
        }
        match found {
            Found::Node(node) => match self.service(node) {
                Some(service) => self.steer(name, Some(node), service),
                None => self.read(name, node),
            },
            // RFC 4035 §3.1.4.1: the DS at a delegation is ours to answer for.
            Found::Delegation(cut)
                if self.query.record_type == RecordType::DS && cut.name() == name =>
            {
                self.read(name, cut)
            }
            Found::Delegation(cut) => {
                // RFC 1035 §4.1.1: AA speaks of the first name, so it stays after an alias.
                self.reply.authoritative = name != self.query.name;
                self.refer(cut).map(|()| Step::Done(Outcome::Referral))
            }
            Found::Dname(node) => Ok(Step::Dname(node)),
            Found::Missing => self.deny(name, Holding::Missing, u32::MAX),
        }
    }

    /// Answers from a node's records.
    fn read(&mut self, name: &[u8], node: Node<'a>) -> Result<Step<'a>, Full> {
        if self.keyrings.is_some()
            && self.add_keys(Section::Answer, node, self.query.record_type)?
        {
            return Ok(Step::Done(Outcome::Static));
        }
        let variety = Holding::Node(node).variety(name);
        let asked = match self.query.record_type {
            // RFC 8482 §4.1: one set is enough.
            RecordType::ANY => node.sets().next(),
            record_type => node.set(record_type),
        };
        if let Some(set) = asked {
            // A resolver prefers what the subzone says of itself to the referral (RFC 2181 §5.4.1).
            if set.record_type == RecordType::NS && self.steer_servers(Section::Answer, name)? {
                return Ok(Step::Done(Outcome::Steered));
            }
            self.add_signed_set(Section::Answer, name, set, variety)?;
            // Each would need signatures too, which a resolver may never use.
            if self.signing().is_none() {
                self.add_addresses_for(name, set);
            }
            Ok(Step::Done(Outcome::Static))
        } else if let Some(alias) = node.set(RecordType::CNAME).filter(|_| !self.asks_for_nsec()) {
            self.add_signed_set(Section::Answer, name, alias, variety)?;
            Ok(Step::Alias(alias.first(), Outcome::Static))
        } else {
            self.deny(name, Holding::Node(node), u32::MAX)
        }
    }

    /// A name in the reflection zone has no node.
    #[inline(always)]
    pub(crate) fn steer(
        &mut self,
        name: &[u8],
        node: Option<Node<'a>>,
        service: &'a Service,
    ) -> Result<Step<'a>, Full> {
        let asked = match self.query.record_type {
            RecordType::A => Some(Family::Ipv4),
            RecordType::AAAA => Some(Family::Ipv6),
            RecordType::ANY => Some(service.main_family()),
            _ => None,
        };
        let holding = node.map_or(Holding::Token(service), Holding::Node);
        let steered = asked.filter(|&family| service.has(family));
        // A CNAME answers for every type, so a service that may pick one decides every query.
        if steered.is_none() && (!service.has_aliases() || self.asks_for_nsec()) {
            return match node {
                Some(node) => self.read(name, node),
                None => self.deny(name, holding, u32::MAX),
            };
        }
        if self.snapshot.partitions.is_some() && node.is_some() && self.finds_owner() {
            return Ok(Step::Done(Outcome::Proxied));
        }
        match self.decide(service, steered.unwrap_or(service.main_family())) {
            Verdict::Answer => {
                self.reply.scope = self.reply.scope.max(self.choice.scope);
                *self.steered = node.and_then(|it| Some((it.service()?, self.choice.reason)));
            }
            Verdict::Nothing => return self.deny(name, holding, self.choice.ttl),
            Verdict::Failure => {
                self.reply.clear();
                self.reply.authoritative = false;
                return Ok(Step::Done(Outcome::NoEndpoint));
            }
        }
        if self.choice.is_by_latency
            && let (Some(director), Some(node), Some(family)) =
                (&self.snapshot.director, node, steered)
            && self.divert(director, name, node, service, family)?
        {
            return Ok(Step::Done(Outcome::Reflected));
        }
        let alias = self.chosen_alias(service);
        if alias.is_none() && steered.is_none() {
            return self.deny(name, holding, self.choice.ttl);
        }
        let mark = self.reply.mark();
        self.add_choice(Section::Answer, name, service)?;
        if self.keyrings.is_some() {
            self.sign(Section::Answer, name, mark, holding.variety(name), true)?;
        }
        Ok(alias.map_or(Step::Done(Outcome::Steered), |host| Step::Alias(host, Outcome::Steered)))
    }

    /// Adds the SOA that says for how long a negative answer holds (RFC 2308 §3). One that
    /// a decision led to must not outlast that decision, hence `longest`.
    pub(crate) fn deny(
        &mut self,
        name: &[u8],
        holding: Holding<'a>,
        longest: u32,
    ) -> Result<Step<'a>, Full> {
        let (apex, ttl, is_signed) =
            (self.zone.apex(), self.negative_ttl().min(longest), self.signing().is_some());
        if self.asks_for_nsec() {
            return self
                .add_nsec(Section::Answer, name, holding, ttl)
                .map(|()| Step::Done(Outcome::Static));
        }
        if let Some(soa) = apex.set(RecordType::SOA) {
            let mark = self.reply.mark();
            self.reply.add(Section::Authority, apex.name(), RecordType::SOA, ttl, soa.first())?;
            self.sign(Section::Authority, apex.name(), mark, Variety::Stock, ttl != soa.ttl)?;
        }
        Ok(Step::Done(match holding {
            _ if is_signed => self.prove(name, holding, ttl)?,
            Holding::Missing => Outcome::NoName,
            _ => Outcome::NoData,
        }))
    }

    pub(crate) fn negative_ttl(&self) -> u32 {
        let soa = self.zone.apex().set(RecordType::SOA);
        soa.and_then(|it| Some(it.ttl.min(u32::from_be_bytes(*it.first().last_chunk()?))))
            .unwrap_or(0)
    }

    #[inline]
    pub(crate) fn service(&self, node: Node) -> Option<&'a Service> {
        self.snapshot.services.get(node.service()? as usize).map(|service| &**service)
    }

    /// Leaves the result in `self.choice`.
    #[inline]
    pub(crate) fn decide(&mut self, service: &Service, family: Family) -> Verdict {
        self.steerer.decide(service, family, self.client(), self.request.now, self.choice)
    }

    #[inline]
    fn client(&self) -> Client {
        let subnet = self.query.edns.as_ref().and_then(|edns| edns.subnet.as_ref());
        Client::new(self.request.source, self.request.transport == Transport::Tcp, subnet)
    }

    /// Whether another node is to answer.
    #[inline(never)]
    fn finds_owner(&mut self) -> bool {
        let partitions =
            self.snapshot.partitions.as_ref().filter(|_| *self.proxying == Proxying::Allowed);
        let owner = partitions.and_then(|it| it.owner_of(self.client().address));
        owner.map(|it| *self.proxying = Proxying::To(it)).is_some()
    }

    #[inline]
    pub(crate) fn chosen_alias(&self, service: &'a Service) -> Option<&'a [u8]> {
        let first = *self.choice.endpoints.first().filter(|_| service.has_aliases())?;
        match &service.config.pool.endpoints[usize::from(first)].address {
            Address::Host(host) => Some(host),
            Address::Ip(_) => None,
        }
    }

    #[inline]
    pub(crate) fn add_choice(
        &mut self,
        section: Section,
        owner: &[u8],
        service: &Service,
    ) -> Result<(), Full> {
        let (reply, ttl) = (&mut *self.reply, self.choice.ttl);
        let mut spare = self.choice.spare;
        for &endpoint in &self.choice.endpoints {
            match &service.config.pool.endpoints[usize::from(endpoint)].address {
                Address::Ip(ip) => {
                    reply.add_address(section, owner, ttl, spare.take().unwrap_or(*ip))
                }
                Address::Host(_) if service.config.is_flattened => self
                    .choice
                    .addresses
                    .iter()
                    .try_for_each(|&it| reply.add_address(section, owner, ttl, it)),
                Address::Host(host) => reply.add(section, owner, RecordType::CNAME, ttl, host),
            }?;
        }
        self.steerer.count(service, self.choice);
        Ok(())
    }

    #[inline]
    pub(crate) fn add_set(
        &mut self,
        section: Section,
        owner: &[u8],
        set: RecordSet,
    ) -> Result<(), Full> {
        set.records()
            .try_for_each(|data| self.reply.add(section, owner, set.record_type, set.ttl, data))
    }

    #[inline]
    pub(crate) fn add_signed_set(
        &mut self,
        section: Section,
        owner: &[u8],
        set: RecordSet,
        variety: Variety,
    ) -> Result<(), Full> {
        let mark = self.reply.mark();
        self.add_set(section, owner, set)?;
        self.sign(section, owner, mark, variety, false)
    }
}
