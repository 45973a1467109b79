//! A zone's keys over time. In a rollover the old and the new both sign everything (RFC 6781 §4.1.2), which
//! is safe for a change of algorithm too. Times are seconds since 1970.

use serde::{Deserialize, Serialize};

use crate::Key;

/// Keys that come and go together: one that signs everything, or imported ones that share the work.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Generation {
    /// The first is the one that the DS names.
    pub keys: Vec<Key>,
    /// From then on no resolver holds anything from before it, so a DS may name it alone.
    pub ready: u64,
    pub retires: Option<u64>,
    /// How often `retires` has been changed.
    revision: u32,
    /// Whether it was made for a zone without keys. Servers that join each other may each bring one.
    pub is_first: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    Spreading,
    Ready,
    Retiring,
}

/// Retired generations stay, or a node that has been away would bring them back.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Lineage(Vec<Generation>);

impl Generation {
    pub fn entry(&self) -> Option<&Key> {
        self.keys.first()
    }

    pub fn phase(&self, now: u64) -> Phase {
        match self.retires {
            Some(_) => Phase::Retiring,
            None if now < self.ready => Phase::Spreading,
            None => Phase::Ready,
        }
    }
}

impl Lineage {
    /// Those that sign, oldest first.
    pub fn live(&self, now: u64) -> impl DoubleEndedIterator<Item = &Generation> + Clone {
        self.0.iter().filter(move |it| it.retires.is_none_or(|end| now < end))
    }

    /// The one that the parent should name. A first key never takes an older one's place by itself.
    pub fn wanted(&self, now: u64) -> Option<&Generation> {
        let mut ready = self.live(now).filter(|it| it.phase(now) == Phase::Ready);
        ready.clone().rfind(|it| !it.is_first).or(ready.next()).or_else(|| self.live(now).next())
    }

    pub fn next_change(&self, now: u64) -> Option<u64> {
        self.live(now)
            .flat_map(|it| [Some(it.ready), it.retires])
            .flatten()
            .filter(|&it| it > now)
            .min()
    }

    /// `longest_ttl` is that of anything in the zone. An error says why not.
    pub fn add(&mut self, mut keys: Vec<Key>, longest_ttl: u32, now: u64) -> Result<u16, String> {
        keys.sort_by_key(|it| !it.is_entry_point());
        let first = keys.first().filter(|it| it.is_entry_point());
        let first =
            first.ok_or("none of the keys has the flags 257; add the one that the DS names")?;
        if keys.iter().any(|it| it.algorithm != first.algorithm) {
            return Err(
                "the keys have different algorithms; import each algorithm's by themselves".into(),
            );
        }
        for (index, key) in keys.iter().enumerate() {
            let earlier = self.0.iter().flat_map(|it| &it.keys);
            let mut others = self.live(now).flat_map(|it| &it.keys).chain(&keys[..index]);
            if earlier.into_iter().any(|it| it == key) || others.any(|it| it.tag() == key.tag()) {
                return Err(format!("the zone has or had key {}", key.tag()));
            }
        }
        let (tag, is_first) = (first.tag(), self.live(now).next().is_none());
        // Whole seconds cut up to one off the time that has passed.
        let ready = if is_first { now } else { now + u64::from(longest_ttl) + 1 };
        self.merge(&Self(vec![Generation { keys, ready, retires: None, revision: 0, is_first }]));
        Ok(tag)
    }

    /// The parent names the key `tag` alone by now, so all others retire once its old DS has left the
    /// caches. Returns when.
    pub fn confirm(&mut self, tag: u16, ds_ttl: u32, now: u64) -> Result<u64, String> {
        let is_named = |it: &Generation| it.entry().is_some_and(|key| key.tag() == tag);
        let named = self.live(now).find(|it| is_named(it));
        let named =
            named.ok_or_else(|| format!("the zone has no key {tag} that a DS could name"))?;
        if now < named.ready {
            return Err(format!(
                "not every resolver knows key {tag} yet, so the parent must not name it alone"
            ));
        }
        if self.live(now).count() == 1 {
            return Err("no other key is waiting to retire".into());
        }
        let end = now + u64::from(ds_ttl) + 1;
        for live in self.0.iter_mut().filter(|it| it.retires.is_none_or(|end| now < end)) {
            (live.retires, live.revision) =
                ((!is_named(live)).then_some(end), live.revision.saturating_add(1));
        }
        Ok(end)
    }

    /// The result is the same in either order. Of two revisions with one number, a key signs for longer.
    pub fn merge(&mut self, other: &Self) {
        let rank =
            |it: &Generation| (it.revision, it.retires.unwrap_or(u64::MAX), it.ready, it.is_first);
        for theirs in &other.0 {
            match self.0.iter_mut().find(|it| it.keys == theirs.keys) {
                Some(ours) if rank(ours) < rank(theirs) => *ours = theirs.clone(),
                Some(_) => {}
                None => self.0.push(theirs.clone()),
            }
        }
        self.0.sort_by_key(|it| (it.ready, it.entry().map(Key::dnskey)));
    }
}

#[cfg(test)]
mod tests {
    use windrose_model::DnssecAlgorithm;

    use super::*;

    fn add(lineage: &mut Lineage, now: u64) -> u16 {
        let key = || vec![Key::generate(DnssecAlgorithm::Ed25519).unwrap()];
        std::iter::repeat_with(|| lineage.add(key(), 100, now)).flatten().next().unwrap()
    }

    #[test]
    fn an_old_key_signs_until_neither_its_ds_nor_its_signatures_are_cached() {
        let mut lineage = Lineage::default();
        let (old, new) = (add(&mut lineage, 0), add(&mut lineage, 1000));
        let wanted = |now| lineage.wanted(now).unwrap().keys[0].tag();
        assert_eq!([wanted(1100), wanted(1101)], [old, new]);
        assert!(lineage.confirm(new, 10, 1100).is_err());

        let away = lineage.clone();
        assert_eq!(lineage.confirm(new, 500, 2000), Ok(2501));
        lineage.merge(&away);
        assert_eq!([2500, 2501].map(|now| lineage.live(now).count()), [2, 1]);

        let mut undone = lineage.clone();
        assert_eq!(undone.confirm(old, 500, 2400), Ok(2901));
        lineage.merge(&undone);
        assert_eq!(Vec::from_iter(lineage.live(3000).map(|it| it.keys[0].tag())), [old]);
    }

    #[test]
    fn a_newcomers_first_key_is_not_offered_to_the_parent() {
        let (mut signed, mut newcomer) = (Lineage::default(), Lineage::default());
        let (old, _) = (add(&mut signed, 0), add(&mut newcomer, 1000));
        newcomer.merge(&signed);
        assert_eq!(
            (newcomer.live(9000).count(), newcomer.wanted(9000).unwrap().keys[0].tag()),
            (2, old)
        );
    }
}
