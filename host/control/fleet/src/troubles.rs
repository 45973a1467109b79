//! The degraded states of a node in a fleet. Being cut off has a metric and an alert of its own.

use windrose_api::{Trouble, TroubleKind};

use crate::fleet::Fleet;
use crate::membership::Fallback;
use crate::wire::DUPLICATE_NAME;

/// At most this many services' conflicts are listed.
const MAX_CONFLICTS: usize = 20;

impl Fleet {
    pub(crate) fn collect_troubles(&self) -> Vec<Trouble> {
        let streams = self.broker.stream_errors().into_iter();
        let mut troubles = Vec::from_iter(streams.map(|line| TroubleKind::Broker.because(line)));

        if let Some(error) = self.following_error() {
            let message = format!("this node does not follow the fleet: {error}");
            troubles.push(TroubleKind::Fleet.because(message));
        }

        let mut conflicts = Vec::new();
        for stored in self.ledger.entries().policies.values() {
            conflicts.extend(stored.value.conflict.clone());
        }
        conflicts.sort();
        conflicts.truncate(MAX_CONFLICTS);
        conflicts.extend(self.membership.lock().pushes.conflict.clone());
        for conflict in conflicts {
            troubles.push(TroubleKind::Conflict.because(conflict.replace(char::is_control, " ")));
        }
        troubles
    }

    /// Says why this node does not have what the fleet has, if it has tried.
    pub(crate) fn following_error(&self) -> Option<String> {
        if self.peers.roster().is_own_name_duplicated() {
            return Some(DUPLICATE_NAME.into());
        }

        let error = self.ledger.first_error();
        let served = match &self.membership.lock().fallback {
            None => return error,
            Some(Fallback::EarlierPush(version)) => format!("push {}", version.number),
            Some(Fallback::NoZones) => "no zones".into(),
        };
        let cause = error.map(|error| format!(" ({error})")).unwrap_or_default();
        Some(format!(
            "its pushed files cannot be used{cause}, so it serves {served} and is not ready; \
             `windrose reload --local` serves its own files"
        ))
    }
}
