//! What is known of each question: how far apart its bursts are, and what follows it.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use crate::Key;

/// The tables: each counts what follows within so many of a client's queries, and so many milliseconds.
pub(super) const TABLES: [(usize, u64); 3] = [(16, 1000), (48, 10_000), (64, 120_000)];
/// A pair predicts once its count in any table passes α + β × (all counts after the first of the two).
/// α is by table, since in the widest a pair is often mere chance.
const ALPHA: [f32; TABLES.len()] = [0.9, 1.5, 2.5];
const BETA: f32 = 0.01;
/// It must also have followed this share of the first one's sightings. Without this, any popular name
/// would pass after all others.
const LEAST_SHARE: [f32; TABLES.len()] = [0.13, 0.2, 0.4];
/// Counts halve in this time, and those under the next are dropped.
const HALF_LIFE_MS: f32 = 7.0 * 86_400_000.0;
const SMALL: f32 = 0.4;
const LEAK_EVERY_MS: u64 = 3_600_000;
/// A name is kept fresh while its bursts are less than this many of its lives apart.
const F: f32 = 1.5;
const FOLLOWERS: usize = 64;
/// A subject with its place in the map, and the allocator's share.
const SUBJECT_BYTES: usize = 2 * size_of::<(Id, Subject)>() + 48;

pub(super) type Id = u64;

#[derive(Default)]
pub(super) struct Subjects {
    pub(super) all: HashMap<Id, Subject, foldhash::fast::RandomState>,
    /// Keyed, since clients choose the names.
    hasher: RandomState,
    pub(super) bytes: usize,
}

pub(super) struct Subject {
    pub(super) key: Key,
    /// Of its answers, in seconds; 0 until one has come.
    pub(super) life: u32,
    pub(super) sightings: f32,
    /// The mean time between two bursts, in milliseconds.
    pub(super) spacing: Option<f32>,
    pub(super) followers: Vec<Follower>,
    /// When the last burst began, and when it was last asked for.
    times: Option<(u64, u64)>,
    leaked: u64,
}

#[derive(Clone, Copy)]
pub(super) struct Follower {
    pub(super) id: Id,
    /// By table.
    pub(super) counts: [f32; TABLES.len()],
    /// Its usual delay, in milliseconds.
    pub(super) lag: f32,
}

impl Subject {
    pub(super) fn new(key: Key, now: u64) -> Self {
        Self {
            key,
            life: 0,
            sightings: 0.0,
            spacing: None,
            followers: Vec::new(),
            times: None,
            leaked: now,
        }
    }

    /// Whether it has been seen before. Names that come once, as in a flood, thus enter no table.
    pub(super) fn is_known(&self) -> bool {
        self.sightings > 1.0
    }

    /// Whether its bursts are close, and still go on.
    pub(super) fn recurs(&self, now: u64) -> bool {
        let longest = F * self.life as f32 * 1000.0;
        self.spacing.zip(self.times).is_some_and(|(spacing, (_, seen))| {
            spacing < longest && (now.saturating_sub(seen) as f32) < longest
        })
    }

    fn bytes(&self) -> usize {
        SUBJECT_BYTES + self.key.name.len() + self.followers.capacity() * size_of::<Follower>()
    }

    fn leak(&mut self, now: u64) {
        if now > self.leaked + LEAK_EVERY_MS {
            let left = self.left(now);
            (self.sightings, self.leaked) = (self.sightings * left, now);
            self.followers.retain_mut(|it| {
                it.counts = it.counts.map(|count| count * left);
                it.strength() >= SMALL
            });
        }
    }

    fn left(&self, now: u64) -> f32 {
        0.5f32.powf(now.saturating_sub(self.leaked) as f32 / HALF_LIFE_MS)
    }
}

impl Follower {
    fn strength(&self) -> f32 {
        self.counts[TABLES.len() - 1]
    }
}

impl Subjects {
    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    pub(super) fn id(&self, key: &Key) -> Id {
        self.hasher.hash_one(key)
    }

    pub(super) fn get(&self, id: Id) -> Option<&Subject> {
        self.all.get(&id)
    }

    pub(super) fn insert(&mut self, subject: Subject) {
        self.bytes += subject.bytes();
        self.bytes -= self.all.insert(self.id(&subject.key), subject).map_or(0, |it| it.bytes());
    }

