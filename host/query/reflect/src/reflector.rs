//! A site's part of reflection: the reflector and the collector.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_queue::ArrayQueue;
use serde::{Deserialize, Serialize};
use windrose_clients::{AtomicTable, Row, hash_ipv6, mix64};
use windrose_dns::{Name, name};

use crate::token::{Key, LIFETIME_SECONDS};
use crate::{Label, Token};

const MAX_IN_PROGRESS: usize = 100_000;
const MAX_QUEUED_SAMPLES: usize = 4096;

// The words of a reflection's row. Each is 0 until its event happens, and then the time in
// milliseconds plus 1.
const REFERRED_WORD: usize = 0;
const COLLECTED_WORD: usize = 1;

/// The configuration of a site's reflector, which a name server sends to the site.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ReflectorConfig {
    /// The site's zone, which is directly under the reflection zone.
    pub zone: String,
    /// The key that authenticates tokens.
    pub key: Key,
    pub reflector: IpAddr,
    /// The collector's address, if reflection is by referral.
    pub collector: Option<IpAddr>,
    /// All IPv6 addresses that a token's hash may stand for.
    pub addresses: Vec<Ipv6Addr>,
}

/// The RTT that one reflection measured.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sample {
    /// The reflection's id, from its token.
    pub number: u64,
    pub milliseconds: u32,
}

/// The reflections in progress at a site, which survive a change of its configuration.
pub struct ReflectorState {
    in_progress: AtomicTable,
    /// The samples that wait to be sent to the name server.
    pub samples: ArrayQueue<Sample>,
}

/// Answers the queries for tokens in one site's zone, and measures the gaps between them.
pub struct SiteReflector {
    pub zone: Name,
    pub reflector: IpAddr,
    pub collector: Option<IpAddr>,
    key: Key,
    /// The IPv6 addresses by hash. The value is `None` where two hashes collide.
    ipv6_by_hash: HashMap<u32, Option<Ipv6Addr>>,
    /// The value to add to this machine's clock to get the name server's.
    clock_offset_ms: u64,
    state: Arc<ReflectorState>,
}

/// How to answer a query for a token.
#[derive(Debug, PartialEq)]
pub enum ReflectorAction {
    /// Answer with a CNAME to this label in the site's zone.
    SecondHop(Label),
    /// Refer the resolver to the collector at this address.
    Referral(IpAddr),
    /// Answer with the addresses that the name server chose.
    Addresses { ipv4: Option<Ipv4Addr>, ipv6: Option<Ipv6Addr>, ttl: u32 },
    /// Answer with a CNAME to the same label in the reflection zone, where the name server decides
    /// again.
    Fallback,
}

impl ReflectorConfig {
    /// Returns a hash that changes when resolvers would have to be sent elsewhere.
    pub fn identity(&self) -> u64 {
        let text = format!("{} {} {:?}", self.zone, self.reflector, self.collector);
        text.bytes().fold(0, |hash, byte| mix64(hash ^ u64::from(byte)))
    }
}

impl Default for ReflectorState {
    fn default() -> Self {
        Self {
            in_progress: AtomicTable::new(MAX_IN_PROGRESS, 2, 0),
            samples: ArrayQueue::new(MAX_QUEUED_SAMPLES),
        }
    }
}

impl ReflectorState {
    /// Returns a reflection's row. A full table evicts the least recently active reflection.
    fn row(&self, id: u64) -> Option<&Row> {
        let last_active = |row: &Row| row.iter().map(|word| word.load(Relaxed)).max();
        // The top bit keeps the key from being 0.
        self.in_progress.get_or_insert(id | 1 << 63, last_active)
    }
}

impl SiteReflector {
    /// Returns `None` if the zone is the root, or not a valid name.
    ///
    /// The name server's clock was at `server_ms` when this machine's was at `local_ms`.
    pub fn new(
        config: &ReflectorConfig,
        server_ms: u64,
        local_ms: u64,
        state: Arc<ReflectorState>,
    ) -> Option<Self> {
        let zone = Name::parse(&config.zone).ok().filter(|zone| name::parent(zone).is_some())?;

        let mut ipv6_by_hash = HashMap::new();
        for &address in &config.addresses {
            ipv6_by_hash
                .entry(hash_ipv6(address))
                .and_modify(|colliding| *colliding = None)
                .or_insert(Some(address));
        }

        Some(Self {
            zone,
            reflector: config.reflector,
            collector: config.collector,
            key: config.key,
            ipv6_by_hash,
            clock_offset_ms: server_ms.wrapping_sub(local_ms),
            state,
        })
    }

    /// Returns whether a label is a token with a valid MAC under this reflector's key.
    pub fn verifies(&self, label: &[u8]) -> bool {
        Token::verify(label, &self.key)
    }

