//! Merges two policy entries of a service that have diverged, so that no operator's change is lost.

use windrose_state::{Action, Rollout, RolloutEntry, ServiceRollouts, author};

use crate::ancestry::{Ancestors, Ancestry, have_diverged};
use crate::wire::PolicyEntry;

/// Returns what the state stream is to hold in place of `stored`, or none if it is enough that the
/// later generation wins. As with pushes, the stream's changes count as made after ours.
pub(crate) fn merge_policies(
    our_ancestry: Ancestry,
    ours: &ServiceRollouts,
    stored: &PolicyEntry,
) -> Option<PolicyEntry> {
    let theirs = &stored.rollouts;
    let has_diverged = have_diverged(our_ancestry, stored.ancestry())
        .unwrap_or_else(|| have_forked_histories(ours, theirs));
    let (our_stamp, _) = our_ancestry;
    let (later, earlier) =
        if stored.stamp.replaces(our_stamp) { (theirs, ours) } else { (ours, theirs) };
    let would_lose_a_change =
        earlier.iter().any(|(role, rollout)| !own_changes(rollout, later.get(role)).is_empty());
    if !has_diverged || !would_lose_a_change {
        return None;
    }

    let mut rollouts = later.clone();
    let mut conflict = None;
    for (&role, rollout) in earlier {
        if own_changes(rollout, later.get(&role)).is_empty() {
            continue;
        }
        let is_changed_on_both =
            later.get(&role).is_some_and(|other| !own_changes(other, Some(rollout)).is_empty());
        if !is_changed_on_both {
            rollouts.insert(role, rollout.clone());
            continue;
        }

        let merged = replay(&theirs[&role], &ours[&role]);
        conflict = Some(format!(
            "{}: `{}` was changed on two nodes without knowledge of each other, because JetStream \
             had lost its data; {} is in force, and `windrose policy list` shows the rest; any \
             change of the service's policies ends this warning",
            stored.service,
            role.key(),
            merged.live()
        ));
        rollouts.insert(role, merged);
    }

    Some(PolicyEntry {
        service: stored.service.clone(),
        stamp: our_stamp.after_both(stored.stamp),
        push_generation: stored.push_generation,
        rollouts,
        ancestors: Ancestors::of_child(&[our_ancestry, stored.ancestry()]),
        conflict,
    })
}

/// Repeats the outcome of the `stored` changes on `ours`, so that a rollback returns to ours.
fn replay(stored: &Rollout, ours: &Rollout) -> Rollout {
    let mut merged = ours.clone();
    let changes_live =
        |entry: &&RolloutEntry| !matches!(entry.action, Action::Trial | Action::EndTrial);
    if own_changes(stored, Some(ours)).iter().any(changes_live) {
        merged.load(stored.live().clone(), author::FLEET);
    }
    if merged.candidate != stored.candidate {
        merged.end_trial(author::FLEET, Some("it conflicts with another change".into()));
        if let Some(candidate) = &stored.candidate {
            merged.begin_trial(candidate.clone(), author::FLEET);
        }
    }
    merged
}

/// Returns what operators have done to a rollout since the last step that `other` has too.
fn own_changes<'a>(rollout: &'a Rollout, other: Option<&Rollout>) -> Vec<&'a RolloutEntry> {
    let is_shared = |entry| other.is_some_and(|other| other.history.contains(entry));
    let own = rollout.history.iter().rev().take_while(|&entry| !is_shared(entry));
    own.filter(|entry| ![author::FILE, author::SERVER].contains(&entry.by.as_str())).collect()
}

/// Finds a divergence without the ancestors: both histories go on from a shared step.
fn have_forked_histories(ours: &ServiceRollouts, theirs: &ServiceRollouts) -> bool {
    ours.iter().any(|(role, ours)| {
        theirs.get(role).is_some_and(|theirs| {
            ours.history.iter().any(|entry| theirs.history.contains(entry))
                && !own_changes(ours, Some(theirs)).is_empty()
                && !own_changes(theirs, Some(ours)).is_empty()
        })
    })
}

