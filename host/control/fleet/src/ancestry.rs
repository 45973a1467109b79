//! Tells whether one entry of the state stream was made from another.
//!
//! Compare-and-swap gives the entries one order only while the brokers keep their data. After a
//! loss, a node that had missed some changes can make one that does not follow from them.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

const MAX_ANCESTORS: usize = 32;

/// Says which of two entries is the later.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Stamp {
    pub generation: u64,
    /// Tells apart two entries that were made before and after a loss of the brokers' data.
    pub id: u64,
}

/// The stamps of the latest entries from which an entry was made. The first release leaves them out.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Ancestors(Vec<Stamp>);

/// An entry's stamp and ancestors.
pub(crate) type Ancestry<'a> = (Stamp, &'a Ancestors);

impl Stamp {
    pub fn next(self) -> Self {
        Self { generation: self.generation.saturating_add(1), id: fastrand::u64(..) }
    }

    /// Returns a stamp that replaces both.
    pub fn after_both(self, other: Self) -> Self {
        if self.generation > other.generation { self.next() } else { other.next() }
    }

    /// Returns whether a node that has `ours` must adopt the fleet's entry with this stamp.
    pub fn replaces(self, ours: Self) -> bool {
        self != ours && self.generation >= ours.generation
    }
}

impl Ancestors {
    /// Returns the ancestors of an entry that is made from these.
    pub fn of_child(parents: &[Ancestry]) -> Self {
        let mut stamps = Vec::new();
        for (stamp, ancestors) in parents {
            stamps.push(*stamp);
            stamps.extend(&ancestors.0);
        }

        stamps.retain(|stamp| stamp.generation > 0);
        stamps.sort_by_key(|stamp| (Reverse(stamp.generation), stamp.id));
        stamps.dedup();
        stamps.truncate(MAX_ANCESTORS);
        Self(stamps)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// Returns whether neither entry was made from the other, or none if the ancestors do not go back
/// far enough to tell.
pub(crate) fn have_diverged(a: Ancestry, b: Ancestry) -> Option<bool> {
    let ((older, _), (newer, ancestors)) =
        if a.0.generation <= b.0.generation { (a, b) } else { (b, a) };
    if older == newer || older.generation == 0 || ancestors.0.contains(&older) {
        return Some(false);
    }

    let mut line = ancestors.0.iter().chain([&newer]);
    line.any(|stamp| stamp.generation == older.generation).then_some(true)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn descendant(parent: &(Stamp, Ancestors), generations: usize) -> (Stamp, Ancestors) {
        (0..generations).fold(parent.clone(), |(stamp, ancestors), _| {
            (stamp.next(), Ancestors::of_child(&[(stamp, &ancestors)]))
        })
    }

    #[test]
    fn the_fleet_wins_unless_it_is_behind() {
        let ours = Stamp { generation: 5, id: 1 };
        assert!(ours.next().replaces(ours));
        assert!(Stamp { id: 2, ..ours }.replaces(ours));
        assert!(!ours.replaces(ours));
        assert!(!Stamp { generation: 4, id: 2 }.replaces(ours));
    }

    #[test]
    fn branches_have_diverged_and_descendants_have_not() {
        let diverged = |a: &(Stamp, Ancestors), b: &(Stamp, Ancestors)| {
            let result = have_diverged((a.0, &a.1), (b.0, &b.1));
            assert_eq!(result, have_diverged((b.0, &b.1), (a.0, &a.1)));
            result
        };
        let first = descendant(&Default::default(), 1);
        let fourth = descendant(&first, 3);

        assert_eq!(diverged(&first, &fourth), Some(false));
        assert_eq!(diverged(&Default::default(), &fourth), Some(false));
        for length in [1, 3, 5] {
            assert_eq!(diverged(&descendant(&first, length), &fourth), Some(true));
        }
        assert_eq!(diverged(&first, &descendant(&first, MAX_ANCESTORS + 1)), None);
    }
}
