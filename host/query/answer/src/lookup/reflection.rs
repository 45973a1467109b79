//! The name server's side of reflection: starts reflections, and serves the reflection zone.

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;

use windrose_clients::resolver_group;
use windrose_dns::{BufferFull, RecordType, Section, name};
use windrose_model::Address;
use windrose_policy::Family;
use windrose_reflect::{ReflectionScheduler, ReflectionSite, ReflectorHost, Token};
use windrose_sign::RRsetClass;
use windrose_steer::{Service, Verdict};
use windrose_zone::Node;

use super::{Lookup, NameContents, Step};
use crate::Outcome;
use crate::reflector::{CNAME_TTL, DELEGATION_TTL, NS_LABEL, add_ns, address_type, prepend_label};

impl<'a> Lookup<'a, '_> {
    /// If the query is selected for reflection, answers with a CNAME into a site's zone instead of
    /// the current choice. Returns whether it did.
    #[inline(never)]
    pub(super) fn try_reflect(
        &mut self,
        reflection: &ReflectionScheduler,
        name: &[u8],
        node: Node,
        service: &'a Service,
        family: Family,
    ) -> Result<bool, BufferFull> {
        if !(self.is_reflectable(reflection, node, service)
            && reflection.accrue(self.reflection_budget))
        {
            return Ok(false);
        }

        let resolver = self.request.source.to_canonical();
        let now = self.request.now_ms;
        let random = self.steerer.random();
        let site = service.with_healthy_sites(family, |site_ids| {
            let client_db = &self.snapshot.client_db;
            reflection.choose_site(
                self.reflection_budget,
                client_db,
                resolver,
                site_ids,
                now,
                random,
            )
        });
        let Some(site) = site else { return Ok(false) };

        // A token cannot carry a spare address.
        if service.colour_assignments.load().colours.contains_key(&resolver_group(resolver)) {
            return Ok(false);
        }

        // The resolver may follow the CNAME for the other family too, so decide for that as well.
        let other_family = if family == Family::Ipv4 { Family::Ipv6 } else { Family::Ipv4 };
        let original_choice = self.choice.clone();
        let other_verdict = if service.has_family(other_family) {
            self.decide(service, other_family)
        } else {
            Verdict::NoData
        };
        let other_choice = std::mem::replace(self.choice, original_choice);
        let other_choice = match other_verdict {
            Verdict::Answer => Some(&other_choice),
            Verdict::NoData => None,
            Verdict::ServFail => return Ok(false),
        };

        let mut ipv4 = None;
        let mut ipv6 = None;
        let mut ttl = u32::MAX;
        for choice in std::iter::once(&*self.choice).chain(other_choice) {
            let Some(&first_pick) = choice.endpoints.first() else { return Ok(false) };
            match service.config.pool.endpoints[usize::from(first_pick)].address {
                Address::Ip(IpAddr::V4(address)) => ipv4 = Some(address),
                Address::Ip(IpAddr::V6(address)) => ipv6 = Some(address),
                Address::Host(_) => return Ok(false),
            }
            ttl = ttl.min(choice.ttl);
        }

        let answer = (service.salt, ipv4, ipv6, ttl);
        let random = self.steerer.random();
        let label = reflection.start(self.reflection_budget, site, resolver, answer, now, random);
        let Some(label) = label else { return Ok(false) };

        let target = prepend_label(&label, &site.zone)?;
        let checkpoint = self.reply.checkpoint();
        self.reply.add(Section::Answer, name, RecordType::CNAME, ttl.min(CNAME_TTL), &target)?;
        self.sign(Section::Answer, name, checkpoint, RRsetClass::Unbounded, false)?;

        self.choice.endpoints.truncate(1);
        self.steerer.count_reply(service, self.choice);
        Ok(true)
    }

    /// Returns whether both the query and the name permit a reflection.
    fn is_reflectable(
        &self,
        reflection: &ReflectionScheduler,
        node: Node,
        service: &Service,
    ) -> bool {
        // An ECS prefix does not locate the resolver, and a client that wants recursion does not
        // follow CNAMEs.
        let ecs = self.query.edns.as_ref().and_then(|edns| edns.ecs.as_ref());
        if ecs.is_some_and(|ecs| ecs.source_prefix_len() > 0)
            || self.query.recursion_desired()
            || self.query.record_type == RecordType::ANY
        {
            return false;
        }

        // A CNAME cannot coexist with other records, so it would hide any that the name has.
        node.rrsets().next().is_none()
            && !service.has_aliases()
            && !reflection.no_cname.contains(&service.salt)
    }

    /// Answers for a name in the reflection zone.
    #[inline(never)]
    pub(super) fn answer_in_reflection_zone(
        &mut self,
        reflection: &'a ReflectionScheduler,
    ) -> Result<Step<'a>, BufferFull> {
        let qname = self.query.name;
        let site =
            reflection.sites.iter().flatten().find(|site| name::is_within(qname, &site.zone));

        if let Some(site) = site {
            // A site has no keys, so a validator must always see an insecure delegation, whoever
            // answers for the site's zone at the moment.
            if self.query.record_type == RecordType::DS && *qname == *site.zone {
                let contents = NameContents::Synthesised(Some(RecordType::NS));
                return self.answer_negative(qname, contents, DELEGATION_TTL);
            }
            if site.host == ReflectorHost::AnotherServer || site.is_live.load(Relaxed) {
                self.add_site_referral(site)?;
                return Ok(Step::Done(Outcome::Referral));
            }
        }

        // This server answers for the zone of a site that is down, and for tokens that a site
        // sends back.
        let zone: &[u8] = site.map_or(&reflection.zone, |site| &site.zone);
        if name::parent(qname) == Some(zone)
            && let Some(token) = name::labels(qname).next().and_then(Token::decode)
            && let Some(&service_index) = reflection.services.get(&token.service)
            && let Some(service) = self.snapshot.services.get(service_index)
        {
            return self.answer_steered(qname, None, service);
        }

        let is_ns_host = prepend_label(NS_LABEL, zone).is_ok_and(|host| *host == *qname);
        let ns_address = site.filter(|_| is_ns_host).map(|site| site.config.reflector);
        let contents = match ns_address {
            Some(address) if self.query.record_type == address_type(address) => {
                let checkpoint = self.reply.checkpoint();
                self.reply.add_address(Section::Answer, qname, DELEGATION_TTL, address)?;
                self.sign(Section::Answer, qname, checkpoint, RRsetClass::Bounded, false)?;
                return Ok(Step::Done(Outcome::Static));
            }
            Some(address) => NameContents::Synthesised(Some(address_type(address))),
            None if qname == zone => NameContents::Synthesised(None),
            None => NameContents::NxDomain,
        };
        self.answer_negative(qname, contents, CNAME_TTL)
    }

    /// Adds the referral to a site's reflector.
    fn add_site_referral(&mut self, site: &ReflectionSite) -> Result<(), BufferFull> {
        self.reply.authoritative = false;
        let host = add_ns(self.reply, Section::Authority, &site.zone)?;
        if self.signing_keyring().is_some() {
            self.add_ds_or_denial(&site.zone, None)?;
        }
        self.reply.add_address(Section::Additional, &host, DELEGATION_TTL, site.config.reflector)
    }
}
