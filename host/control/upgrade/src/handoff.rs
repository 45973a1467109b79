//! What the old process passes to the new one.

use std::fs::File;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use windrose_health::InheritedObservations;
use windrose_process::InheritedState;
use windrose_supervisor::Lifecycle;

/// The label of the state directory's lock among the files.
pub(crate) const LOCK_LABEL: &str = "lock";

/// The state that the state directory does not hold. Two releases exchange this, so it may only
/// gain fields, with defaults.
#[derive(Serialize, Deserialize)]
pub(crate) struct HandoffState {
    #[serde(rename = "boot")]
    pub(crate) boot_id: u64,
    #[serde(rename = "opinions")]
    pub(crate) observations: InheritedObservations,
}

/// What a process starts with.
pub struct Inheritance {
    /// Tells this server from another of the same name in a fleet. It survives upgrades.
    pub boot_id: u64,
    pub observations: InheritedObservations,
    pub state_dir_lock: Option<File>,
    pub lifecycle: Lifecycle,
}

impl Inheritance {
    /// Unpacks what a previous process has passed on, if there is one.
    pub fn new(inherited: Option<InheritedState>) -> Result<Self> {
        let Some(inherited) = inherited else {
            return Ok(Self {
                boot_id: fastrand::u64(..),
                observations: InheritedObservations::default(),
                state_dir_lock: None,
                lifecycle: Lifecycle::default(),
            });
        };

        let HandoffState { boot_id, observations } = rmp_serde::from_slice(&inherited.state)
            .context("cannot read the running server's state; restart it instead")?;
        let lifecycle = Lifecycle::of_successor(inherited.files);
        let state_dir_lock = lifecycle.inherit(LOCK_LABEL).map(File::from);
        Ok(Self { boot_id, observations, state_dir_lock, lifecycle })
    }
}

#[cfg(test)]
mod tests {
    use windrose_health::ObservationSource;

    use super::*;

    #[test]
    fn format_1_is_read_and_written_as_it_was() {
        let bytes = include_bytes!("../../../../tests/fixtures/handoff-1.msgpack");
        let state: HandoffState = rmp_serde::from_slice(bytes).unwrap();
        assert_eq!(rmp_serde::to_vec_named(&state).unwrap(), bytes);

        let observations = state.observations.get(&"192.0.2.1".parse().unwrap(), "web");
        let found: Vec<_> =
            observations.iter().map(|found| (found.source.clone(), found.health.up)).collect();
        let expected = [
            (ObservationSource::Direct, true),
            (ObservationSource::Broker, false),
            (ObservationSource::Node("b".into()), true),
        ];
        assert_eq!((state.boot_id, &*found), (7, &expected[..]));
    }
}
