//! Shares the zones' DNSSEC keys, encrypted so that the brokers cannot read them.
//!
//! Each node keeps them all on disk, and offers the stream whatever it lacks.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use windrose_api::ControlError;
use windrose_model::Secret;
use windrose_nats::Delivery;
use windrose_policy::Digest;
use windrose_replication::SharedKeys;
use windrose_sign::{Key, KeyGeneration, KeyHistory};
use windrose_state::Stored;
use windrose_supervisor::Heartbeat;
use windrose_zones::{KeyStore, Keys, add_key};

use crate::fleet::{Fleet, control_error};
use crate::ledger::Sequenced;
use crate::roster::Peer;
use crate::wire::SealedKeys;

const STEP_INTERVAL: Duration = Duration::from_millis(500);
/// One step makes keys for this many zones, and offers those of this many.
const MAX_ZONES_PER_STEP: usize = 256;

/// A heartbeat lists at most this many keys. The rest get their turn as these reach every node.
const MAX_NEW_KEYS: usize = 1024;

/// Encrypts and decrypts keys with the fleet's secret.
pub(crate) struct KeyCipher(LessSafeKey);

impl KeyCipher {
    fn new(secret: &Secret) -> Option<Self> {
        let key = UnboundKey::new(&CHACHA20_POLY1305, &secret.derive("keys")).ok()?;
        Some(Self(LessSafeKey::new(key)))
    }

    fn seal(&self, zone: &str, lineage: &KeyHistory) -> Result<SealedKeys> {
        let mut ciphertext = Keys([(zone.to_owned(), lineage.clone())].into()).encode()?;
        let mut nonce = [0; NONCE_LEN];
        getrandom::fill(&mut nonce).map_err(|error| anyhow!("cannot seal the keys: {error}"))?;

        let unique = Nonce::assume_unique_for_key(nonce);
        let sealed = self.0.seal_in_place_append_tag(unique, Aad::from(zone), &mut ciphertext);
        sealed.map_err(|_| anyhow!("cannot seal the keys"))?;
        Ok(SealedKeys { zone: zone.into(), nonce, ciphertext })
    }

    fn open(&self, SealedKeys { zone, nonce, mut ciphertext }: SealedKeys) -> Option<KeyHistory> {
        let nonce = Nonce::assume_unique_for_key(nonce);
        let plaintext = self.0.open_in_place(nonce, Aad::from(&zone), &mut ciphertext).ok()?;
        Keys::decode(plaintext).ok()?.0.remove(&zone)
    }
}

impl Fleet {
    /// Returns the cipher, or an error if this node has no secret.
    pub(crate) fn cipher(&self) -> Result<KeyCipher, ControlError> {
        self.settings.secret.as_ref().and_then(KeyCipher::new).ok_or_else(|| {
            ControlError::invalid(
                "a fleet shares its keys; give all nodes the same `secret` in [fleet], and restart \
                 them",
            )
        })
    }

    pub(crate) fn receive_keys(&self, delivery: &Delivery) {
        let Some((_, sealed)) = delivery.decode::<SealedKeys>() else { return };
        let zone = sealed.zone.clone();
        let value = self.cipher().ok().and_then(|cipher| cipher.open(sealed));
        self.ledger.entries().keys.insert(zone, Sequenced { sequence: delivery.sequence, value });
    }

    /// Returns whether the stream has keys that this node's secret does not open.
    pub(crate) fn has_unreadable_keys(&self) -> bool {
        self.ledger.entries().keys.values().any(|keys| keys.value.is_none())
    }

    /// Returns a zone's keys as the stream has them.
    pub(crate) fn stored_keys(&self, zone: &str) -> Result<SharedKeys, ControlError> {
        let stored = self.ledger.entries().keys.get(zone).cloned();
        match stored {
            None => Ok(SharedKeys::default()),
            Some(Sequenced { sequence, value: Some(lineage) }) => {
                Ok(SharedKeys { revision: sequence, lineage })
            }
            Some(_) => Err(ControlError::Invalid(format!(
                "the fleet's keys for {zone} are sealed with another `secret`; give all nodes \
                 the same"
            ))),
        }
    }

