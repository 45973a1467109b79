//! A site's replies in a reflection.

use std::net::IpAddr;
use std::sync::Arc;

use windrose_dns::{Full, NameBuf, Query, RecordType, Reply, Section, name};
use windrose_reflect::{Mirror, Step};

use crate::Outcome;

/// While a resolver holds an alias it depends on the site, so that is kept short. 0 would do too, but
/// resolvers treat it in special ways.
pub(crate) const ALIAS_TTL: u32 = 1;
/// A delegation that is in the cache spares a reflection one trip to the name server.
pub(crate) const DELEGATION_TTL: u32 = 300;
/// The first label of a zone's name server.
pub(crate) const SERVER: &[u8] = b"\x02ns";

/// None if the name is in none of the mirrors' zones. Each name server has a mirror of its own.
#[inline(never)]
pub(crate) fn answer(
    mirrors: &[Arc<Mirror>],
    query: &Query,
    is_collector: bool,
    now: u64,
    reply: &mut Reply,
) -> Option<Result<Outcome, Full>> {
    let mut mirrors = mirrors.iter().filter(|it| name::is_within(query.name, &it.zone));
    let first = mirrors.clone().next()?;
    // The DS of a zone is its parent's.
    if query.record_type == RecordType::DS && *query.name == *first.zone {
        return None;
    }
    reply.authoritative = true;
    let token = name::suffixes(query.name).find(|it| name::parent(it) == Some(&first.zone));
    let step = token.and_then(|token| {
        let label = name::labels(token).next()?;
        let mirror = mirrors.find(|it| it.has_sealed(label)).unwrap_or(first);
        Some((token, mirror, mirror.reflect(label, is_collector, token == query.name, now)?))
    });
    Some(match step {
        Some((token, mirror, step)) => follow(mirror, token, step, query, is_collector, reply),
        None => answer_as_zone(&first.zone, first.reflector, query, reply),
    })
}

fn follow(
    mirror: &Mirror,
    token: &[u8],
    step: Step,
    query: &Query,
    is_collector: bool,
    reply: &mut Reply,
) -> Result<Outcome, Full> {
    // In the referral form a token is a zone of its own.
    let (zone, server) = mirror
        .collector
        .filter(|_| is_collector)
        .map_or((&*mirror.zone, mirror.reflector), |it| (token, it));
    let target = match step {
        Step::Refer(collector) => {
            reply.authoritative = false;
            return add_delegation(reply, Section::Authority, token, collector)
                .map(|()| Outcome::Referral);
        }
        _ if token != query.name => return answer_as_zone(zone, server, query, reply),
        Step::Again(label) => under(&label, &mirror.zone)?,
        Step::Home => under(
            &token[..token.len() - mirror.zone.len()],
            name::parent(&mirror.zone).ok_or(Full)?,
        )?,
        Step::Addresses { ipv4, ipv6, ttl } => {
            return match (query.record_type, ipv4, ipv6) {
                (RecordType::A, Some(it), _) => reply
                    .add(Section::Answer, token, RecordType::A, ttl, &it.octets())
                    .map(|()| Outcome::Reflected),
                (RecordType::AAAA, _, Some(it)) => reply
                    .add(Section::Answer, token, RecordType::AAAA, ttl, &it.octets())
                    .map(|()| Outcome::Reflected),
                _ if zone == token => answer_as_zone(zone, server, query, reply),
                _ => add_soa(reply, Section::Authority, zone).map(|()| Outcome::NoData),
            };
        }
    };
    reply
        .add(Section::Answer, token, RecordType::CNAME, ALIAS_TTL, &target)
        .map(|()| Outcome::Reflected)
}

/// Answers from a zone that has only its SOA and its name server.
fn answer_as_zone(
    zone: &[u8],
    server: IpAddr,
    query: &Query,
    reply: &mut Reply,
) -> Result<Outcome, Full> {
    let (is_apex, is_server) = (query.name == zone, *query.name == *under(SERVER, zone)?);
    match query.record_type {
        RecordType::SOA if is_apex => add_soa(reply, Section::Answer, zone)?,
        RecordType::NS if is_apex => add_delegation(reply, Section::Answer, zone, server)?,
        _ if is_server && add_ip(reply, query, query.name, server)? => {}
        _ => {
            return add_soa(reply, Section::Authority, zone)
                .map(|()| if is_apex || is_server { Outcome::NoData } else { Outcome::NoName });
        }
    }
    Ok(Outcome::Static)
}

/// `label` has its length.
pub(crate) fn under(label: &[u8], zone: &[u8]) -> Result<NameBuf, Full> {
    let mut name = NameBuf::new();
    name.try_extend_from_slice(label)
        .and_then(|()| name.try_extend_from_slice(zone))
        .map_err(|_| Full)?;
    Ok(name)
}

/// Adds a zone's NS record, and returns the host that it names.
pub(crate) fn add_server(
    reply: &mut Reply,
    section: Section,
    zone: &[u8],
) -> Result<NameBuf, Full> {
    let server = under(SERVER, zone)?;
    reply.add(section, zone, RecordType::NS, DELEGATION_TTL, &server).map(|()| server)
}

fn add_delegation(
    reply: &mut Reply,
    section: Section,
    zone: &[u8],
    address: IpAddr,
) -> Result<(), Full> {
    let server = add_server(reply, section, zone)?;
    reply.add_address(Section::Additional, &server, DELEGATION_TTL, address)
}

/// Returns whether the query asks for the address's type.
pub(crate) fn add_ip(
    reply: &mut Reply,
    query: &Query,
    owner: &[u8],
    address: IpAddr,
) -> Result<bool, Full> {
    if query.record_type != if address.is_ipv4() { RecordType::A } else { RecordType::AAAA } {
        return Ok(false);
    }
    reply.add_address(Section::Answer, owner, DELEGATION_TTL, address).map(|()| true)
}

fn add_soa(reply: &mut Reply, section: Section, zone: &[u8]) -> Result<(), Full> {
    let mut data = arrayvec::ArrayVec::<u8, { name::MAX_NAME + 21 }>::new();
    // It has no mailbox, and no secondaries that its timers could be for.
    let numbers = [1, 3600, 3600, 86_400, DELEGATION_TTL].into_iter().flat_map(u32::to_be_bytes);
    data.extend(under(SERVER, zone)?.into_iter().chain([0]).chain(numbers));
    reply.add(section, zone, RecordType::SOA, DELEGATION_TTL, &data)
}
