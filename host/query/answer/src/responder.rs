//! From a query's bytes to its reply's.

use std::net::IpAddr;

use windrose_dns::edns::MIN_PAYLOAD;
use windrose_dns::{
    CLASS_ANY, CLASS_IN, Defect, Full, MAX_MESSAGE, NameBuf, Query, RecordType, Reply,
};
use windrose_reflect::Budget;
use windrose_sign::Signer;
use windrose_steer::{Choice, Reason, Steerer};
use windrose_zone::{Catalog, Found, Zone};

use crate::lookup::Lookup;
use crate::{Outcome, Owner, Snapshot, mirror, recursion};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Udp,
    Tcp,
}

#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub message: &'a [u8],
    pub source: IpAddr,
    pub transport: Transport,
    /// From [`crate::Board::now`].
    pub now: u64,
}

/// Whether a query may be left to another: the owner of its client's partition, or the forwarder.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Proxying {
    Barred,
    Allowed,
    /// What `Allowed` has become when the outcome is [`Outcome::Proxied`].
    To(Owner),
}

/// One core's means of answering.
pub struct Responder {
    pub steerer: Steerer,
    /// Whether its sockets are a site's collector.
    pub is_collector: bool,
    pub proxying: Proxying,
    /// The number of the service that the last query has reached, and how its endpoints were picked.
    pub steered: Option<(u32, Reason)>,
    pub signer: Signer,
    /// Seconds since 1970, which its owner keeps up to date.
    pub unix_time: u64,
    choice: Choice,
    budget: Budget,
}

impl Responder {
    pub fn new(steerer: Steerer) -> Self {
        Self {
            steerer,
            is_collector: false,
            proxying: Proxying::Barred,
            steered: None,
            signer: Signer::default(),
            unix_time: windrose_dns::unix_time(),
            choice: Choice::default(),
            budget: Budget::default(),
        }
    }

    /// Writes the reply to `out` and returns its length, which is 0 if there is none. `out`
    /// should hold the largest reply that the transport allows. With [`Outcome::Forwarded`], a reply is only
    /// the beginning of one.
    pub fn respond(
        &mut self,
        snapshot: &Snapshot,
        request: Request,
        out: &mut [u8],
    ) -> (Outcome, usize) {
        const IGNORED: (Outcome, usize) = (Outcome::Ignored, 0);
        self.steered = None;
        let mut name = NameBuf::new();
        let Some(query) = Query::decode(request.message, &mut name) else { return IGNORED };
        if request.transport == Transport::Tcp {
            self.steerer.note_connection(&snapshot.world, request.source, request.now);
        }
        let room = room(request.transport, &query, snapshot.udp_payload).min(out.len());
        let Some(mut reply) = Reply::new(&query, &mut out[..room], &snapshot.nsid) else {
            return IGNORED;
        };

        let mut is_proved = request.transport == Transport::Tcp;
        if let Some(cookie) = query.cookie() {
            let (ours, is_sound) = snapshot.cookies.judge(cookie, request.source, self.unix_time);
            (reply.cookie, is_proved) = (ours, is_proved || is_sound);
        }
        // A query that is barred from going further has been through a limiter already.
        if let Some(limiter) = &snapshot.limiter
            && !is_proved
            && self.proxying == Proxying::Allowed
            && !limiter.admits(request.source, request.now)
        {
            let outcome = match reply.cookie {
                _ if !limiter.slips() => Outcome::Limited,
                Some(_) => Outcome::BadCookie,
                None => {
                    reply.truncate();
                    Outcome::Slipped
                }
            };
            return finish(&mut reply, outcome, snapshot);
        }

        let admitted = match admit(&query, &snapshot.catalog) {
            Err(Outcome::Unsupported) if query.is_notify() => {
                match snapshot.notices.hear(&query, &request, self.unix_time) {
                    Ok(bytes) if bytes.len() <= room => {
                        out[..bytes.len()].copy_from_slice(&bytes);
                        return (Outcome::Notified, bytes.len());
                    }
                    result => Err(result.err().unwrap_or(Outcome::Notified)),
                }
            }
            Err(Outcome::Cookie) if reply.cookie.is_none() => Err(Outcome::Malformed),
            Err(Outcome::Cookie)
                if !is_proved && query.cookie().is_some_and(|it| it.server.is_some()) =>
            {
                Err(Outcome::BadCookie)
            }
            admitted => admitted,
        };
        let front = snapshot
            .forward
            .as_deref()
            .filter(|it| self.proxying == Proxying::Allowed && it.allows(request.source));
        reply.offers_recursion = front.is_some();
        let (mut is_loose, refused) = (false, self.signer.refused);
        let may_be_mirrored = !snapshot.mirrors.is_empty()
            && query.class == CLASS_IN
            && matches!(admitted, Ok(_) | Err(Outcome::OutsideZones));
        let mirrored = may_be_mirrored.then(|| {
            mirror::answer(&snapshot.mirrors, &query, self.is_collector, request.now, &mut reply)
        });
        let outcome = match (mirrored.flatten(), admitted) {
            (Some(outcome), _) => outcome,
            (None, Err(outcome)) => Ok(outcome),
            (None, Ok(zone)) => {
                let Self { steerer, choice, budget, proxying, steered, signer, .. } = self;
                let keyrings = snapshot
                    .keyrings
                    .as_ref()
                    .filter(|_| concerns_keys(&query))
                    .map(|it| it.load());
                Lookup {
                    snapshot,
                    zone,
                    query: &query,
                    request: &request,
                    steerer,
                    choice,
                    budget,
                    proxying,
                    steered,
                    recursion: front
                        .filter(|_| query.wants_recursion())
                        .map(|it| (it, &mut is_loose)),
                    keyrings: keyrings.as_ref().map(|it| &***it),
                    signer,
                    is_proved,
                    unix_time: self.unix_time,
                    reply: &mut reply,
                }
                .run()
            }
        };
        let outcome = outcome.unwrap_or_else(|Full| {
            if request.transport == Transport::Tcp && self.signer.refused > refused {
                reply.clear();
                return Outcome::TooBusy;
            }
            reply.truncate();
            Outcome::Truncated
        });
        if let Some(front) = front {
            // The DS of one of our zones is its parent's.
            let is_parents = query.record_type == RecordType::DS
                && admitted.is_ok_and(|it| it.apex().name() == query.name);
            let is_elsewhere =
                matches!(outcome, Outcome::OutsideZones | Outcome::Referral) && !is_loose;
            if (is_elsewhere || is_parents) && recursion::is_for(front, &query) {
                return recursion::answer(front, snapshot, &query, &request, &mut reply);
            }
        }
        match finish(&mut reply, outcome, snapshot) {
            (_, length @ 1..) if is_loose && outcome != Outcome::Truncated => {
                (Outcome::Forwarded, length)
            }
            finished => finished,
        }
    }
}