    /// Returns the other nodes that are not known to have stored a generation of a zone's keys.
    pub(crate) fn nodes_lacking(&self, zone: &str, keys: &KeyGeneration) -> Vec<String> {
        let stored = self.stored_keys(zone).ok();
        let stored_at = stored.filter(|stored| stored.lineage.contains(keys));
        let stored_at = stored_at.map(|stored| stored.revision);

        let hash = key_hash(keys);
        let roster = self.peers.roster();
        let lacking = roster.peers.iter().filter(|(_, peer)| !has_keys(peer, hash, stored_at));
        lacking.map(|(name, _)| name.to_string()).collect()
    }

    /// Replaces a zone's keys in the stream, unless they have changed since `keys.revision`.
    pub(crate) async fn store_keys(
        &self,
        zone: &str,
        keys: &SharedKeys,
    ) -> Result<(), ControlError> {
        let sealed = self.cipher()?.seal(zone, &keys.lineage)?;
        let topic = format!("keys.{:.32}", Digest::of(zone.as_bytes()));
        let stored = self.compare_and_swap(&topic, keys.revision, &sealed).await;
        let sequence = stored.map_err(control_error)?;

        let mut entries = self.ledger.entries();
        let known = entries.keys.entry(zone.into()).or_default();
        if known.sequence < sequence {
            *known = Sequenced { sequence, value: Some(keys.lineage.clone()) };
        }
        Ok(())
    }
}

/// Returns whether a node has the keys with this hash, which the stream has at this sequence number.
fn has_keys(peer: &Peer, hash: u64, stored_at: Option<u64>) -> bool {
    match &peer.heartbeat.new_keys {
        Some(hashes) => hashes.contains(&hash),
        // A node of the first release takes keys as soon as it has read them.
        None => peer.is_live() && stored_at.is_some_and(|at| peer.heartbeat.last_read >= at),
    }
}

fn key_hash(keys: &KeyGeneration) -> u64 {
    Digest::of(&keys.ksk().map(Key::dnskey).unwrap_or_default()).prefix()
}

/// Keeps this node's keys and the stream's the same.
pub(crate) struct KeySync {
    pub fleet: Arc<Fleet>,
    pub keys: Arc<KeyStore>,
}