    /// `life` is that of the answer, if it is known.
    pub(super) fn sight(
        &mut self,
        key: &Key,
        life: Option<u32>,
        most_bytes: usize,
        now: u64,
    ) -> (Id, &Subject) {
        if self.bytes > most_bytes {
            self.shrink(most_bytes / 4 * 3, now);
        }
        let id = self.id(key);
        let subject = self.all.entry(id).or_insert_with(|| {
            let subject = Subject::new(key.clone(), now);
            self.bytes += subject.bytes();
            subject
        });
        subject.leak(now);
        subject.sightings += 1.0;
        subject.life = subject.life.max(life.filter(|_| subject.life == 0).unwrap_or(0));
        // A query begins a burst if a plain cache without bounds would have missed it.
        let began = match subject.times {
            Some((began, _)) if now < began + u64::from(subject.life.max(1)) * 1000 => began,
            Some((began, _)) => {
                let gap = (now - began) as f32;
                subject.spacing = Some(subject.spacing.map_or(gap, |it| it + (gap - it) / 4.0));
                now
            }
            None => now,
        };
        subject.times = Some((began, now));
        (id, subject)
    }

    pub(super) fn note_life(&mut self, key: &Key, life: u32) -> Option<(Id, &Subject)> {
        let id = self.id(key);
        let subject = self.all.get_mut(&id)?;
        // An upstream's cache counts TTLs down, so one short life says little.
        subject.life = life.max(subject.life / 4 * 3 * u32::from(life > 0));
        Some((id, subject))
    }

    /// `rank` is how many queries have come between the two.
    pub(super) fn count_pair(&mut self, first: Id, id: Id, rank: usize, lag: u64, now: u64) {
        let Some(subject) = self.all.get_mut(&first).filter(|it| it.is_known()) else { return };
        subject.leak(now);
        let counts = TABLES.map(|(queries, time)| f32::from(rank < queries && lag <= time));
        let (new, before) = (Follower { id, counts, lag: lag as f32 }, subject.bytes());
        let followers = &mut subject.followers;
        if let Some(known) = followers.iter_mut().find(|it| it.id == id) {
            known.counts = std::array::from_fn(|table| known.counts[table] + counts[table]);
            known.lag += (new.lag - known.lag) / known.strength().clamp(1.0, 8.0);
        } else if followers.len() < FOLLOWERS {
            followers.push(new);
        } else if let Some(weakest) =
            followers.iter_mut().min_by(|a, b| weight(a).total_cmp(&weight(b)))
        {
            // It has to give up some of its count each time, so a newcomer gets in at last.
            weakest.counts = weakest.counts.map(|it| (it - 1.0).max(0.0));
            *weakest = if weakest.strength() < SMALL { new } else { *weakest };
        }
        self.bytes = self.bytes + subject.bytes() - before;
    }

    /// Each with its usual delay.
    pub(super) fn likely_after(
        &self,
        id: Id,
        now: u64,
    ) -> impl Iterator<Item = (Id, &Subject, u64)> {
        self.get(id).into_iter().flat_map(move |subject| {
            let thresholds: [f32; TABLES.len()] = std::array::from_fn(|table| {
                let all: f32 = subject.followers.iter().map(|it| it.counts[table]).sum();
                (ALPHA[table] / subject.left(now) + BETA * all)
                    .max(LEAST_SHARE[table] * subject.sightings)
            });
            let likely = subject.followers.iter().filter(move |it| {
                it.counts.iter().zip(thresholds).any(|(&count, least)| count > least)
            });
            likely.filter_map(|it| Some((it.id, self.get(it.id)?, it.lag as u64)))
        })
    }

    /// Forgets those that were seen least, and of those the ones seen longest ago.
    fn shrink(&mut self, bytes: usize, now: u64) {
        let worth =
            |it: &Subject| ((it.sightings * it.left(now)).round() as u64, it.times.map(|it| it.1));
        let mut ranked: Vec<_> = self.all.iter().map(|(&id, it)| (worth(it), id)).collect();
        ranked.sort_unstable();
        for (_, id) in ranked {
            if self.bytes <= bytes {
                break;
            }
            self.bytes -= self.all.remove(&id).map_or(0, |it| it.bytes());
        }
    }
}

/// What follows closely counts in every table, and so outweighs what only happens to come later.
fn weight(follower: &Follower) -> f32 {
    follower.counts.iter().sum()
}
