//! Which endpoint each client group was given. All cores read and write one table.

use std::sync::atomic::Ordering::Relaxed;

use crossbeam_queue::ArrayQueue;
use serde::{Deserialize, Serialize};
use windrose_model::Persist;

use crate::scramble;
use crate::table::{Row, Table, join, split};

/// The endpoint and when it was given. The word is mixed with the key, so that a core which reads
/// a slot while another takes it over finds no endpoint, instead of a stranger's.
const CHOICE: usize = 0;
/// When the tie ends; and in the low half its skew, its moves, and whether the group has come back.
const EXPIRY: usize = 1;
/// 48 days, which is what the word has room for.
const MOST_SKEW: i64 = (1 << 22) - 1;
/// Ties of each kind that wait to be sent. Beyond these the oldest are dropped.
const WAITING: usize = 1 << 16;
/// Nodes are told of a tie in use this many times in its idle time.
const RENEWALS: u32 = 4;
/// Nodes' copies of one tie end within this many seconds of each other.
const ROUNDING: u32 = 2;

/// Times are seconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tie {
    /// A hash of the service, family and client group; not 0.
    pub key: u64,
    /// A hash of the endpoint's address.
    pub endpoint: u32,
    pub since: u32,
    pub until: u32,
    /// Whether the group has asked again, later than in its first second.
    pub is_regular: bool,
    /// How often the group has had to leave its endpoint.
    #[serde(default)]
    pub moves: u8,
    /// How far our clock is ahead of that of the node which made it.
    #[serde(default)]
    pub skew: i32,
}

impl Tie {
    /// `since` by its maker's clock, which is the same on every node.
    pub fn stamp(self) -> u32 {
        self.since.wrapping_add_signed(-self.skew)
    }

    pub fn with_stamp(self, stamp: u32) -> Self {
        let skew = i64::from(self.since) - i64::from(stamp);
        Self { skew: skew.clamp(-MOST_SKEW, MOST_SKEW) as i32, ..self }
    }

    /// Of two ties for one group, the one with the lower rank survives.
    fn rank(self) -> (u8, u32, u64) {
        (u8::MAX - self.moves, self.stamp(), scramble(self.key ^ u64::from(self.endpoint)))
    }
}

pub struct Persistence {
    table: Table,
    /// In a fleet: regular groups' ties, and others', which a flood of made-up subnets can fill.
    outboxes: Option<[ArrayQueue<Tie>; 2]>,
}

impl Persistence {
    pub fn new(entries: usize, secret: u64) -> Self {
        Self { table: Table::new(entries, 2, secret), outboxes: None }
    }

    /// Has it keep what other nodes should be told.
    pub fn shared(self) -> Self {
        Self { outboxes: Some([(); 2].map(|()| ArrayQueue::new(WAITING))), ..self }
    }

    #[inline]
    pub fn recall(&self, key: u64, now: u32) -> Option<Tie> {
        Some(read(key, self.table.find(key)?)).filter(|tie| now < tie.until)
    }

    /// Records that a group has been given an endpoint. `earlier` is the tie that it had.
    #[inline]
    pub fn note(&self, key: u64, endpoint: u32, earlier: Option<Tie>, persist: Persist, now: u32) {
        let moves = earlier.map_or(0, |it| it.moves.saturating_add(1));
        let new = Tie { key, endpoint, since: now, until: 0, is_regular: false, moves, skew: 0 };
        let tie = earlier.filter(|tie| tie.endpoint == endpoint).unwrap_or(new);
        // The second in which it asked has partly gone, and does not count.
        let latest = tie.since.saturating_add(persist.max);
        let until = now.saturating_add(persist.idle + 1).min(latest);
        let is_regular = earlier.is_some_and(|it| it.is_regular || it.since != now);
        let tie = Tie { until, is_regular, ..tie };
        // A busy group then writes its cache line once a second.
        if earlier == Some(tie) {
            return;
        }
        let Some(outboxes) = &self.outboxes else { return self.put(tie, now) };
        // In a fleet a tie is renewed in steps, so that a busy group causes few messages.
        if !earlier.is_some_and(|it| {
            (it.endpoint, it.is_regular) == (endpoint, is_regular) && it.until >= until
        }) {
            let tie =
                Tie { until: until.saturating_add(persist.idle / RENEWALS).min(latest), ..tie };
            self.put(tie, now);
            outboxes[usize::from(!is_regular)].force_push(tie);
        }
    }

    /// Up to so many ties that other nodes have not been told of.
    pub fn take_news(&self, most: usize) -> Vec<Tie> {
        self.outboxes
            .iter()
            .flatten()
            .flat_map(|it| std::iter::from_fn(|| it.pop()))
            .take(most)
            .collect()
    }

