//! Hierarchical colouring, which colours all resolvers at once.
//!
//! The resolvers are numbered, and each round gives every resolver the spare address for one digit
//! of its number. The addresses that a client connects to then spell its resolver's number. The
//! last round carries a check digit, since the clients of one network may use several resolvers.

use std::collections::{HashMap, HashSet};

use windrose_clients::mix64;
use windrose_model::{Colouring, Network};
use windrose_steer::{Colour, ColourAssignments, EndpointState};

use crate::allocator::{MAX_RESOLVERS, SeenResolvers};
use crate::time::millis;
use crate::{Clusters, ColourAllocator, ObservedAnswer, SpareId, SpareUsage};

/// This is enough to number all resolvers with two addresses, plus the check digit.
const MAX_ROUNDS: usize = 20;
const UNKNOWN_DIGIT: u8 = u8::MAX;
/// A resolver that has sent no query for this long loses its number at the next renumbering.
const INACTIVE_AFTER_MS: u64 = 86_400_000;

pub(crate) struct RoundAllocator {
    settings: Colouring,
    /// The base of the numbers: how many spare addresses every coloured endpoint has.
    base: usize,
    /// The resolvers, indexed by their numbers.
    numbered: Vec<u64>,
    /// The digits in a number, without the check digit.
    digit_count: usize,
    /// When each resolver's latest answer expires.
    expiries: HashMap<u64, u64>,
    seen: SeenResolvers,
    round: usize,
    /// Whether this is the quarantine before the round, rather than the round itself.
    is_quarantined: bool,
    phase_ends: u64,
    /// Each network's digit in this round. It is unknown if the network has used two addresses.
    round_digits: HashMap<Network, u8>,
    /// The requests in the second half of the quarantine, by network and digit.
    late_requests: HashMap<(Network, u8), u64>,
    /// The digits that each network has shown so far, by round.
    partial_numbers: HashMap<Network, [u8; MAX_ROUNDS]>,
}

impl RoundAllocator {
    /// `spare_counts` has the number of spare addresses of each endpoint.
    pub(crate) fn new(spare_counts: &[usize], settings: Colouring, now: u64) -> Self {
        let fewest_spares = spare_counts.iter().copied().filter(|&count| count > 0).min();

        Self {
            phase_ends: now + millis(settings.ttl + settings.quarantine),
            settings,
            base: fewest_spares.unwrap_or(0).max(2),
            numbered: Vec::new(),
            digit_count: 0,
            expiries: HashMap::new(),
            seen: SeenResolvers::default(),
            round: 0,
            is_quarantined: true,
            round_digits: HashMap::new(),
            late_requests: HashMap::new(),
            partial_numbers: HashMap::new(),
        }
    }

    /// Returns the digit of `number` for a round. The last round has the check digit.
    fn digit(&self, number: usize, round: usize) -> u8 {
        let digit = if round == self.digit_count {
            mix64(number as u64 + 1) as usize
        } else {
            number / self.base.pow(round as u32)
        };

        (digit % self.base) as u8
    }

    /// Returns the resolver that the digits of all rounds spell, if the check digit matches.
    fn decode(&self, digits: &[u8]) -> Option<u64> {
        let (&check_digit, digits) = digits.split_last()?;
        let number =
            digits.iter().rev().fold(0, |number, &digit| number * self.base + usize::from(digit));

        let resolver = *self.numbered.get(number)?;
        (self.digit(number, self.digit_count) == check_digit).then_some(resolver)
    }

    /// Numbers the new resolvers.
    ///
    /// Existing numbers are kept where possible, so that a client which misses a round can make it
    /// up in the next cycle.
    fn renumber(&mut self, now: u64) {
        self.expiries.retain(|_, expires| now < *expires + INACTIVE_AFTER_MS);
        let active = self.numbered.iter().filter(|resolver| self.expiries.contains_key(resolver));
        if active.count() < self.numbered.len() / 2 {
            self.numbered.clear();
            self.partial_numbers.clear();
        }

        let known: HashSet<_> = self.numbered.iter().copied().collect();
        let new = self.expiries.keys().filter(|resolver| !known.contains(resolver));
        self.numbered.extend(new.take(MAX_RESOLVERS - known.len()));

        let highest = self.numbered.len().saturating_sub(1).max(1);
        let digit_count = highest.ilog(self.base) as usize + 1;
        if digit_count != self.digit_count {
            self.digit_count = digit_count;
            self.partial_numbers.clear();
        }
    }

