//! Keeps the zones' DNSSEC keys: on disk, and in the workers' keyrings.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use windrose_dns::{Name, name, unix_time};
use windrose_events::EventLog;
use windrose_model::{DnssecAlgorithm, Model, Zone};
use windrose_publisher::Publisher;
use windrose_replication::Replication;
use windrose_sign::{Key, KeyGeneration, KeyHistory, Keyring, Keyrings};
use windrose_state::{ChangeLock, StateDir, Stored, Transaction};
use windrose_supervisor::{Heartbeat, blocking};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
const SAVE_RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// One new key in 65,536 has the tag of another, and is made again.
const KEY_ATTEMPTS: usize = 8;

/// Keys by zone name. A zone that leaves the configuration keeps its keys, in case it comes back.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Keys(pub BTreeMap<String, KeyHistory>);

impl Stored for Keys {
    const FILE: &str = "keys.msgpack";
    const CONTENTS: &str = "DNSSEC keys";
    const VERSION: u32 = 1;
}

impl Keys {
    /// Returns the zones that are to be signed, but have no key.
    pub fn zones_without_keys<'a>(&self, model: &'a Model) -> Vec<&'a Zone> {
        let has_keys = |zone: &Zone| {
            self.0.get(&zone.name.to_string()).is_some_and(|keys| *keys != KeyHistory::default())
        };
        model.zones.iter().filter(|zone| zone.is_signed && !has_keys(zone)).collect()
    }

    fn merge(&mut self, other: &Self) {
        for (zone, lineage) in &other.0 {
            self.0.entry(zone.clone()).or_default().merge(lineage);
        }
    }
}

/// Generates a key, adds it to a zone's keys, and returns its tag.
pub fn add_key(lineage: &mut KeyHistory, algorithm: DnssecAlgorithm, max_ttl: u32) -> Result<u16> {
    let attempt = |_| lineage.add(vec![Key::generate(algorithm)?], max_ttl, unix_time()).ok();
    (0..KEY_ATTEMPTS).find_map(attempt).context("cannot make a key: there is no randomness")
}

/// Owns the DNSSEC keys. No key signs before it is on disk, or the fleet has it.
pub struct KeyStore {
    pub(crate) publisher: Arc<Publisher>,
    pub(crate) events: Arc<EventLog>,
    pub(crate) replication: Arc<dyn Replication>,
    pub(crate) change_lock: ChangeLock,
    pub(crate) state_dir: Arc<StateDir>,
    keys: ArcSwap<Keys>,
    keyrings: Arc<ArcSwap<Keyrings>>,
    /// Held while the keyrings are rebuilt.
    signing: Mutex<Signing>,
    /// Held while the keys are merged and written.
    writing: Mutex<()>,
    /// Whether `keys` has changes from the fleet that are not on disk.
    is_unsaved: AtomicBool,
}

#[derive(Default)]
struct Signing {
    /// Each signed zone or subzone, with the zone whose keys it uses.
    zones: Vec<(Name, Name)>,
    /// When a rollover takes its next step, in seconds since 1970.
    next_step: Option<u64>,
}

/// What a change of the model means for signing. It is not in force yet.
pub struct StagedKeys {
    signed_zones: Vec<(Name, Name)>,
    first_keys: Keys,
}