impl KeySync {
    pub async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        let mut last_error = None;
        loop {
            heartbeat.sleep(STEP_INTERVAL).await;
            let error = heartbeat.wait(self.step()).await.err().map(|error| error.to_string());
            if error != last_error
                && let Some(error) = &error
            {
                tracing::error!(%error, "cannot keep the DNSSEC keys in step with the fleet");
            }
            last_error = error;
        }
    }

    /// Offers the stream the keys that it lacks, and takes those that this node lacks.
    pub async fn step(&self) -> Result<(), ControlError> {
        if !self.fleet.ledger.is_complete() || self.fleet.settings.secret.is_none() {
            return Ok(());
        }

        let own = self.keys.keys();
        let first = self.make_first_keys(&own)?;
        for (zone, keys) in self.offers(&own, &first) {
            // Another node has been faster, or the broker is away. The next step will tell.
            if self.fleet.store_keys(&zone, &keys).await.is_err() {
                break;
            }
        }

        let received = self.differing_from(&own);
        if !received.0.is_empty() {
            self.keys.merge(received).await?;
        }
        self.report_new_keys();
        Ok(())
    }

    /// Has the heartbeats list the keys that wait for every node, once they are on disk here.
    fn report_new_keys(&self) {
        let Some(keys) = self.keys.saved_keys() else { return };
        let waiting = keys.0.values().flat_map(KeyHistory::awaiting_distribution);
        let hashes: BTreeSet<_> = waiting.take(MAX_NEW_KEYS).map(key_hash).collect();

        let previous = std::mem::replace(&mut *self.fleet.new_keys.lock(), hashes.clone());
        if previous != hashes {
            self.fleet.peers.send_heartbeat_soon();
        }
    }

    /// Makes keys for the signed zones that have none anywhere. They count only once the stream has
    /// taken them, so two nodes that start together get the same.
    fn make_first_keys(&self, own: &Keys) -> Result<Keys, ControlError> {
        let deployment = self.fleet.publisher.deployment()?;
        let mut first = Keys::default();
        for zone in own.zones_without_keys(&deployment.model) {
            let name = zone.name.to_string();
            let is_in_stream = self.fleet.ledger.entries().keys.contains_key(&name);
            if !is_in_stream && first.0.len() < MAX_ZONES_PER_STEP {
                let lineage = first.0.entry(name).or_default();
                let tag = add_key(lineage, zone.algorithm, 0)?;
                // A node that is away would go on answering unsigned.
                if !self.fleet.peers.absent_nodes().is_empty() {
                    lineage.await_distribution(tag);
                }
            }
        }
        Ok(first)
    }

    /// Returns the next content of each zone's entry to which this node has something to add.
    fn offers(&self, own: &Keys, first: &Keys) -> Vec<(String, SharedKeys)> {
        let offer = |(zone, lineage): (&String, &KeyHistory)| {
            let stored = self.fleet.stored_keys(zone).ok()?;
            // Another node's first key has come meanwhile.
            if stored.revision != 0 && !own.0.contains_key(zone) {
                return None;
            }
            let mut merged =
                SharedKeys { revision: stored.revision, lineage: stored.lineage.clone() };
            merged.lineage.merge(lineage);
            (merged.lineage != stored.lineage).then(|| (zone.clone(), merged))
        };
        own.0.iter().chain(&first.0).filter_map(offer).take(MAX_ZONES_PER_STEP).collect()
    }

    /// Returns the stream's keys of the zones for which this node has others.
    fn differing_from(&self, own: &Keys) -> Keys {
        let mut differing = Keys::default();
        for (zone, stored) in &self.fleet.ledger.entries().keys {
            if let Some(lineage) = &stored.value
                && own.0.get(zone) != Some(lineage)
            {
                differing.0.insert(zone.clone(), lineage.clone());
            }
        }
        differing
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::roster::{HeartbeatSource, Roster};
    use crate::wire::{NodeHeartbeat, Request};

    const SECRET: &str = "the secret of the fixture";
    const ZONE: &str = "example.com";

    fn cipher(secret: &str) -> KeyCipher {
        KeyCipher::new(&Secret(secret.into())).unwrap()
    }

    fn lineage() -> KeyHistory {
        let keys = Keys::decode(include_bytes!("../../../../tests/fixtures/keys-1.msgpack"));
        keys.unwrap().0.remove(ZONE).unwrap()
    }

    #[test]
    fn keys_that_the_first_release_has_sealed_are_opened() {
        let bytes = include_bytes!("../../../../tests/fixtures/fleet-keys-1.msgpack");
        let (sealed, _): (SealedKeys, Request) = rmp_serde::from_slice(bytes).unwrap();
        assert!(cipher(SECRET).open(sealed) == Some(lineage()));
    }

    #[test]
    fn a_node_has_keys_once_it_says_so_or_if_it_cannot_once_it_has_read_them() {
        let has = |new_keys: Option<&[u64]>, source, stored_at| {
            let new_keys = new_keys.map(|hashes| hashes.iter().copied().collect());
            let heartbeat = NodeHeartbeat { new_keys, last_read: 10, ..NodeHeartbeat::default() };
            let mut roster = Roster::new("a", 1);
            roster.receive("b", heartbeat, Duration::ZERO, source);
            has_keys(&roster.peers["b"], 7, stored_at)
        };
        assert!(has(Some(&[7]), HeartbeatSource::Stored, Some(10)));
        assert!(!has(Some(&[8]), HeartbeatSource::Direct, Some(10)));

        assert!(has(None, HeartbeatSource::Direct, Some(10)));
        assert!(!has(None, HeartbeatSource::Direct, Some(11)));
        assert!(!has(None, HeartbeatSource::Direct, None));
        assert!(!has(None, HeartbeatSource::Stored, Some(10)));
    }

    #[test]
    fn only_the_same_secret_opens_keys() {
        let sealed = || cipher(SECRET).seal(ZONE, &lineage()).unwrap();
        assert!(cipher(SECRET).open(sealed()) == Some(lineage()));
        assert!(cipher("another secret").open(sealed()).is_none());
    }
}
