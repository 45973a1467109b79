//! Merges two lists of pushes that have diverged, so that neither's version in force is lost.

use crate::ancestry::{Ancestors, have_diverged};
use crate::wire::{MAX_PUSHED_VERSIONS, PushedVersion, Pushes};

/// Returns what the state stream is to hold in place of `stored`, or none if it is enough that the
/// later generation wins.
///
/// What the stream has in force stays so, as if it had been pushed after ours: a node can only have
/// missed it by being away while it was made.
pub(crate) fn merge_pushes(ours: &Pushes, stored: &Pushes) -> Option<Pushes> {
    let our_version = ours.list.last()?;
    let (stored_version, stored_earlier) = stored.list.split_last()?;
    let has_diverged = have_diverged(ours.ancestry(), stored.ancestry())
        .unwrap_or_else(|| have_reused_a_number(ours, stored));
    let is_kept = stored.stamp.replaces(ours.stamp) && contains(stored, our_version);
    if !has_diverged || is_kept {
        return None;
    }

    let mut added: Vec<_> = stored_earlier.iter().filter(|old| !contains(ours, old)).collect();
    added.push(stored_version);
    added.drain(..added.len().saturating_sub(MAX_PUSHED_VERSIONS / 2));

    let mut list = ours.list.clone();
    let mut stamp = ours.stamp;
    for version in added {
        stamp = stamp.after_both(stored.stamp);
        list.push(PushedVersion { number: stamp.generation, ..version.clone() });
    }
    list.drain(..list.len().saturating_sub(MAX_PUSHED_VERSIONS));

    let conflict = format!(
        "push {} by {} and push {} by {} were made without knowledge of each other, because \
         JetStream had lost its data; the second is in force as push {}, and `windrose push \
         --rollback` leads back to the first; any push or rollback ends this warning",
        our_version.number,
        our_version.by,
        stored_version.number,
        stored_version.by,
        stamp.generation
    );
    Some(Pushes {
        stamp,
        list,
        rolled_back_by: None,
        ancestors: Ancestors::of_child(&[ours.ancestry(), stored.ancestry()]),
        conflict: Some(conflict),
    })
}

/// Finds a divergence without the ancestors.
fn have_reused_a_number(ours: &Pushes, stored: &Pushes) -> bool {
    ours.list.iter().any(|ours| {
        stored.list.iter().any(|stored| ours.number == stored.number && !is_same(ours, stored))
    })
}

fn contains(pushes: &Pushes, version: &PushedVersion) -> bool {
    pushes.list.iter().any(|other| is_same(other, version))
}

/// Compares all but the number, which a merge changes.
fn is_same(a: &PushedVersion, b: &PushedVersion) -> bool {
    (a.manifest, &a.by, a.unix_ms) == (b.manifest, &b.by, b.unix_ms)
}

#[cfg(test)]
mod tests {
    use windrose_policy::Digest;

    use super::*;

    /// Pushes a version for each name. `-` is a rollback.
    fn after(before: &Pushes, names: &str) -> Pushes {
        names.split(' ').fold(before.clone(), |before, name| {
            let mut after = before.successor();
            if name == "-" {
                after.list.pop();
            } else {
                let manifest = Digest::of(name.as_bytes());
                let number = after.stamp.generation;
                after.list.push(PushedVersion { number, manifest, by: name.into(), unix_ms: 0 });
            }
            after
        })
    }

    fn names(pushes: &Pushes) -> String {
        Vec::from_iter(pushes.list.iter().map(|version| version.by.as_str())).join(" ")
    }

    fn without_ancestors(pushes: &Pushes) -> Pushes {
        Pushes { ancestors: Ancestors::default(), ..pushes.clone() }
    }

    #[test]
    fn a_push_through_a_stale_node_stays_in_force_and_the_others_are_kept() {
        let stale = after(&Pushes::default(), "v0 v1");
        let fleet = after(&stale, "v2 v3");
        for (pushed, expected) in [
            ("fix", "v0 v1 v2 v3 fix"),
            ("a fix", "v0 v1 v2 v3 a fix"),
            ("a b fix", "v0 v1 v2 v3 a b fix"),
            ("-", "v0 v1 v2 v3 v0"),
        ] {
            let stored = after(&stale, pushed);
            let merged = merge_pushes(&fleet, &stored).unwrap();
            assert_eq!(names(&merged), expected);
            assert_eq!(merged.list.last().unwrap().number, merged.stamp.generation);

            // Every node then adopts the result, and finds no further conflict.
            for node in [&stale, &fleet, &stored] {
                assert!(merged.stamp.replaces(node.stamp));
                assert!(merge_pushes(node, &merged).is_none());
            }
            assert!(merged.conflict.is_some() && merged.successor().conflict.is_none());
        }
    }

    #[test]
    fn being_behind_is_no_conflict_even_across_rollbacks() {
        let behind = after(&Pushes::default(), "v1 v2");
        let ahead = after(&behind, "- v3");
        for ahead in [without_ancestors(&ahead), ahead] {
            assert!(merge_pushes(&behind, &ahead).is_none());
            assert!(merge_pushes(&ahead, &behind).is_none());
        }
        assert!(merge_pushes(&behind, &Pushes::default()).is_none());
    }

    #[test]
    fn a_push_that_a_node_of_the_first_release_has_overwritten_is_kept() {
        let stale = after(&Pushes::default(), "v1");
        let stored = without_ancestors(&after(&stale, "v2 v3"));
        let merged = merge_pushes(&after(&stale, "fix"), &stored).unwrap();
        assert_eq!(names(&merged), "v1 fix v2 v3");
    }

    #[test]
    fn a_long_branch_does_not_displace_our_version() {
        let ours = after(&Pushes::default(), "a b c d e f g h i ours");
        let stored = after(&Pushes::default(), "0 1 2 3 4 5 6 7 8 9");
        assert_eq!(names(&merge_pushes(&ours, &stored).unwrap()), "f g h i ours 5 6 7 8 9");
    }
}
