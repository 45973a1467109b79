//! All resolvers at once. They are numbered, and each round gives every one the spare address for one
//! digit of its number. The addresses that a client comes to then spell its resolver's number.
//!
//! A last round has a check digit, since the clients of one network may use several resolvers.

use std::collections::{HashMap, HashSet};

use windrose_clients::scramble;
use windrose_model::{Colouring, Network};
use windrose_steer::{Colour, EndpointState, Tints};

use crate::{Acquaintances, Clusters, Colourist, RESOLVERS, Sighting, Spare, Use, millis};

/// Enough for all resolvers with two addresses, and the check digit.
const MOST_ROUNDS: usize = 20;
const UNKNOWN: u8 = u8::MAX;
/// A resolver that has been away for this many milliseconds loses its number at the next numbering.
const ABSENCE: u64 = 86_400_000;

pub(crate) struct Rounds {
    settings: Colouring,
    /// How many addresses every coloured endpoint has.
    base: usize,
    /// The resolvers by their numbers, and how many digits those have.
    numbered: Vec<u64>,
    digits: usize,
    /// When each resolver's latest answer expires.
    expiries: HashMap<u64, u64>,
    acquaintances: Acquaintances,
    round: usize,
    is_resting: bool,
    until: u64,
    /// Each network's digit in this round; unknown if it has come to two addresses.
    seen: HashMap<Network, u8>,
    /// Who has still come to which address late in the rest before it, and how often.
    stragglers: HashMap<(Network, u8), u64>,
    /// The digits so far, by round.
    partial: HashMap<Network, [u8; MOST_ROUNDS]>,
}

impl Rounds {
    pub(crate) fn new(counts: &[usize], settings: Colouring, now: u64) -> Self {
        let base = counts.iter().copied().filter(|&it| it > 0).min().unwrap_or(0).max(2);
        let (numbered, expiries, acquaintances, seen, stragglers, partial) = Default::default();
        let until = now + millis(settings.ttl + settings.quarantine);
        Self {
            settings,
            base,
            numbered,
            digits: 0,
            expiries,
            acquaintances,
            round: 0,
            is_resting: true,
            until,
            seen,
            stragglers,
            partial,
        }
    }

    fn digit(&self, number: usize, round: usize) -> u8 {
        let digit = if round == self.digits {
            scramble(number as u64 + 1) as usize
        } else {
            number / self.base.pow(round as u32)
        };
        (digit % self.base) as u8
    }

    /// Numbers stay while they can, so that a client who misses a round can make it up next time.
    fn number(&mut self, now: u64) {
        self.expiries.retain(|_, expires| now < *expires + ABSENCE);
        if self.numbered.iter().filter(|it| self.expiries.contains_key(it)).count()
            < self.numbered.len() / 2
        {
            self.numbered.clear();
            self.partial.clear();
        }
        let known: HashSet<_> = self.numbered.iter().copied().collect();
        self.numbered.extend(
            self.expiries.keys().filter(|it| !known.contains(it)).take(RESOLVERS - known.len()),
        );
        let digits = self.numbered.len().saturating_sub(1).max(1).ilog(self.base) as usize + 1;
        if std::mem::replace(&mut self.digits, digits) != digits {
            self.partial.clear();
        }
    }

    fn end_round(&mut self, now: u64, clusters: &mut Clusters) {
        for (client, digit) in std::mem::take(&mut self.seen) {
            if self.partial.len() >= self.settings.prefixes {
                self.partial.clear();
            }
            let mut digits = self.partial.remove(&client).unwrap_or([UNKNOWN; MOST_ROUNDS]);
            digits[self.round] = digit;
            if digits[..=self.digits].contains(&UNKNOWN) {
                self.partial.insert(client, digits);
                continue;
            }
            let number = digits[..self.digits]
                .iter()
                .rev()
                .fold(0, |sum, &it| sum * self.base + usize::from(it));
            if let Some(&resolver) = self
                .numbered
                .get(number)
                .filter(|_| self.digit(number, self.digits) == digits[self.digits])
            {
                clusters.add(client, resolver, now);
            }
        }
        self.stragglers.clear();
        self.round = (self.round + 1) % (self.digits + 1);
    }

