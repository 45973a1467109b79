//! Signs the record sets of a reply. Each core has a signer of its own.

use std::hash::{BuildHasher, Hasher, RandomState};
use std::ops::Range;

use siphasher::sip128::{Hasher128, SipHasher13};
use windrose_dns::{CLASS_IN, Full, MAX_MESSAGE, Mark, RecordType, Reply, Section, name};

use crate::Keyring;
use crate::cache::Cache;

const DAY: u64 = 86_400;
/// A signature holds from a day before it is made, for resolvers whose clocks are behind, until two weeks
/// after. It is given out for three days, so it outlasts any cache.
const BEFORE: u64 = DAY;
const AFTER: u64 = 14 * DAY;
const REUSE: u64 = 3 * DAY;
/// By [`Variety`]: signatures kept, and new ones a second, each of which takes some 25 µs. The rate applies once
/// to clients that have proved their address, and once to the rest.
const KEPT: [usize; 2] = [1 << 17, 1 << 13];
const RATES: [u64; 2] = [6000, 3000];
/// How much of a rate may be saved up.
const BURST_MS: u64 = 250;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Variety {
    /// The zone bounds how many such sets there are.
    Stock,
    /// It is about a name that the client has chosen, so a flood can ask for new ones without end.
    MadeUp,
}

/// What is to be signed: the one set that has been added to a reply `since` a mark.
pub struct Order<'a> {
    pub keyring: &'a Keyring,
    pub section: Section,
    pub owner: &'a [u8],
    pub since: Mark,
    pub variety: Variety,
    /// Whether the same set may have another TTL next time.
    pub ttl_varies: bool,
    /// Whether the client has shown that its address is its own.
    pub is_proved: bool,
    /// Milliseconds on a steady clock, and seconds since 1970.
    pub now: u64,
    pub unix_time: u64,
}

/// It allocates when it is first used, and never again.
#[derive(Default)]
pub struct Signer {
    desk: Option<Box<Desk>>,
    /// Signatures made, and sets left unsigned for want of time, since someone last took these counts.
    pub made: u64,
    pub refused: u64,
}

struct Desk {
    hasher: SipHasher13,
    caches: [Cache; 2],
    /// By variety and proof: up to when its time is spent, in thousandths of a signature.
    spent: [[u64; 2]; 2],
    data: Vec<u8>,
    places: Vec<Range<usize>>,
    message: Vec<u8>,
}

impl Desk {
    fn new() -> Box<Self> {
        let random = RandomState::new();
        Box::new(Self {
            hasher: SipHasher13::new_with_keys(random.hash_one(0), random.hash_one(1)),
            caches: KEPT.map(Cache::new),
            spent: Default::default(),
            data: Vec::with_capacity(MAX_MESSAGE),
            places: Vec::with_capacity(MAX_MESSAGE / 12),
            message: Vec::with_capacity(2 * MAX_MESSAGE),
        })
    }
}

impl Signer {
    /// Adds an RRSIG for each key. If there is no time for one, that counts as `refused` and ends as if there
    /// were no room.
    pub fn sign(&mut self, reply: &mut Reply, order: &Order) -> Result<(), Full> {
        let &Order { keyring, section, owner, variety, unix_time, .. } = order;
        let Desk { hasher, caches, spent, data, places, message } =
            &mut **self.desk.get_or_insert_with(Desk::new);
        data.clear();
        places.clear();
        let Some((kind, ttl)) = reply.read_back(order.since, data, places) else { return Ok(()) };
        // RFC 4034 §6.3.
        places.sort_unstable_by_key(|it| &data[it.clone()]);
        places.dedup_by_key(|it| &data[it.clone()]);
        // A record may have less than the TTL that is signed, so a few signatures serve all that a policy gives.
        let signed_ttl =
            if order.ttl_varies { u32::MAX >> ttl.max(63).leading_zeros() } else { ttl };
        let labels = name::labels(owner).count() - usize::from(name::is_wildcard(owner));

        message.clear();
        message.extend(kind.0.to_be_bytes());
        message.extend([0, labels as u8]);
        message.extend(signed_ttl.to_be_bytes());
        message.extend([0; 10]);
        message.extend(&*keyring.apex);
        let head = message.len();
        for place in places.iter() {
            message.extend(owner);
            message.extend([kind.0, CLASS_IN].map(u16::to_be_bytes).as_flattened());
            message.extend(signed_ttl.to_be_bytes());
            message.extend((place.len() as u16).to_be_bytes());
            message.extend(&data[place.clone()]);
        }
        let mut of_set = *hasher;
        of_set.write(message);

        let is_about_keys =
            matches!(kind, RecordType::DNSKEY | RecordType::CDS | RecordType::CDNSKEY);
        for seal in keyring
            .seals
            .iter()
            .filter(|it| if is_about_keys { it.signs_keys } else { it.signs_data })
        {
            let mut of_key = of_set;
            of_key.write(&seal.public);
            of_key.write_u16(seal.tag);
            let subject = of_key.finish128().as_bytes();
            let entry = caches[variety as usize].place(subject);
            // The clock may have been set back, too.
            let is_fresh = entry.0 == subject && (entry.1..entry.1 + REUSE).contains(&unix_time);
            let made = if is_fresh { entry.1 } else { unix_time };
            let times =
                [made + AFTER, made.saturating_sub(BEFORE)].map(|it| (it as u32).to_be_bytes());
            message[2] = seal.algorithm;
            message[8..16].copy_from_slice(times.as_flattened());
            message[16..18].copy_from_slice(&seal.tag.to_be_bytes());
            if !is_fresh {
                let spent = &mut spent[variety as usize][usize::from(order.is_proved)];
                let signature = spend(spent, RATES[variety as usize], order.now)
                    .then(|| seal.pair.sign(message));
                let Some(signature) = signature.flatten() else {
                    self.refused += 1;
                    return Err(Full);
                };
                (*entry, self.made) = ((subject, made, signature), self.made + 1);
            }
            data.clear();
            data.extend(&message[..head]);
            data.extend(entry.2);
            reply.add(section, owner, RecordType::RRSIG, ttl, data)?;
        }
        Ok(())
    }
}

fn spend(spent: &mut u64, rate: u64, now: u64) -> bool {
    let next = (*spent).max(now * rate) + 1000;
    let is_allowed = next <= (now + BURST_MS) * rate;
    *spent = if is_allowed { next } else { *spent };
    is_allowed
}
