//! The name server's replies in a reflection: diverting a query, and the reflection zone.

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;

use windrose_clients::latency_group;
use windrose_dns::{Full, NameBuf, RecordType, Section, name};
use windrose_model::Address;
use windrose_policy::Family;
use windrose_reflect::{Director, Post, Staff, Token};
use windrose_sign::Variety;
use windrose_steer::{Service, Verdict};
use windrose_zone::Node;

use crate::Outcome;
use crate::lookup::{Lookup, Step};
use crate::mirror::{ALIAS_TTL, DELEGATION_TTL, SERVER, add_ip, add_server, under};
use crate::signing::Holding;

impl<'a> Lookup<'a, '_> {
    /// Puts a CNAME into a site's zone in the place of the choice, if this query is one to reflect.
    #[inline(never)]
    pub(crate) fn divert(
        &mut self,
        director: &Director,
        name: &[u8],
        node: Node,
        service: &'a Service,
        family: Family,
    ) -> Result<bool, Full> {
        // A client subnet is not where the resolver is, and who wants recursion follows no alias.
        let has_subnet = self
            .query
            .edns
            .as_ref()
            .and_then(|it| it.subnet.as_ref())
            .is_some_and(|it| it.prefix() > 0);
        let is_plain = !has_subnet
            && !self.query.wants_recursion()
            && self.query.record_type != RecordType::ANY;
        // A CNAME stands alone, and would hide the name's other records.
        let may_be_alias = || {
            node.sets().next().is_none()
                && !service.has_aliases()
                && !director.barred.contains(&service.salt)
        };
        if !(is_plain && may_be_alias() && director.earn(self.budget)) {
            return Ok(false);
        }
        let (resolver, now, random) =
            (self.request.source.to_canonical(), self.request.now, self.steerer.random());
        let Some(post) = service.with_sites(family, |sites| {
            director.choose(self.budget, &self.snapshot.world, resolver, sites, now, random)
        }) else {
            return Ok(false);
        };

        // A token cannot hold a spare address.
        if service.tints.load().colours.contains_key(&latency_group(resolver)) {
            return Ok(false);
        }

        // The resolver may follow the alias for the other family too.
        let (own, other) =
            (self.choice.clone(), if family == Family::Ipv4 { Family::Ipv6 } else { Family::Ipv4 });
        let verdict =
            if service.has(other) { self.decide(service, other) } else { Verdict::Nothing };
        let theirs = std::mem::replace(self.choice, own);
        let (mut ipv4, mut ipv6, mut ttl) = (None, None, u32::MAX);
        for choice in
            std::iter::once(&*self.choice).chain((verdict == Verdict::Answer).then_some(&theirs))
        {
            match choice
                .endpoints
                .first()
                .map(|&it| &service.config.pool.endpoints[usize::from(it)].address)
            {
                Some(&Address::Ip(IpAddr::V4(address))) => ipv4 = Some(address),
                Some(&Address::Ip(IpAddr::V6(address))) => ipv6 = Some(address),
                _ => return Ok(false),
            }
            ttl = ttl.min(choice.ttl);
        }
        let label = (verdict != Verdict::Failure).then(|| {
            director.begin(
                self.budget,
                post,
                resolver,
                (service.salt, ipv4, ipv6, ttl),
                now,
                self.steerer.random(),
            )
        });
        let Some(label) = label.flatten() else { return Ok(false) };
        let mark = self.reply.mark();
        self.reply.add(
            Section::Answer,
            name,
            RecordType::CNAME,
            ttl.min(ALIAS_TTL),
            &under(&label, &post.zone)?,
        )?;
        self.sign(Section::Answer, name, mark, Variety::MadeUp, false)?;
        self.choice.endpoints.truncate(1);
        self.steerer.count(service, self.choice);
        Ok(true)
    }

    /// Answers for a name in the reflection zone.
    #[inline(never)]
    pub(crate) fn step_in_reflection(&mut self, director: &'a Director) -> Result<Step<'a>, Full> {
        let asked = self.query.name;
        let post = director.posts.iter().flatten().find(|it| name::is_within(asked, &it.zone));
        let is_delegated =
            |it: &&Post| it.staff == Staff::AnotherServer || it.is_live.load(Relaxed);
        if let Some(post) = post.filter(is_delegated)
            && (self.query.record_type != RecordType::DS || *asked != *post.zone)
        {
            self.reply.authoritative = false;
            let server = add_server(self.reply, Section::Authority, &post.zone)?;
            if self.signing().is_some() {
                self.vouch_for(&post.zone, None)?;
            }
            self.reply.add_address(
                Section::Additional,
                &server,
                DELEGATION_TTL,
                post.brief.reflector,
            )?;
            return Ok(Step::Done(Outcome::Referral));
        }
        // A site has no keys, so a validator must find its zone delegated without a DS, whoever answers for it now.
        if self.query.record_type == RecordType::DS && post.is_some_and(|it| *asked == *it.zone) {
            return self.deny(asked, Holding::Only(Some(RecordType::NS)), DELEGATION_TTL);
        }
        // The names of a site that is down are answered here, as are those that a site sends home.
        let zone: &[u8] = post.map_or(&director.zone, |it| &it.zone);
        let label = name::labels(asked).next().filter(|_| name::parent(asked) == Some(zone));
        let index = label.and_then(Token::read).and_then(|it| director.services.get(&it.service));
        if let Some(service) = index.and_then(|&it| self.snapshot.services.get(it)) {
            return self.steer(asked, None, service);
        }
        let server: Option<NameBuf> = under(SERVER, zone).ok();
        let mark = self.reply.mark();
        let holding =
            match post.filter(|_| server.as_deref() == Some(asked)).map(|it| it.brief.reflector) {
                Some(address) if add_ip(self.reply, self.query, asked, address)? => {
                    self.sign(Section::Answer, asked, mark, Variety::Stock, false)?;
                    return Ok(Step::Done(Outcome::Static));
                }
                Some(IpAddr::V4(_)) => Holding::Only(Some(RecordType::A)),
                Some(IpAddr::V6(_)) => Holding::Only(Some(RecordType::AAAA)),
                None if asked == zone => Holding::Only(None),
                None => Holding::Missing,
            };
        self.deny(asked, holding, ALIAS_TTL)
    }
}
