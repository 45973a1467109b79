//! The site's side of reflection: answers queries for the site's reflection zone.

use std::net::IpAddr;
use std::sync::Arc;

use arrayvec::ArrayVec;
use windrose_dns::{BufferFull, NameBuf, Query, RecordType, Reply, Section, name};
use windrose_reflect::{ReflectorAction, SiteReflector};

use crate::{Ingress, Outcome, Request};

/// A resolver depends on the site while it caches one of these CNAMEs, so their TTL is short.
/// 0 would work too, but resolvers treat it specially.
pub(crate) const CNAME_TTL: u32 = 1;
/// A cached delegation saves each reflection one query to the name server.
pub(crate) const DELEGATION_TTL: u32 = 300;
/// The first label of the host name in a synthesised NS record.
pub(crate) const NS_LABEL: &[u8] = b"\x02ns";

/// Answers a query, or returns `None` if the QNAME is in none of the reflectors' zones. There is
/// one reflector for each name server.
#[inline(never)]
pub(crate) fn answer(
    reflectors: &[Arc<SiteReflector>],
    query: &Query,
    request: &Request,
    reply: &mut Reply,
) -> Option<Result<Outcome, BufferFull>> {
    let mut matching =
        reflectors.iter().filter(|reflector| name::is_within(query.name, &reflector.zone));
    let first = matching.clone().next()?;
    // A zone's DS RRset belongs to its parent.
    if query.record_type == RecordType::DS && *query.name == *first.zone {
        return None;
    }
    reply.authoritative = true;

    let is_collector = request.ingress == Ingress::Collector;
    let token_name =
        name::suffixes(query.name).find(|suffix| name::parent(suffix) == Some(&first.zone));
    if let Some(token_name) = token_name
        && let Some(label) = name::labels(token_name).next()
    {
        let reflector = matching.find(|reflector| reflector.verifies(label)).unwrap_or(first);
        let is_exact = token_name == query.name;
        if let Some(step) = reflector.reflect(label, is_collector, is_exact, request.now_ms) {
            return Some(answer_token(reflector, token_name, step, query, is_collector, reply));
        }
    }
    Some(answer_empty_zone(&first.zone, first.reflector, query, reply))
}

/// Answers a query at or below a token's name with the next step of the reflection.
fn answer_token(
    reflector: &SiteReflector,
    token_name: &[u8],
    step: ReflectorAction,
    query: &Query,
    is_collector: bool,
    reply: &mut Reply,
) -> Result<Outcome, BufferFull> {
    // In the referral form, each token is a zone of its own that the collector serves.
    let (zone, server) = match reflector.collector {
        Some(collector) if is_collector => (token_name, collector),
        _ => (&*reflector.zone, reflector.reflector),
    };

    let target = match step {
        ReflectorAction::Referral(collector) => {
            reply.authoritative = false;
            add_delegation(reply, Section::Authority, token_name, collector)?;
            return Ok(Outcome::Referral);
        }
        _ if token_name != query.name => return answer_empty_zone(zone, server, query, reply),
        ReflectorAction::SecondHop(label) => prepend_label(&label, &reflector.zone)?,
        ReflectorAction::Fallback => {
            let label = &token_name[..token_name.len() - reflector.zone.len()];
            prepend_label(label, name::parent(&reflector.zone).ok_or(BufferFull)?)?
        }
        ReflectorAction::Addresses { ipv4, ipv6, ttl } => {
            let address = match query.record_type {
                RecordType::A => ipv4.map(IpAddr::V4),
                RecordType::AAAA => ipv6.map(IpAddr::V6),
                _ => None,
            };
            if let Some(address) = address {
                reply.add_address(Section::Answer, token_name, ttl, address)?;
                return Ok(Outcome::Reflected);
            }
            if zone == token_name {
                return answer_empty_zone(zone, server, query, reply);
            }
            add_soa(reply, Section::Authority, zone)?;
            return Ok(Outcome::NoData);
        }
    };

    reply.add(Section::Answer, token_name, RecordType::CNAME, CNAME_TTL, &target)?;
    Ok(Outcome::Reflected)
}

/// Answers from a synthesised zone that has only an SOA, an NS record and that server's address.
fn answer_empty_zone(
    zone: &[u8],
    server: IpAddr,
    query: &Query,
    reply: &mut Reply,
) -> Result<Outcome, BufferFull> {
    let is_apex = query.name == zone;
    let is_server = *query.name == *prepend_label(NS_LABEL, zone)?;

    if is_apex && query.record_type == RecordType::SOA {
        add_soa(reply, Section::Answer, zone)?;
    } else if is_apex && query.record_type == RecordType::NS {
        add_delegation(reply, Section::Answer, zone, server)?;
    } else if is_server && query.record_type == address_type(server) {
        reply.add_address(Section::Answer, query.name, DELEGATION_TTL, server)?;
    } else {
        add_soa(reply, Section::Authority, zone)?;
        return Ok(if is_apex || is_server { Outcome::NoData } else { Outcome::NxDomain });
    }
    Ok(Outcome::Static)
}

/// Joins a label, which includes its length byte, and a zone name.
pub(crate) fn prepend_label(label: &[u8], zone: &[u8]) -> Result<NameBuf, BufferFull> {
    let mut name = NameBuf::new();
    name.try_extend_from_slice(label).map_err(|_| BufferFull)?;
    name.try_extend_from_slice(zone).map_err(|_| BufferFull)?;
    Ok(name)
}

/// Returns A or AAAA, according to the address.
pub(crate) fn address_type(address: IpAddr) -> RecordType {
    if address.is_ipv4() { RecordType::A } else { RecordType::AAAA }
}

/// Adds a zone's synthesised NS record, and returns the host name in it.
pub(crate) fn add_ns(
    reply: &mut Reply,
    section: Section,
    zone: &[u8],
) -> Result<NameBuf, BufferFull> {
    let host = prepend_label(NS_LABEL, zone)?;
    reply.add(section, zone, RecordType::NS, DELEGATION_TTL, &host)?;
    Ok(host)
}

/// Adds a zone's synthesised NS record and its glue.
fn add_delegation(
    reply: &mut Reply,
    section: Section,
    zone: &[u8],
    address: IpAddr,
) -> Result<(), BufferFull> {
    let host = add_ns(reply, section, zone)?;
    reply.add_address(Section::Additional, &host, DELEGATION_TTL, address)
}

/// Adds a zone's synthesised SOA. Its RNAME is the root, and its serial and timers are arbitrary,
/// because the zone has no secondaries.
fn add_soa(reply: &mut Reply, section: Section, zone: &[u8]) -> Result<(), BufferFull> {
    let serial_and_timers = [1, 3600, 3600, 86_400, DELEGATION_TTL];

    let mut rdata = ArrayVec::<u8, { name::MAX_NAME + 21 }>::new();
    rdata.extend(prepend_label(NS_LABEL, zone)?);
    rdata.push(0);
    rdata.extend(serial_and_timers.into_iter().flat_map(u32::to_be_bytes));
    reply.add(section, zone, RecordType::SOA, DELEGATION_TTL, &rdata)
}
