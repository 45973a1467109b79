//! Statistics for each question: how far apart its bursts are, and which questions follow it.
//!
//! A query starts a *burst* if an unbounded cache without prefetching would have missed it.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use crate::Key;

/// A span after a query, in which the same client's next queries count as following it.
#[derive(Clone, Copy)]
pub(super) struct Window {
    pub(super) queries: usize,
    pub(super) milliseconds: u64,
    /// A pair predicts once its count exceeds α + β × (the counts of all followers of its first
    /// question). α depends on the window, since in the widest one a pair is often a coincidence.
    alpha: f32,
    /// The pair's count must also exceed this share of the queries for its first question.
    /// Otherwise any popular name would be predicted after every other.
    min_share: f32,
}

const WINDOWS: [Window; 3] = [
    Window { queries: 16, milliseconds: 1000, alpha: 0.9, min_share: 0.13 },
    Window { queries: 48, milliseconds: 10_000, alpha: 1.5, min_share: 0.2 },
    Window { queries: 64, milliseconds: 120_000, alpha: 2.5, min_share: 0.4 },
];
pub(super) const WIDEST_WINDOW: Window = WINDOWS[WINDOWS.len() - 1];
/// See [`Window::alpha`].
const BETA: f32 = 0.01;

/// Counts halve in this time.
const HALF_LIFE_MS: f32 = 7.0 * 86_400_000.0;
/// A question's counts are decayed at most this often.
const DECAY_INTERVAL_MS: u64 = 3_600_000;
/// A follower whose count falls below this is dropped.
const MIN_COUNT: f32 = 0.4;
/// A question is kept fresh while its bursts are less than this many TTLs apart.
const MAX_BURST_INTERVAL_TTLS: f32 = 1.5;
const MAX_FOLLOWERS: usize = 64;
/// The memory of a question's slot in the map, including spare capacity and allocator overhead.
const QUESTION_BYTES: usize = 2 * size_of::<(QuestionId, Question)>() + 48;

/// The hash of a question's key.
pub(super) type QuestionId = u64;

#[derive(Default)]
pub(super) struct Questions {
    by_id: HashMap<QuestionId, Question, foldhash::fast::RandomState>,
    /// The hash is keyed, since clients choose the names.
    hasher: RandomState,
    bytes: usize,
}

pub(super) struct Question {
    pub(super) key: Key,
    /// The TTL of its answers, or 0 until one has arrived.
    pub(super) ttl: u32,
    /// A decaying count of the queries for it.
    pub(super) query_count: f32,
    /// The mean time between two bursts.
    pub(super) burst_interval_ms: Option<f32>,
    pub(super) followers: Vec<Follower>,
    burst: Option<Burst>,
    decayed_at: u64,
}

/// A question's latest burst.
#[derive(Clone, Copy)]
struct Burst {
    started: u64,
    last_query: u64,
}

/// A question that has been asked soon after another.
#[derive(Clone, Copy)]
pub(super) struct Follower {
    pub(super) id: QuestionId,
    /// How often it has followed within each window.
    pub(super) counts: [f32; WINDOWS.len()],
    /// Its usual delay.
    pub(super) delay_ms: f32,
}

impl Question {
    pub(super) fn new(key: Key, now: u64) -> Self {
        Self {
            key,
            ttl: 0,
            query_count: 0.0,
            burst_interval_ms: None,
            followers: Vec::new(),
            burst: None,
            decayed_at: now,
        }
    }

    /// Returns whether it has been asked more than once.
    ///
    /// Only such questions form pairs, which keeps out the one-off names of a flood.
    pub(super) fn is_repeated(&self) -> bool {
        self.query_count > 1.0
    }

    /// Returns whether its bursts are close together and still going on.
    pub(super) fn recurs(&self, now: u64) -> bool {
        let Some(interval_ms) = self.burst_interval_ms else { return false };
        let Some(burst) = self.burst else { return false };

        let max_interval_ms = MAX_BURST_INTERVAL_TTLS * self.ttl as f32 * 1000.0;
        let idle_ms = now.saturating_sub(burst.last_query) as f32;
        interval_ms < max_interval_ms && idle_ms < max_interval_ms
    }

    fn record_query(&mut self, ttl: Option<u32>, now: u64) {
        self.decay(now);
        self.query_count += 1.0;
        if self.ttl == 0 {
            self.ttl = ttl.unwrap_or(0);
        }

        let ttl_ms = u64::from(self.ttl.max(1)) * 1000;
        let started = match self.burst {
            Some(burst) if now < burst.started + ttl_ms => burst.started,
            Some(burst) => {
                let gap = (now - burst.started) as f32;
                let mean = self.burst_interval_ms.map_or(gap, |mean| mean + (gap - mean) / 4.0);
                self.burst_interval_ms = Some(mean);
                now
            }
            None => now,
        };
        self.burst = Some(Burst { started, last_query: now });
    }

    /// Adds one occurrence of a follower.
    fn add_follower(&mut self, new: Follower) {
        if let Some(known) = self.followers.iter_mut().find(|follower| follower.id == new.id) {
            known.counts = std::array::from_fn(|window| known.counts[window] + new.counts[window]);
            known.delay_ms += (new.delay_ms - known.delay_ms) / known.count().clamp(1.0, 8.0);
            return;
        }
        if self.followers.len() < MAX_FOLLOWERS {
            self.followers.push(new);
            return;
        }

        // The weakest follower loses some of its count each time, so a new one gets in eventually.
        let followers = self.followers.iter_mut();
        let weakest = followers.min_by(|left, right| left.weight().total_cmp(&right.weight()));
        if let Some(weakest) = weakest {
            weakest.counts = weakest.counts.map(|count| (count - 1.0).max(0.0));
            if weakest.count() < MIN_COUNT {
                *weakest = new;
            }
        }
    }