#[inline]
fn finish(reply: &mut Reply, outcome: Outcome, snapshot: &Snapshot) -> (Outcome, usize) {
    let Some(rcode) = outcome.rcode() else { return (outcome, 0) };
    (outcome, reply.finish(rcode, outcome.explanation(), snapshot.udp_payload, &snapshot.nsid))
}

#[inline]
fn concerns_keys(query: &Query) -> bool {
    use RecordType as T;
    query.wants_signatures()
        || matches!(query.record_type, T::DNSKEY | T::CDS | T::CDNSKEY | T::DS | T::RRSIG)
}

/// How long the reply to a query may be.
#[inline]
pub fn room(transport: Transport, query: &Query, udp_payload: u16) -> usize {
    match (transport, &query.edns) {
        (Transport::Tcp, _) => MAX_MESSAGE,
        (Transport::Udp, Some(edns)) => edns.payload.min(udp_payload).into(),
        (Transport::Udp, None) => MIN_PAYLOAD.into(),
    }
}

/// Finds the zone that answers a query, or else why none does.
#[inline]
fn admit<'a>(query: &Query, catalog: &'a Catalog) -> Result<&'a Zone, Outcome> {
    match query.defect {
        None => {}
        Some(Defect::Malformed) => return Err(Outcome::Malformed),
        Some(Defect::BadSubnet) => return Err(Outcome::BadSubnet),
        Some(Defect::OnlyCookie) => return Err(Outcome::Cookie),
        Some(Defect::UnknownOpcode) => return Err(Outcome::Unsupported),
        Some(Defect::UnknownEdnsVersion) => return Err(Outcome::BadVersion),
    }
    let served = query.class == CLASS_IN || query.class == CLASS_ANY;
    let zone = catalog.zone_of(query.name).filter(|_| served).ok_or(Outcome::OutsideZones);
    let zone = zone.and_then(|it| if it.is_void() { Err(Outcome::NoZone) } else { Ok(it) });
    match query.record_type {
        // RFC 4035 §3.1.4.1: a DS record is the parent's, if we serve the parent too.
        RecordType::DS => {
            let parent = windrose_dns::name::parent(query.name).and_then(|it| catalog.zone_of(it));
            let delegates = |parent: &&Zone| matches!(parent.find(query.name), Found::Delegation(cut) if cut.name() == query.name);
            zone.map(|zone| parent.filter(delegates).unwrap_or(zone))
        }
        RecordType::OPT | RecordType::TSIG => Err(Outcome::Malformed),
        // RFC 9824 §3.5.
        RecordType::NXNAME => Err(Outcome::BadType),
        RecordType::AXFR | RecordType::IXFR => zone.and(Err(Outcome::Transfer)),
        RecordType::TKEY | RecordType::MAILA | RecordType::MAILB => Err(Outcome::Unsupported),
        _ => zone,
    }
}