    /// Takes in another node's tie. Nodes that have heard the same ones keep the same, in whatever order.
    pub fn merge(&self, theirs: Tie, now: u32) {
        let tie = match self.recall(theirs.key, now.saturating_add(ROUNDING)) {
            _ if theirs.key == 0 || theirs.until <= now => return,
            None => theirs,
            Some(ours) => {
                let winner = if theirs.rank() < ours.rank() { theirs } else { ours };
                let until = if ours.endpoint == theirs.endpoint {
                    ours.until.max(theirs.until)
                } else {
                    winner.until
                };
                Tie { until, is_regular: ours.is_regular || theirs.is_regular, ..winner }
            }
        };
        self.put(tie, now);
    }

    /// A full table gives up expired ties, and then those of groups that were seen only once. It
    /// keeps the regular ones, so a flood of made-up subnets cannot move real clients.
    pub fn put(&self, tie: Tie, now: u32) {
        let worth = |row: &Row| match split(row[EXPIRY].load(Relaxed)) {
            (until, low) if low & 1 == 1 && now < until => None,
            (until, _) => Some(until.into()),
        };
        if let Some(row) = self.table.claim(tie.key, worth) {
            row[CHOICE].store(join(tie.endpoint, tie.since) ^ tie.key, Relaxed);
            let low =
                (tie.skew as u32) << 9 | u32::from(tie.moves) << 1 | u32::from(tie.is_regular);
            row[EXPIRY].store(join(tie.until, low), Relaxed);
        }
    }

    pub fn ties(&self, now: u32) -> impl Iterator<Item = Tie> {
        self.table.iter().map(|(key, row)| read(key, row)).filter(move |tie| now < tie.until)
    }

    /// Expired ties count until their slots are taken over.
    pub fn entries(&self) -> u64 {
        self.table.len()
    }
}

#[inline]
fn read(key: u64, row: &Row) -> Tie {
    let (endpoint, since) = split(row[CHOICE].load(Relaxed) ^ key);
    let (until, low) = split(row[EXPIRY].load(Relaxed));
    Tie {
        key,
        endpoint,
        since,
        until,
        is_regular: low & 1 == 1,
        moves: (low >> 1) as u8,
        skew: low as i32 >> 9,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PERSIST: Persist = Persist { idle: 10, max: 25 };

    fn ask(table: &Persistence, group: u64, now: u32) -> bool {
        let (key, earlier) = (scramble(group), table.recall(scramble(group), now));
        table.note(key, 7, earlier, PERSIST, now);
        earlier.is_some_and(|tie| tie.endpoint == 7)
    }

    #[test]
    fn a_tie_ends_when_idle_or_old() {
        let table = Persistence::new(10, 0);
        let kept = [100, 110, 120, 124, 125, 135, 146].map(|now| ask(&table, 1, now));
        assert_eq!(kept, [false, true, true, true, false, true, false]);
    }

    #[test]
    fn in_any_order_a_moved_tie_beats_an_older_one_which_beats_a_newer() {
        let tie = |endpoint, stamp, moves| {
            Tie { key: 1, endpoint, since: 500, until: 600, is_regular: false, moves, skew: 0 }
                .with_stamp(stamp)
        };
        let survivor = |ties: &[Tie]| {
            let table = Persistence::new(10, 0);
            ties.iter().for_each(|&it| table.merge(it, 510));
            table.recall(1, 510).unwrap()
        };
        let (old, new, twin, moved) =
            (tie(1, 400, 0), tie(2, 9000, 0), tie(3, 400, 0), tie(4, 9500, 1));
        assert_eq!([survivor(&[old, new]), survivor(&[new, old])], [old; 2]);
        assert_eq!([survivor(&[old, moved, new]), survivor(&[moved, new, old])], [moved; 2]);
        assert_eq!(survivor(&[old, twin]), survivor(&[twin, old]));
    }

    #[test]
    fn a_busy_group_is_announced_a_few_times_in_its_idle_time() {
        let (table, persist) = (Persistence::new(10, 0).shared(), Persist { idle: 100, max: 1000 });
        (0..100).for_each(|now| table.note(1, 7, table.recall(1, now), persist, now));
        assert_eq!(
            Vec::from_iter(table.take_news(99).iter().map(|it| it.until)),
            [127, 153, 179, 205, 126]
        );
    }

    #[test]
    fn it_holds_its_capacity_and_a_flood_evicts_no_regular_group() {
        let table = Persistence::new(20_000, 1);
        (1..=20_000).for_each(|group| _ = ask(&table, group, 100));
        let regulars: Vec<_> = (1..=20_000).filter(|&group| ask(&table, group, 101)).collect();
        assert!(regulars.len() > 19_998, "{}", regulars.len());
        (1..500_000).for_each(|group| _ = ask(&table, group << 20, 102));
        assert!(table.entries() < 24_100);
        assert!(regulars.iter().all(|&group| ask(&table, group, 103)));
        // Once they have expired there is room again.
        (30_000..40_000).for_each(|group| _ = ask(&table, group, 200));
        assert!((30_000..40_000).all(|group| ask(&table, group, 201)));
    }
}
