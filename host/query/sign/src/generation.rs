//! A zone's keys over time.
//!
//! Rollovers use double signatures (RFC 6781 §4.1.2): the old and the new keys both sign
//! everything, which is also safe for a change of algorithm. All times are Unix times in seconds.

use serde::{Deserialize, Serialize};

use crate::Key;

/// The `ready` time of keys that have yet to reach every name server: the end of the year 9999. It
/// is a time and not a flag, so that an older release waits too.
const AWAITING_DISTRIBUTION: u64 = 253_402_300_799;

/// Keys that are introduced and retired together: one combined signing key (CSK), or imported KSKs
/// and ZSKs.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct KeyGeneration {
    /// The keys, starting with the one that the DS record refers to.
    pub keys: Vec<Key>,
    /// The time by which all older data has left resolvers' caches, so that the parent may publish
    /// a DS record for this generation alone.
    pub ready: u64,
    /// The time at which the keys stop signing.
    pub retires: Option<u64>,
    /// The number of times that `retires` has been changed.
    revision: u32,
    /// Whether the zone had no keys before this generation. When servers join a fleet, each may
    /// bring such a generation.
    pub is_first: bool,
}

/// A generation's stage in a rollover.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RolloverPhase {
    /// The keys are published, but resolvers may still have older data in their caches.
    Propagating,
    /// The parent's DS record may refer to this generation alone.
    Ready,
    /// The keys sign only until the old DS record has left resolvers' caches.
    Retiring,
}

/// All of a zone's key generations. Retired ones are kept, or else a node that has been offline
/// would bring them back.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct KeyHistory(Vec<KeyGeneration>);

impl KeyGeneration {
    /// Returns the key that the DS record refers to.
    pub fn ksk(&self) -> Option<&Key> {
        self.keys.first()
    }

    pub fn phase(&self, now: u64) -> RolloverPhase {
        if self.retires.is_some() {
            RolloverPhase::Retiring
        } else if now < self.ready {
            RolloverPhase::Propagating
        } else {
            RolloverPhase::Ready
        }
    }

    /// Returns whether some name server may lack the keys, so that it is not known when resolvers
    /// will have them.
    pub fn awaits_distribution(&self) -> bool {
        self.ready == AWAITING_DISTRIBUTION
    }

    fn is_active(&self, now: u64) -> bool {
        self.retires.is_none_or(|retires| now < retires)
    }

    pub fn has_ksk(&self, tag: u16) -> bool {
        self.ksk().is_some_and(|key| key.tag() == tag)
    }

    /// Orders two copies of one generation. The greater one wins a merge.
    fn precedence(&self) -> (u32, u64, u64, bool) {
        (self.revision, self.retires.unwrap_or(u64::MAX), self.ready, self.is_first)
    }
}

impl KeyHistory {
    /// Returns every key that the zone has or had.
    pub(crate) fn all_keys(&self) -> impl Iterator<Item = &Key> {
        self.0.iter().flat_map(|generation| &generation.keys)
    }

    /// Returns the generations that are signing, oldest first.
    pub fn active(&self, now: u64) -> impl DoubleEndedIterator<Item = &KeyGeneration> + Clone {
        self.0.iter().filter(move |generation| generation.is_active(now))
    }

    /// Returns the generation that the parent's DS record should refer to. A generation that
    /// `is_first` never displaces an older one automatically.
    pub fn ds_generation(&self, now: u64) -> Option<&KeyGeneration> {
        let ready = || {
            self.active(now).filter(move |generation| generation.phase(now) == RolloverPhase::Ready)
        };
        let newest_rollover = ready().rfind(|generation| !generation.is_first);
        newest_rollover.or_else(|| ready().next()).or_else(|| self.active(now).next())
    }

    /// Returns the next time at which a generation becomes ready or retires.
    pub fn next_change(&self, now: u64) -> Option<u64> {
        self.active(now)
            .flat_map(|generation| [Some(generation.ready), generation.retires])
            .flatten()
            .filter(|&time| time > now)
            .min()
    }