    fn end_round(&mut self, now: u64, clusters: &mut Clusters) {
        for (client, digit) in std::mem::take(&mut self.round_digits) {
            if self.partial_numbers.len() >= self.settings.prefixes {
                self.partial_numbers.clear();
            }
            let mut digits =
                self.partial_numbers.remove(&client).unwrap_or([UNKNOWN_DIGIT; MAX_ROUNDS]);
            digits[self.round] = digit;

            let number = &digits[..=self.digit_count];
            if number.contains(&UNKNOWN_DIGIT) {
                self.partial_numbers.insert(client, digits);
            } else if let Some(resolver) = self.decode(number) {
                clusters.add(client, resolver, now);
            }
        }

        self.late_requests.clear();
        self.round = (self.round + 1) % (self.digit_count + 1);
    }

    /// Blacklists the resolvers that ignore TTLs: those whose known clients keep connecting while
    /// the resolver sends no query.
    fn blacklist(&self, now: u64, clusters: &mut Clusters) {
        let mut requests_by_resolver = HashMap::<_, u64>::new();
        for (&(client, _), requests) in &self.late_requests {
            if let Some((_, resolver, _)) = clusters.find(client.address()) {
                *requests_by_resolver.entry(resolver).or_default() += requests;
            }
        }

        let settings = &self.settings;
        let min_requests = settings.min_load * settings.quarantine.as_secs_f64() / 2.0;
        for (resolver, requests) in requests_by_resolver {
            let is_silent = self.expiries.get(&resolver).is_none_or(|expires| {
                now + millis(settings.ttl) >= expires + millis(settings.abandon)
            });
            if is_silent && requests as f64 >= min_requests {
                clusters.end_lease(resolver, true, now);
            }
        }
    }
}

impl ColourAllocator for RoundAllocator {
    fn record_answer(&mut self, answer: ObservedAnswer, now: u64, clusters: &Clusters) {
        let resolver = answer.resolver;
        if clusters.resolver(resolver).blacklisted.is_some() {
            return;
        }

        let is_tracked = self.expiries.contains_key(&resolver);
        let has_room = self.expiries.len() < MAX_RESOLVERS;
        if is_tracked || has_room && self.seen.is_repeat(resolver) {
            self.expiries.insert(resolver, now + 1000 * u64::from(answer.ttl));
        }
    }

    fn record_requests(
        &mut self,
        (_, digit): SpareId,
        client: Network,
        requests: u32,
        now: u64,
        _: &mut Clusters,
    ) {
        let is_full =
            self.round_digits.len().max(self.late_requests.len()) >= self.settings.prefixes;
        if is_full || usize::from(digit) >= self.base {
            return;
        }

        if self.is_quarantined {
            if now + millis(self.settings.quarantine) / 2 >= self.phase_ends {
                *self.late_requests.entry((client, digit)).or_default() += u64::from(requests);
            }
        } else if !self.late_requests.contains_key(&(client, digit)) {
            let recorded = self.round_digits.entry(client).or_insert(digit);
            if *recorded != digit {
                *recorded = UNKNOWN_DIGIT;
            }
        }
    }

    fn tick(&mut self, _: &[EndpointState], now: u64, clusters: &mut Clusters) -> bool {
        if now < self.phase_ends {
            return false;
        }

        if self.is_quarantined {
            self.blacklist(now, clusters);
            self.expiries.retain(|&resolver, _| clusters.resolver(resolver).blacklisted.is_none());
            if self.round == 0 {
                self.renumber(now);
            }
        } else {
            self.end_round(now, clusters);
        }

        self.is_quarantined = !self.is_quarantined || self.numbered.is_empty();
        let phase_length = if self.is_quarantined {
            self.settings.ttl + self.settings.quarantine
        } else {
            self.settings.colour
        };
        self.phase_ends = now + millis(phase_length);
        true
    }

    fn assignments(&self) -> ColourAssignments {
        let colours = self
            .numbered
            .iter()
            .enumerate()
            .filter(|(_, resolver)| !self.is_quarantined && self.expiries.contains_key(resolver))
            .map(|(number, &resolver)| {
                (resolver, Colour { endpoint: None, spare: self.digit(number, self.round) })
            });

        ColourAssignments { colours: colours.collect(), ttl: self.settings.ttl.as_secs() as u32 }
    }

    fn usage(&self, (_, index): SpareId) -> SpareUsage {
        if usize::from(index) >= self.base {
            SpareUsage::Free
        } else if self.is_quarantined {
            SpareUsage::Quarantined
        } else {
            SpareUsage::Round(self.round + 1, self.digit_count + 1)
        }
    }
}
