//! Shares the zones' keys, sealed so that the brokers cannot read them. Each node keeps them all on disk, and
//! offers the stream whatever it lacks.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use serde::{Deserialize, Serialize};
use windrose_nats::Delivery;
use windrose_policy::Digest;
use windrose_sign::Lineage;

use super::Fleet;
use crate::Refusal;
use crate::control::lock;
use crate::keys::{Keys, add_key};
use crate::stored::Stored;

const STEP_EVERY: Duration = Duration::from_millis(500);
/// Keys that one step makes or offers.
const A_STEP: usize = 256;

/// By zone: the message's number, and what it holds if this node can open it.
pub(super) type Shared = HashMap<String, (u64, Option<Lineage>)>;

/// On `keys.HASH`.
#[derive(Serialize, Deserialize)]
struct Sealed {
    zone: String,
    nonce: [u8; NONCE_LEN],
    /// What a file with only this zone's keys would hold, in ChaCha20-Poly1305.
    #[serde(with = "serde_bytes")]
    keys: Vec<u8>,
}

impl Fleet {
    pub(super) fn hear_keys(&self, delivery: &Delivery) {
        let Some((_, Sealed { zone, nonce, mut keys })) = delivery.read() else { return };
        let lineage = self.cipher().and_then(|cipher| {
            let plain = cipher.open_in_place(
                Nonce::assume_unique_for_key(nonce),
                Aad::from(&zone),
                &mut keys,
            );
            Keys::decode(plain.ok()?).ok()?.0.remove(&zone)
        });
        lock(&self.ledger.entries).keys.insert(zone, (delivery.sequence, lineage));
    }

    pub(crate) fn lacks_secret(&self) -> bool {
        lock(&self.ledger.entries).keys.values().any(|it| it.1.is_none())
    }

    /// What the stream has, with the number that a change is to replace.
    pub(crate) fn shared_keys(&self, zone: &str) -> Result<(u64, Lineage), Refusal> {
        match lock(&self.ledger.entries).keys.get(zone) {
            None => Ok(Default::default()),
            Some((last, Some(lineage))) => Ok((*last, lineage.clone())),
            Some((_, None)) => Err(Refusal::Invalid(format!(
                "the fleet's keys for {zone} are sealed with another `secret`; give all nodes the same"
            ))),
        }
    }

    pub(crate) async fn catch_up_on_keys(&self) -> Result<(), Refusal> {
        self.need_cipher()?;
        self.catch_up().await
    }

    pub(crate) async fn share_keys(
        &self,
        zone: &str,
        lineage: &Lineage,
        last: u64,
    ) -> Result<(), Refusal> {
        let mut keys =
            Keys([(zone.into(), lineage.clone())].into()).encode().map_err(anyhow::Error::from)?;
        let (mut nonce, cipher) = ([0; NONCE_LEN], self.need_cipher()?);
        let sealed = getrandom::fill(&mut nonce).ok().and_then(|()| {
            cipher
                .seal_in_place_append_tag(
                    Nonce::assume_unique_for_key(nonce),
                    Aad::from(zone),
                    &mut keys,
                )
                .ok()
        });
        sealed.ok_or_else(|| anyhow::anyhow!("cannot seal the keys"))?;
        let topic = format!("keys.{:.32}", Digest::of(zone.as_bytes()));
        let sequence =
            self.keep_state(&topic, &Sealed { zone: zone.into(), nonce, keys }, last).await?;
        let mut entries = lock(&self.ledger.entries);
        let entry = entries.keys.entry(zone.into()).or_default();
        if entry.0 < sequence {
            *entry = (sequence, Some(lineage.clone()));
        }
        Ok(())
    }

    pub(super) async fn keep_keys(self: Arc<Self>) {
        let mut trouble = None;
        loop {
            tokio::time::sleep(STEP_EVERY).await;
            let now = self.step_keys().await.err().map(|it| it.to_string());
            now.iter().filter(|_| now != trouble).for_each(|it| tracing::error!("{it}"));
            trouble = now;
        }
    }

    /// A first key counts only once the stream has taken it, so two nodes that start together get the same.
    pub(super) async fn step_keys(&self) -> Result<(), Refusal> {
        if !self.ledger.is_whole() || self.settings.secret.is_none() {
            return Ok(());
        }
        let (current, own) =
            (self.control.current().await?, Arc::clone(&self.control.safe.state.lock().await.keys));
        let mut first = Keys::default();
        let is_unheard = |name: &String| !lock(&self.ledger.entries).keys.contains_key(name);
        for zone in own.lacking(&current.deployment.config) {
            if first.0.len() < A_STEP && is_unheard(&zone.name.to_string()) {
                add_key(first.0.entry(zone.name.to_string()).or_default(), zone.algorithm, 0)?;
            }
        }
        let offers = own.0.iter().chain(&first.0).filter_map(|(zone, lineage)| {
            let (last, shared) =
                self.shared_keys(zone).ok().filter(|it| it.0 == 0 || own.0.contains_key(zone))?;
            let mut merged = shared.clone();
            merged.merge(lineage);
            (merged != shared).then_some((zone, merged, last))
        });
        for (zone, lineage, last) in Vec::from_iter(offers.take(A_STEP)) {
            // Another node has been faster, or the broker is away. The next step will tell.
            if self.share_keys(zone, &lineage, last).await.is_err() {
                break;
            }
        }
        let news = Keys(
            (lock(&self.ledger.entries).keys.iter())
                .filter_map(|(zone, (_, it))| {
                    Some((zone, it.as_ref().filter(|&it| own.0.get(zone) != Some(it))?))
                })
                .map(|(zone, it)| (zone.clone(), it.clone()))
                .collect(),
        );
        if news.0.is_empty() { Ok(()) } else { self.control.take_keys(news).await }
    }

    fn cipher(&self) -> Option<LessSafeKey> {
        let key = self.settings.secret.as_ref()?.derive("keys");
        UnboundKey::new(&CHACHA20_POLY1305, &key).ok().map(LessSafeKey::new)
    }

    fn need_cipher(&self) -> Result<LessSafeKey, Refusal> {
        let message = "a fleet shares its keys; give all nodes the same `secret` in [fleet], and restart them";
        self.cipher().ok_or(Refusal::Invalid(message.into()))
    }
}