impl KeyStore {
    /// Reads the stored keys. A damaged file is an error.
    pub fn open(
        state_dir: &Arc<StateDir>,
        publisher: &Arc<Publisher>,
        events: &Arc<EventLog>,
        replication: &Arc<dyn Replication>,
        change_lock: &ChangeLock,
    ) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            publisher: Arc::clone(publisher),
            events: Arc::clone(events),
            replication: Arc::clone(replication),
            change_lock: change_lock.clone(),
            state_dir: Arc::clone(state_dir),
            keys: ArcSwap::from_pointee(state_dir.read_irreplaceable()?),
            keyrings: Arc::default(),
            signing: Mutex::default(),
            writing: Mutex::default(),
            is_unsaved: AtomicBool::new(false),
        }))
    }

    pub fn keys(&self) -> Arc<Keys> {
        self.keys.load_full()
    }

    /// Returns the keys, unless a restart would lose some of them.
    pub fn saved_keys(&self) -> Option<Arc<Keys>> {
        let keys = self.keys();
        (!self.is_unsaved.load(SeqCst)).then_some(keys)
    }

    /// Returns what the workers sign with.
    pub fn keyrings(&self) -> &Arc<ArcSwap<Keyrings>> {
        &self.keyrings
    }

    /// Returns whether a zone or subzone is being signed. Its apex is in wire form.
    pub fn is_signed(&self, apex: &[u8]) -> bool {
        self.keyrings.load().contains_key(apex)
    }

    /// Returns a line for each zone that should be signed, and is not.
    pub fn unsigned_zones(&self, model: &Model) -> Vec<String> {
        let cause = self.replication.missing_keys_cause();
        let unsigned =
            model.zones.iter().filter(|zone| zone.is_signed && !self.is_signed(&zone.name));
        unsigned.map(|zone| format!("zone {} is NOT SIGNED: {cause}", zone.name)).collect()
    }

    /// Makes the first keys that a model needs, and adds the key file to a transaction.
    pub fn stage(&self, model: &Model, transaction: &mut Transaction) -> Result<StagedKeys> {
        let keys = self.keys();
        let mut first_keys = Keys::default();
        if !self.replication.provides_first_keys() {
            for zone in keys.zones_without_keys(model) {
                add_key(first_keys.0.entry(zone.name.to_string()).or_default(), zone.algorithm, 0)?;
            }
        }

        // Keys then change only under the change lock, so this file cannot become outdated.
        if !first_keys.0.is_empty() {
            let mut all = Keys::clone(&keys);
            all.merge(&first_keys);
            self.state_dir.stage(transaction, &all)?;
        }
        Ok(StagedKeys { signed_zones: signed_zones(model), first_keys })
    }

    /// Stages signing with the keys that there are. It is for the start, which must not fail for
    /// want of disk space: [`Self::make_first_keys`] follows it.
    ///
    /// It fails if a signed zone's keys may be in a file that cannot be read. Unsigned answers
    /// would then be bogus, while a server that is down leaves the zone to its other servers.
    pub fn stage_stored(&self, model: &Model) -> Result<StagedKeys> {
        let signed_zones = signed_zones(model);
        match self.state_dir.read_error(Keys::FILE) {
            Some(error) if !signed_zones.is_empty() => Err(anyhow::Error::msg(error)),
            _ => Ok(StagedKeys { signed_zones, first_keys: Keys::default() }),
        }
    }

    /// Signs as a change says, once its transaction has been committed.
    pub fn commit(&self, StagedKeys { signed_zones, first_keys }: StagedKeys) {
        let has_new_keys = !first_keys.0.is_empty();
        if has_new_keys {
            let mut keys = Keys::clone(&self.keys());
            keys.merge(&first_keys);
            self.keys.store(Arc::new(keys));
        }
        for zone in first_keys.0.keys() {
            tracing::info!(%zone, "the zone has its first key; `windrose dnssec` shows the DS for its parent");
        }

        let mut signing = self.signing.lock();
        if has_new_keys || signing.zones != signed_zones {
            signing.zones = signed_zones;
            self.rebuild_keyrings(&mut signing);
        }
    }

    /// Merges keys with those that it has, stores the result, and signs with it. In a fleet they are
    /// stored elsewhere already, so this node signs with them even if it cannot write.
    pub async fn merge(self: &Arc<Self>, received: Keys) -> Result<()> {
        let store = Arc::clone(self);
        blocking(move || {
            let _writing = store.writing.lock();
            let before = store.keys();
            let mut after = Keys::clone(&before);
            after.merge(&received);
            if after == *before && !store.is_unsaved.load(SeqCst) {
                return Ok(());
            }

            match store.state_dir.write(&after) {
                Ok(()) => store.is_unsaved.store(false, SeqCst),
                Err(error) if store.replication.node_name().is_none() => return Err(error),
                Err(error) => {
                    if !store.is_unsaved.swap(true, SeqCst) {
                        let error = format!("{error:#}");
                        tracing::error!(%error, "cannot save the fleet's DNSSEC keys");
                    }
                }
            }
            if after != *before {
                store.keys.store(Arc::new(after));
                store.rebuild_keyrings(&mut store.signing.lock());
            }
            Ok(())
        })
        .await
    }

    /// Takes the steps of key rollovers when their time comes.
    pub async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        tokio::join!(self.follow_schedule(heartbeat), self.watch_distribution());
    }

    async fn follow_schedule(self: &Arc<Self>, heartbeat: Heartbeat) {
        let mut last_retried = Instant::now();
        loop {
            heartbeat.sleep(POLL_INTERVAL).await;
            if self.is_unsaved.load(SeqCst) && last_retried.elapsed() >= SAVE_RETRY_INTERVAL {
                last_retried = Instant::now();
                let _ = heartbeat.wait(self.merge(Keys::default())).await;
            }

            let next_step = self.signing.try_lock().and_then(|signing| signing.next_step);
            if next_step.is_some_and(|due| due <= unix_time()) {
                let store = Arc::clone(self);
                blocking(move || store.rebuild_keyrings(&mut store.signing.lock())).await;
            }
        }
    }

    fn rebuild_keyrings(&self, signing: &mut Signing) {
        let keys = self.keys();
        let now = unix_time();
        signing.next_step = keys.0.values().filter_map(|lineage| lineage.next_change(now)).min();

        let keyrings = signing.zones.iter().filter_map(|(apex, owner)| {
            let lineage = keys.0.get(&owner.to_string())?;
            let mut keyring = Keyring::new(apex, lineage, apex != owner, now)?;
            // A parent must not take up a zone's first key while a node may answer without it.
            if lineage.ds_generation(now).is_some_and(KeyGeneration::awaits_distribution) {
                keyring.cds.clear();
                keyring.cdnskey.clear();
            }
            Some((apex.clone(), keyring))
        });
        self.publisher.retire(self.keyrings.swap(Arc::new(keyrings.collect())));
    }
}

/// Returns each signed zone or subzone, with the zone whose keys it uses.
fn signed_zones(model: &Model) -> Vec<(Name, Name)> {
    let signed = model.zones.iter().filter(|zone| zone.is_signed);
    let mut zones: Vec<_> = signed.map(|zone| (zone.name.clone(), zone.name.clone())).collect();

    for subzone in &model.settings.subzones {
        let parent = name::suffixes(&subzone.name).find_map(|suffix| model.zone(suffix));
        if let Some(parent) = parent.filter(|parent| parent.is_signed) {
            zones.push((subzone.name.clone(), parent.name.clone()));
        }
    }
    zones
}
