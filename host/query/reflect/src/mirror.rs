//! A site's part: the reflector and the collector.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_queue::ArrayQueue;
use serde::{Deserialize, Serialize};
use windrose_clients::{Table, scramble};
use windrose_dns::{Name, name};

use crate::token::{Key, hash};
use crate::{LIFETIME, Label, Token};

const UNDER_WAY: usize = 100_000;
const SAMPLES: usize = 4096;
/// The words of a reflection's row. Each is 0, or a time in milliseconds plus 1.
const REFERRED: usize = 0;
const COLLECTED: usize = 1;

/// What a name server tells a site.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Brief {
    /// The site's own, directly under the reflection zone.
    pub zone: String,
    pub key: Key,
    pub reflector: IpAddr,
    /// Only in the referral form.
    pub collector: Option<IpAddr>,
    /// All that a token may stand for.
    pub addresses: Vec<Ipv6Addr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sample {
    /// That of the token.
    pub number: u64,
    pub milliseconds: u32,
}

/// The reflections under way at a site, which outlast a change of its brief.
pub struct Desk {
    seen: Table,
    pub samples: ArrayQueue<Sample>,
}

pub struct Mirror {
    pub zone: Name,
    pub reflector: IpAddr,
    pub collector: Option<IpAddr>,
    key: Key,
    /// None where two have the same hash.
    addresses: HashMap<u32, Option<Ipv6Addr>>,
    /// What to add to this machine's clock to get the name server's.
    offset_ms: u64,
    desk: Arc<Desk>,
}

/// What to answer for a token.
#[derive(Debug, PartialEq)]
pub enum Step {
    /// A CNAME to this label, in the site's zone.
    Again(Label),
    /// A referral to the collector.
    Refer(IpAddr),
    Addresses {
        ipv4: Option<Ipv4Addr>,
        ipv6: Option<Ipv6Addr>,
        ttl: u32,
    },
    /// A CNAME to the same label in the reflection zone, where the name server decides afresh.
    Home,
}

impl Brief {
    /// Changes when resolvers would have to be sent elsewhere.
    pub fn identity(&self) -> u64 {
        let text = format!("{} {} {:?}", self.zone, self.reflector, self.collector);
        text.bytes().fold(0, |sum, byte| scramble(sum ^ u64::from(byte)))
    }
}

impl Default for Desk {
    fn default() -> Self {
        Self { seen: Table::new(UNDER_WAY, 2, 0), samples: ArrayQueue::new(SAMPLES) }
    }
}

impl Mirror {
    /// The name server's clock stood at `theirs_ms` when this machine's stood at `ours_ms`.
    pub fn new(brief: &Brief, theirs_ms: u64, ours_ms: u64, desk: Arc<Desk>) -> Option<Self> {
        let (&Brief { key, reflector, collector, .. }, mut addresses) = (brief, HashMap::new());
        for &address in &brief.addresses {
            addresses.entry(hash(address)).and_modify(|it| *it = None).or_insert(Some(address));
        }
        let zone = Name::parse(&brief.zone).ok().filter(|it| name::parent(it).is_some())?;
        Some(Self {
            zone,
            reflector,
            collector,
            key,
            addresses,
            offset_ms: theirs_ms.wrapping_sub(ours_ms),
            desk,
        })
    }

    pub fn has_sealed(&self, label: &[u8]) -> bool {
        Token::is_sealed(label, &self.key)
    }

    /// None if the label is no token. `is_collector` says that the query has come to that address, and
    /// `is_exact` that it is for the token's own name, and not for one below.
    pub fn reflect(
        &self,
        label: &[u8],
        is_collector: bool,
        is_exact: bool,
        now_ms: u64,
    ) -> Option<Step> {
        let token = Token::read(label)?;
        let waited = (now_ms as u32).wrapping_sub(token.time);
        let is_fresh = match token.is_second {
            true => waited <= 1000 * LIFETIME,
            false => {
                (now_ms.wrapping_add(self.offset_ms) / 1000).abs_diff(token.time.into())
                    <= LIFETIME.into()
            }
        };
        let ipv6 = token.ipv6.map(|it| self.addresses.get(&it).copied().flatten());
        if !is_fresh || !self.has_sealed(label) || ipv6 == Some(None) {
            return Some(Step::Home);
        }
        let row = self
            .desk
            .seen
            .claim(token.number | 1 << 63, |row| row.iter().map(|it| it.load(Relaxed)).max());
        let is_first = |word: usize| {
            row.is_some_and(|row| {
                row[word].compare_exchange(0, now_ms + 1, Relaxed, Relaxed).is_ok()
            })
        };
        let waited = match (token.is_second, self.collector) {
            (true, _) => Some(waited),
            (false, None) => {
                return Some(Step::Again(
                    Token { is_second: true, time: now_ms as u32, ..token }.write(&self.key),
                ));
            }
            (false, Some(collector)) if !is_collector => {
                // Counting from a later referral could make the gap shorter than a round trip.
                is_first(REFERRED);
                return Some(Step::Refer(collector));
            }
            (false, Some(_)) => row
                .and_then(|row| now_ms.checked_sub(row[REFERRED].load(Relaxed).checked_sub(1)?))
                .map(|it| it as u32),
        };
        if let Some(milliseconds) = waited.filter(|_| is_exact && is_first(COLLECTED)) {
            let _ = self.desk.samples.push(Sample { number: token.number, milliseconds });
        }
        Some(Step::Addresses { ipv4: token.ipv4, ipv6: ipv6.flatten(), ttl: token.ttl.into() })
    }
}