    /// Returns the followers whose count exceeds the threshold of any window.
    fn likely_followers(&self, now: u64) -> impl Iterator<Item = &Follower> {
        let thresholds: [f32; WINDOWS.len()] = std::array::from_fn(|index| {
            let Window { alpha, min_share, .. } = WINDOWS[index];
            let total: f32 = self.followers.iter().map(|follower| follower.counts[index]).sum();
            (alpha / self.pending_decay(now) + BETA * total).max(min_share * self.query_count)
        });

        self.followers.iter().filter(move |follower| {
            follower.counts.iter().zip(thresholds).any(|(&count, threshold)| count > threshold)
        })
    }

    fn bytes(&self) -> usize {
        QUESTION_BYTES + self.key.name.len() + self.followers.capacity() * size_of::<Follower>()
    }

    fn decay(&mut self, now: u64) {
        if now <= self.decayed_at + DECAY_INTERVAL_MS {
            return;
        }

        let factor = self.pending_decay(now);
        self.decayed_at = now;
        self.query_count *= factor;
        self.followers.retain_mut(|follower| {
            follower.counts = follower.counts.map(|count| count * factor);
            follower.count() >= MIN_COUNT
        });
    }

    /// Returns the factor by which the counts have decayed since they were last updated.
    fn pending_decay(&self, now: u64) -> f32 {
        0.5f32.powf(now.saturating_sub(self.decayed_at) as f32 / HALF_LIFE_MS)
    }
}

impl Follower {
    /// Returns its count in the widest window.
    fn count(&self) -> f32 {
        self.counts[WINDOWS.len() - 1]
    }

    /// A close follower counts in every window, so it outweighs one that merely comes later.
    fn weight(&self) -> f32 {
        self.counts.iter().sum()
    }
}

impl Questions {
    pub(super) fn len(&self) -> usize {
        self.by_id.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn id(&self, key: &Key) -> QuestionId {
        self.hasher.hash_one(key)
    }

    pub(super) fn get(&self, id: QuestionId) -> Option<&Question> {
        self.by_id.get(&id)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (QuestionId, &Question)> {
        self.by_id.iter().map(|(&id, question)| (id, question))
    }

    pub(super) fn insert(&mut self, question: Question) {
        self.bytes += question.bytes();
        if let Some(replaced) = self.by_id.insert(self.id(&question.key), question) {
            self.bytes -= replaced.bytes();
        }
    }

    /// Records a query. `ttl` is that of its answer, if it is known.
    pub(super) fn record_query(
        &mut self,
        key: &Key,
        ttl: Option<u32>,
        max_bytes: usize,
        now: u64,
    ) -> (QuestionId, &Question) {
        if self.bytes > max_bytes {
            self.shrink_to(max_bytes / 4 * 3, now);
        }

        let id = self.id(key);
        let question = self.by_id.entry(id).or_insert_with(|| {
            let question = Question::new(key.clone(), now);
            self.bytes += question.bytes();
            question
        });

        question.record_query(ttl, now);
        (id, question)
    }

    /// Records the TTL of a fetched answer, which is 0 for a failure.
    pub(super) fn record_ttl(&mut self, key: &Key, ttl: u32) -> Option<(QuestionId, &Question)> {
        let id = self.id(key);
        let question = self.by_id.get_mut(&id)?;

        // An upstream's cache counts TTLs down, so one short TTL lowers the estimate only a little.
        question.ttl = if ttl == 0 { 0 } else { ttl.max(question.ttl / 4 * 3) };
        Some((id, question))
    }

    /// Records that `second` followed `first`, with `distance` other queries between them.
    pub(super) fn record_pair(
        &mut self,
        first: QuestionId,
        second: QuestionId,
        distance: usize,
        delay_ms: u64,
        now: u64,
    ) {
        let question = self.by_id.get_mut(&first).filter(|question| question.is_repeated());
        let Some(question) = question else { return };
        question.decay(now);

        let counts = WINDOWS
            .map(|window| f32::from(distance < window.queries && delay_ms <= window.milliseconds));
        let bytes_before = question.bytes();
        question.add_follower(Follower { id: second, counts, delay_ms: delay_ms as f32 });
        self.bytes = self.bytes + question.bytes() - bytes_before;
    }

    /// Returns the questions that are likely to follow one, each with its usual delay.
    pub(super) fn likely_followers(
        &self,
        id: QuestionId,
        now: u64,
    ) -> impl Iterator<Item = (QuestionId, &Question, u64)> {
        self.get(id)
            .into_iter()
            .flat_map(move |question| question.likely_followers(now))
            .filter_map(|follower| {
                Some((follower.id, self.get(follower.id)?, follower.delay_ms as u64))
            })
    }

    /// Evicts the least queried questions, and among those, the least recently queried first.
    fn shrink_to(&mut self, max_bytes: usize, now: u64) {
        let priority = |question: &Question| {
            let query_count = (question.query_count * question.pending_decay(now)).round() as u64;
            (query_count, question.burst.map(|burst| burst.last_query))
        };
        let mut ranked: Vec<_> =
            self.iter().map(|(id, question)| (priority(question), id)).collect();
        ranked.sort_unstable();

        for (_, id) in ranked {
            if self.bytes <= max_bytes {
                break;
            }
            if let Some(evicted) = self.by_id.remove(&id) {
                self.bytes -= evicted.bytes();
            }
        }
    }
}