    /// Handles a query under `label`. Returns `None` if the label is not a token.
    ///
    /// `is_collector` says that the query came to the collector's address. `is_exact` says that it
    /// is for the token's own name, and not for a name below it.
    pub fn reflect(
        &self,
        label: &[u8],
        is_collector: bool,
        is_exact: bool,
        now_ms: u64,
    ) -> Option<ReflectorAction> {
        let token = Token::decode(label)?;
        let ipv6 = token.ipv6_hash.and_then(|hash| *self.ipv6_by_hash.get(&hash)?);
        let has_unknown_ipv6 = token.ipv6_hash.is_some() && ipv6.is_none();
        if !self.is_fresh(&token, now_ms) || !self.verifies(label) || has_unknown_ipv6 {
            return Some(ReflectorAction::Fallback);
        }

        let row = self.state.row(token.id);
        let rtt_ms = match self.collector {
            _ if token.is_second_hop => Some(second_hop_age_ms(&token, now_ms)),
            None => {
                let second_hop = Token { is_second_hop: true, time: now_ms as u32, ..token };
                return Some(ReflectorAction::SecondHop(second_hop.encode(&self.key)));
            }
            Some(collector) if !is_collector => {
                // Timing from a later referral could make the gap shorter than an RTT.
                record_once(row, REFERRED_WORD, now_ms);
                return Some(ReflectorAction::Referral(collector));
            }
            Some(_) => row.and_then(|row| time_since_referral(row, now_ms)),
        };

        if let Some(milliseconds) = rtt_ms
            && is_exact
            && record_once(row, COLLECTED_WORD, now_ms)
        {
            _ = self.state.samples.push(Sample { number: token.id, milliseconds });
        }
        Some(ReflectorAction::Addresses { ipv4: token.ipv4, ipv6, ttl: token.ttl.into() })
    }

    fn is_fresh(&self, token: &Token, now_ms: u64) -> bool {
        if token.is_second_hop {
            return second_hop_age_ms(token, now_ms) <= 1000 * LIFETIME_SECONDS;
        }

        let server_seconds = now_ms.wrapping_add(self.clock_offset_ms) / 1000;
        server_seconds.abs_diff(token.time.into()) <= LIFETIME_SECONDS.into()
    }
}

fn second_hop_age_ms(token: &Token, now_ms: u64) -> u32 {
    (now_ms as u32).wrapping_sub(token.time)
}

/// Records the time of an event, and returns whether this was its first occurrence.
fn record_once(row: Option<&Row>, word: usize, now_ms: u64) -> bool {
    row.is_some_and(|row| row[word].compare_exchange(0, now_ms + 1, Relaxed, Relaxed).is_ok())
}

fn time_since_referral(row: &Row, now_ms: u64) -> Option<u32> {
    let referred_ms = row[REFERRED_WORD].load(Relaxed).checked_sub(1)?;
    Some(now_ms.checked_sub(referred_ms)? as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: Key = [1; 16];
    const IPV4: Option<Ipv4Addr> = Some(Ipv4Addr::new(192, 0, 2, 1));
    const ANSWER: Option<ReflectorAction> =
        Some(ReflectorAction::Addresses { ipv4: IPV4, ipv6: None, ttl: 30 });

    fn reflector(collector: Option<IpAddr>) -> SiteReflector {
        let config = ReflectorConfig {
            zone: "a.reflect.example".into(),
            key: KEY,
            reflector: [192, 0, 2, 53].into(),
            collector,
            addresses: Vec::new(),
        };
        SiteReflector::new(&config, 0, 0, Arc::default()).unwrap()
    }

    /// Returns the label of a token that the name server issued at 100 s.
    fn first_hop(key: &Key) -> Label {
        let token = Token {
            is_second_hop: false,
            service: 1,
            time: 100,
            id: 7,
            ttl: 30,
            ipv4: IPV4,
            ipv6_hash: None,
        };
        token.encode(key)
    }

    #[test]
    fn cname_chain_gives_one_sample() {
        let reflector = reflector(None);
        let action = reflector.reflect(&first_hop(&KEY)[1..], false, true, 100_000);
        let Some(ReflectorAction::SecondHop(second_hop)) = action else { panic!("{action:?}") };

        for now_ms in [100_040, 100_900] {
            assert_eq!(reflector.reflect(&second_hop[1..], false, true, now_ms), ANSWER);
        }
        assert_eq!(reflector.state.samples.pop(), Some(Sample { number: 7, milliseconds: 40 }));
        assert_eq!(reflector.state.samples.pop(), None);
    }

    #[test]
    fn referral_is_timed_from_its_first_query() {
        let collector = [192, 0, 2, 54].into();
        let reflector = reflector(Some(collector));
        let label = &first_hop(&KEY)[1..];

        for now_ms in [100_000, 100_030] {
            assert_eq!(
                reflector.reflect(label, false, true, now_ms),
                Some(ReflectorAction::Referral(collector))
            );
        }
        assert_eq!(reflector.reflect(label, true, true, 100_040), ANSWER);
        assert_eq!(reflector.state.samples.pop(), Some(Sample { number: 7, milliseconds: 40 }));
    }

    #[test]
    fn expired_or_forged_token_falls_back_to_the_name_server() {
        let reflector = reflector(None);

        for (key, now_ms) in [(KEY, 111_000), ([2; 16], 100_000)] {
            let action = reflector.reflect(&first_hop(&key)[1..], false, true, now_ms);
            assert_eq!(action, Some(ReflectorAction::Fallback));
        }
    }
}