    /// Adds a generation, and returns the key tag of its KSK. `max_ttl` is the longest TTL of any
    /// record in the zone.
    pub fn add(&mut self, mut keys: Vec<Key>, max_ttl: u32, now: u64) -> Result<u16, String> {
        keys.sort_by_key(|key| !key.is_ksk());
        let Some(ksk) = keys.first().filter(|key| key.is_ksk()) else {
            return Err(
                "none of the keys has the flags 257; add the KSK that the DS record refers to"
                    .into(),
            );
        };
        if keys.iter().any(|key| key.algorithm != ksk.algorithm) {
            return Err("the keys have different algorithms; import one algorithm at a time".into());
        }

        for (index, key) in keys.iter().enumerate() {
            let is_known = self.0.iter().any(|generation| generation.keys.contains(key));
            let active_keys = self.active(now).flat_map(|generation| &generation.keys);
            let is_tag_taken =
                active_keys.chain(&keys[..index]).any(|other| other.tag() == key.tag());
            if is_known || is_tag_taken {
                return Err(format!("the zone has or had key {}", key.tag()));
            }
        }

        let tag = ksk.tag();
        let is_first = self.active(now).next().is_none();
        let ready = ready_time(is_first, max_ttl, now);
        self.merge(&Self(vec![KeyGeneration {
            keys,
            ready,
            retires: None,
            revision: 0,
            is_first,
        }]));
        Ok(tag)
    }

    /// Returns whether it has these keys, at whatever stage.
    pub fn contains(&self, generation: &KeyGeneration) -> bool {
        self.0.iter().any(|ours| ours.keys == generation.keys)
    }

    /// Returns the generations that wait to reach every name server, and have not been cancelled.
    pub fn awaiting_distribution(&self) -> impl Iterator<Item = &KeyGeneration> {
        self.0.iter().filter(|keys| keys.awaits_distribution() && keys.retires.is_none())
    }

    /// Keeps the generation that has just been added from becoming ready until
    /// [`Self::mark_distributed`]. No other copy may have it yet.
    pub fn await_distribution(&mut self, tag: u16) {
        self.set_ready(tag, |_| AWAITING_DISTRIBUTION);
    }

    /// Records that every name server has a generation, from when the zone's longest TTL counts
    /// (RFC 7583 §3.3).
    pub fn mark_distributed(&mut self, tag: u16, max_ttl: u32, now: u64) {
        self.set_ready(tag, |generation| ready_time(generation.is_first, max_ttl, now));
    }

    fn set_ready(&mut self, tag: u16, ready: impl FnOnce(&KeyGeneration) -> u64) {
        let is_meant = |keys: &&mut KeyGeneration| keys.has_ksk(tag) && keys.retires.is_none();
        if let Some(generation) = self.0.iter_mut().find(is_meant) {
            generation.ready = ready(generation);
            generation.revision = generation.revision.saturating_add(1);
        }
        self.sort();
    }

    /// Records that the parent's DS RRset now refers only to the key `tag`. All other generations
    /// retire once the old DS record has left the caches. Returns that time.
    pub fn confirm(&mut self, tag: u16, ds_ttl: u32, now: u64) -> Result<u64, String> {
        let Some(confirmed) = self.active(now).find(|generation| generation.has_ksk(tag)) else {
            return Err(format!("the zone has no KSK with the tag {tag}"));
        };
        if now < confirmed.ready {
            return Err(format!(
                "not every resolver knows key {tag} yet, so the parent must keep the old DS record"
            ));
        }
        if self.active(now).count() == 1 {
            return Err("no other key is waiting to retire".into());
        }

        let retires = now + u64::from(ds_ttl) + 1;
        for generation in self.0.iter_mut().filter(|generation| generation.is_active(now)) {
            generation.retires = if generation.has_ksk(tag) { None } else { Some(retires) };
            generation.revision = generation.revision.saturating_add(1);
        }
        Ok(retires)
    }

