//! Keeps the zones' keys: on disk, and in the cores' hands.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use windrose_config::Config;
use windrose_dns::{Name, name, unix_time};
use windrose_model::DnssecAlgorithm;
use windrose_sign::{Key, Keyring, Keyrings, Lineage};

use crate::state_dir::StateDir;
use crate::stored::Stored;
use crate::{Control, Refusal};

const LOOK_EVERY: Duration = Duration::from_millis(250);

/// By the zone's name. A zone that leaves the configuration keeps its keys, in case it comes back.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Keys(pub(crate) BTreeMap<String, Lineage>);

impl Stored for Keys {
    const FILE: &str = "keys.msgpack";
    const HOLDS: &str = "DNSSEC keys";
    const VERSION: u32 = 1;
}

pub(crate) struct Safe {
    pub(crate) state: Mutex<State>,
    pub(crate) keyrings: Arc<ArcSwap<Keyrings>>,
}

#[derive(Default)]
pub(crate) struct State {
    pub(crate) keys: Arc<Keys>,
    /// Each zone that is signed, with the one whose keys it has.
    signed: Vec<(Name, Name)>,
    next_change: Option<u64>,
}

impl Safe {
    pub(crate) fn open(store: &StateDir) -> Result<Self> {
        let state = State { keys: Arc::new(store.read_vital()?), ..State::default() };
        Ok(Self { state: Mutex::new(state), keyrings: Arc::default() })
    }
}

impl Keys {
    /// Those that are to be signed, but have no key.
    pub(crate) fn lacking<'a>(&self, config: &'a Config) -> Vec<&'a windrose_model::Zone> {
        let has_keys =
            |name: &Name| self.0.get(&name.to_string()).is_some_and(|it| *it != Lineage::default());
        config.model.zones.iter().filter(|it| it.is_signed && !has_keys(&it.name)).collect()
    }
}

/// Adds a new key to a lineage, and returns its tag.
pub(crate) fn add_key(
    lineage: &mut Lineage,
    algorithm: DnssecAlgorithm,
    longest_ttl: u32,
) -> Result<u16> {
    // One in 65,536 has the tag of another.
    let attempts = (0..8).filter_map(|_| {
        lineage.add(vec![Key::generate(algorithm)?], longest_ttl, unix_time()).ok()
    });
    attempts.into_iter().next().context("cannot make a key: there is no randomness")
}

impl Control {
    /// In a fleet the nodes agree on first keys among themselves.
    pub(crate) async fn make_first_keys(self: &Arc<Self>, config: &Config) -> Result<(), Refusal> {
        let (lacking, mut made) =
            (self.safe.state.lock().await.keys.lacking(config), Keys::default());
        for zone in lacking.into_iter().filter(|_| self.fleet.get().is_none()) {
            let tag = add_key(made.0.entry(zone.name.to_string()).or_default(), zone.algorithm, 0)?;
            tracing::info!(
                "{} has its first key, {tag}; `windrose dnssec` shows the DS for its parent",
                zone.name
            );
        }
        self.take_keys(made).await
    }

    /// Merges them with those that it has. No key signs before it is on disk.
    pub(crate) async fn take_keys(self: &Arc<Self>, news: Keys) -> Result<(), Refusal> {
        let mut state = self.safe.state.lock().await;
        let mut keys = (*state.keys).clone();
        news.0.into_iter().for_each(|(zone, it)| keys.0.entry(zone).or_default().merge(&it));
        if keys == *state.keys {
            return Ok(());
        }
        state.keys = self
            .blocking(move |control| control.store.write(&keys).map(|()| Arc::new(keys)))
            .await??;
        self.publish_keys(&mut state).await
    }

    pub(crate) async fn sign_zones_of(self: &Arc<Self>, config: &Config) -> Result<(), Refusal> {
        let zone_of = |it: &Name| {
            let around = config.model.zones.iter().filter(|zone| name::is_within(it, &zone.name));
            around.max_by_key(|zone| zone.name.len()).filter(|zone| zone.is_signed)
        };
        let zones = config
            .model
            .zones
            .iter()
            .filter(|it| it.is_signed)
            .map(|it| (it.name.clone(), it.name.clone()));
        let subzones = config
            .model
            .settings
            .subzones
            .iter()
            .filter_map(|it| Some((it.name.clone(), zone_of(&it.name)?.name.clone())));
        let (signed, mut state) = (zones.chain(subzones).collect(), self.safe.state.lock().await);
        if std::mem::replace(&mut state.signed, signed) == state.signed {
            return Ok(());
        }
        self.publish_keys(&mut state).await
    }

    /// Takes the steps of rollovers when their time comes.
    pub(crate) async fn keep_keys(self: Arc<Self>) {
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            let mut state = self.safe.state.lock().await;
            if state.next_change.is_some_and(|it| it <= unix_time()) {
                drop(self.publish_keys(&mut state).await);
            }
        }
    }

    async fn publish_keys(self: &Arc<Self>, state: &mut State) -> Result<(), Refusal> {
        let (keys, signed, now) = (Arc::clone(&state.keys), state.signed.clone(), unix_time());
        state.next_change = keys.0.values().filter_map(|it| it.next_change(now)).min();
        self.blocking(move |control| {
            let keyrings = signed.iter().filter_map(|(apex, owner)| {
                let keyring =
                    Keyring::new(apex, keys.0.get(&owner.to_string())?, apex != owner, now)?;
                Some((apex.clone(), keyring))
            });
            control.retire(control.safe.keyrings.swap(Arc::new(keyrings.collect())));
        })
        .await
    }

    pub(crate) fn unsigned_zones(&self, config: &Config) -> Vec<String> {
        let keyrings = self.safe.keyrings.load();
        let cause = match self.fleet.get() {
            Some(fleet) if fleet.lacks_secret() => {
                "the fleet's keys are sealed with another `secret`"
            }
            Some(_) => "the fleet has not given it keys yet",
            None => "its keys are damaged",
        };
        let unsigned =
            config.model.zones.iter().filter(|it| it.is_signed && !keyrings.contains_key(&it.name));
        unsigned.map(|it| format!("zone {} is NOT SIGNED: {cause}", it.name)).collect()
    }
}