#[cfg(test)]
mod tests {
    use windrose_model::SteeringRule;
    use windrose_policy::Role;
    use windrose_state::Version;

    use super::*;
    use crate::ancestry::Stamp;

    fn version(value: u32) -> Version {
        Version { rule: SteeringRule::Constant(value), module: None }
    }

    fn first_entry() -> PolicyEntry {
        let empty = PolicyEntry {
            service: "www".into(),
            stamp: Stamp::default(),
            push_generation: 0,
            rollouts: ServiceRollouts::new(),
            ancestors: Ancestors::default(),
            conflict: None,
        };
        after(&empty, Role::Ttl, "ann", &[1])
    }

    /// Loads each value in turn.
    fn after(before: &PolicyEntry, role: Role, by: &str, values: &[u32]) -> PolicyEntry {
        values.iter().fold(before.clone(), |mut entry, &value| {
            let rollout = entry.rollouts.entry(role).or_insert_with(|| Rollout::new(version(0)));
            rollout.load(version(value), by);
            entry.ancestors = Ancestors::of_child(&[entry.ancestry()]);
            entry.stamp = entry.stamp.next();
            entry
        })
    }

    fn merge(ours: &PolicyEntry, stored: &PolicyEntry) -> Option<PolicyEntry> {
        merge_policies(ours.ancestry(), &ours.rollouts, stored)
    }

    #[test]
    fn a_load_through_a_stale_node_stays_in_force_and_a_rollback_returns_to_the_other() {
        let stale = first_entry();
        let fleet = after(&stale, Role::Ttl, "ann", &[2, 3]);
        for loaded in [&[9][..], &[8, 9], &[7, 8, 9]] {
            let stored = after(&stale, Role::Ttl, "bob", loaded);
            let merged = merge(&fleet, &stored).unwrap();
            assert!(merged.conflict.is_some());
            for node in [&stale, &fleet, &stored] {
                assert!(merged.stamp.replaces(node.stamp) && merge(node, &merged).is_none());
            }

            let mut rollout = merged.rollouts[&Role::Ttl].clone();
            assert_eq!(rollout.live(), &version(9));
            rollout.step_back("ann");
            assert_eq!(rollout.live(), &version(3));
        }
    }

    #[test]
    fn changes_of_different_roles_are_both_kept_without_a_conflict() {
        let stale = first_entry();
        let fleet = after(&stale, Role::Ttl, "ann", &[2, 3]);
        let merged = merge(&fleet, &after(&stale, Role::Select, "bob", &[9])).unwrap();

        let live = [Role::Ttl, Role::Select].map(|role| merged.rollouts[&role].live().clone());
        assert_eq!((live, merged.conflict), ([version(3), version(9)], None));
    }

    #[test]
    fn neither_being_behind_nor_an_automatic_change_is_a_conflict() {
        let stale = first_entry();
        let fleet = after(&stale, Role::Ttl, "ann", &[2, 3]);
        let far_ahead = after(&stale, Role::Ttl, "ann", &Vec::from_iter(2..50));
        let automatic = after(&stale, Role::Ttl, author::FILE, &[9]);

        for (a, b) in [(&stale, &fleet), (&stale, &far_ahead), (&automatic, &fleet)] {
            assert!(merge(a, b).is_none() && merge(b, a).is_none());
        }
    }

    #[test]
    fn a_load_that_a_node_of_the_first_release_has_overwritten_is_kept() {
        let stale = first_entry();
        let mut stored = after(&stale, Role::Ttl, "ann", &[2, 3]);
        stored.ancestors = Ancestors::default();

        let mut merged = merge(&after(&stale, Role::Ttl, "bob", &[9]), &stored).unwrap();
        let rollout = merged.rollouts.get_mut(&Role::Ttl).unwrap();
        rollout.step_back("bob");
        assert_eq!(rollout.live(), &version(9));
    }
}