    /// Merges in another node's copy. The result is the same in either order. Of two revisions with
    /// the same number, the one that signs for longer wins.
    pub fn merge(&mut self, other: &Self) {
        for theirs in &other.0 {
            match self.0.iter_mut().find(|ours| ours.keys == theirs.keys) {
                Some(ours) if ours.precedence() < theirs.precedence() => *ours = theirs.clone(),
                Some(_) => {}
                None => self.0.push(theirs.clone()),
            }
        }
        self.sort();
    }

    fn sort(&mut self) {
        self.0.sort_by_key(|generation| (generation.ready, generation.ksk().map(Key::dnskey)));
    }
}

/// Returns when keys that all name servers have from `now` on are ready.
fn ready_time(is_first: bool, max_ttl: u32, now: u64) -> u64 {
    // The extra second makes up for `now` being rounded down.
    if is_first { now } else { now + u64::from(max_ttl) + 1 }
}

#[cfg(test)]
mod tests {
    use windrose_model::DnssecAlgorithm;

    use super::*;

    /// Adds a new key, retrying if its tag collides with another's.
    fn add(history: &mut KeyHistory, now: u64) -> u16 {
        let key = || vec![Key::generate(DnssecAlgorithm::Ed25519).unwrap()];
        std::iter::repeat_with(|| history.add(key(), 100, now)).flatten().next().unwrap()
    }

    #[test]
    fn an_old_key_signs_until_neither_its_ds_nor_its_signatures_are_cached() {
        let mut history = KeyHistory::default();
        let old = add(&mut history, 0);
        let new = add(&mut history, 1000);
        let wanted = |now| history.ds_generation(now).unwrap().keys[0].tag();
        assert_eq!([wanted(1100), wanted(1101)], [old, new]);
        assert!(history.confirm(new, 10, 1100).is_err());

        let offline_copy = history.clone();
        assert_eq!(history.confirm(new, 500, 2000), Ok(2501));
        history.merge(&offline_copy);
        assert_eq!([2500, 2501].map(|now| history.active(now).count()), [2, 1]);

        let mut undone = history.clone();
        assert_eq!(undone.confirm(old, 500, 2400), Ok(2901));
        history.merge(&undone);
        assert!(history.active(3000).map(|generation| generation.keys[0].tag()).eq([old]));
    }

    #[test]
    fn a_new_key_is_ready_one_ttl_after_every_server_has_it() {
        let mut history = KeyHistory::default();
        let old = add(&mut history, 0);
        let new = add(&mut history, 1000);
        history.await_distribution(new);
        assert_eq!(history.ds_generation(9000).unwrap().keys[0].tag(), old);
        assert!(history.confirm(new, 10, 9000).is_err());

        let mut offline_copy = history.clone();
        history.mark_distributed(new, 100, 9000);
        offline_copy.merge(&history);
        assert!(offline_copy == history);
        let wanted = |now| history.ds_generation(now).unwrap().keys[0].tag();
        assert_eq!([wanted(9100), wanted(9101)], [old, new]);
    }

    #[test]
    fn a_rollover_that_waits_for_a_server_can_be_cancelled() {
        let mut history = KeyHistory::default();
        let old = add(&mut history, 0);
        let new = add(&mut history, 1000);
        history.await_distribution(new);

        history.confirm(old, 10, 2000).unwrap();
        assert_eq!(history.awaiting_distribution().count(), 0);
        assert!(history.active(3000).map(|generation| generation.keys[0].tag()).eq([old]));
    }

    #[test]
    fn a_newcomers_first_key_is_not_offered_to_the_parent() {
        let mut signed = KeyHistory::default();
        let mut newcomer = KeyHistory::default();
        let old = add(&mut signed, 0);
        add(&mut newcomer, 1000);

        newcomer.merge(&signed);
        assert_eq!(newcomer.active(9000).count(), 2);
        assert_eq!(newcomer.ds_generation(9000).unwrap().keys[0].tag(), old);
    }
}