    /// A resolver whose known clients go on coming while it stays away ignores TTLs.
    fn blacklist(&self, now: u64, clusters: &mut Clusters) {
        let mut loads = HashMap::<_, u64>::new();
        for (&(client, _), requests) in &self.stragglers {
            clusters
                .find(client.address())
                .into_iter()
                .for_each(|(_, resolver, _)| *loads.entry(resolver).or_default() += requests);
        }
        let least = self.settings.min_load * self.settings.quarantine.as_secs_f64() / 2.0;
        let is_away = |resolver| {
            self.expiries.get(&resolver).is_none_or(|expires| {
                now + millis(self.settings.ttl) >= expires + millis(self.settings.abandon)
            })
        };
        for (resolver, _) in loads
            .into_iter()
            .filter(|&(resolver, requests)| requests as f64 >= least && is_away(resolver))
        {
            clusters.end_lease(resolver, true, now);
        }
    }
}

impl Colourist for Rounds {
    fn see_answer(
        &mut self,
        Sighting { resolver, ttl, .. }: Sighting,
        now: u64,
        clusters: &Clusters,
    ) {
        let is_known = self.expiries.contains_key(&resolver);
        if clusters.resolver(resolver).blacklisted.is_none()
            && (is_known || self.expiries.len() < RESOLVERS && self.acquaintances.has_met(resolver))
        {
            self.expiries.insert(resolver, now + 1000 * u64::from(ttl));
        }
    }

    fn see_visits(
        &mut self,
        (_, digit): Spare,
        client: Network,
        requests: u32,
        now: u64,
        _: &mut Clusters,
    ) {
        if usize::from(digit) >= self.base
            || self.seen.len().max(self.stragglers.len()) >= self.settings.prefixes
        {
            return;
        }
        if self.is_resting && now + millis(self.settings.quarantine) / 2 >= self.until {
            *self.stragglers.entry((client, digit)).or_default() += u64::from(requests);
        } else if !self.is_resting && !self.stragglers.contains_key(&(client, digit)) {
            self.seen
                .entry(client)
                .and_modify(|it| *it = if *it == digit { digit } else { UNKNOWN })
                .or_insert(digit);
        }
    }

    fn tick(&mut self, _: &[EndpointState], now: u64, clusters: &mut Clusters) -> bool {
        if now < self.until {
            return false;
        }
        if self.is_resting {
            self.blacklist(now, clusters);
            self.expiries.retain(|&it, _| clusters.resolver(it).blacklisted.is_none());
            if self.round == 0 {
                self.number(now);
            }
        } else {
            self.end_round(now, clusters);
        }
        self.is_resting = !self.is_resting || self.numbered.is_empty();
        self.until = now
            + millis(if self.is_resting {
                self.settings.ttl + self.settings.quarantine
            } else {
                self.settings.colour
            });
        true
    }

    fn tints(&self) -> Tints {
        let numbered = self
            .numbered
            .iter()
            .enumerate()
            .filter(|(_, it)| !self.is_resting && self.expiries.contains_key(it));
        let colours = numbered.map(|(number, &resolver)| {
            (resolver, Colour { endpoint: None, spare: self.digit(number, self.round) })
        });
        Tints { colours: colours.collect(), ttl: self.settings.ttl.as_secs() as u32 }
    }

    fn use_of(&self, (_, index): Spare) -> Use {
        match self.is_resting {
            _ if usize::from(index) >= self.base => Use::Free,
            true => Use::Resting,
            false => Use::Round(self.round + 1, self.digits + 1),
        }
    }
}
