//! Collects the problems that concern the whole server.

use windrose_api::{Trouble, TroubleKind};
use windrose_probe::Lateness;
use windrose_publisher::Deployment;

use crate::handles::AdminHandles;

/// Returns every way in which the server is degraded. The caller passes in the `upstream_errors`,
/// because they have to be awaited.
pub(crate) fn collect(
    handles: &AdminHandles,
    deployment: &Deployment,
    upstream_errors: Vec<String>,
) -> Vec<Trouble> {
    let model = &deployment.model;
    let mut troubles = Vec::new();
    troubles.extend(of_kind(TroubleKind::Task, handles.supervisor.errors()));
    troubles.extend(of_kind(TroubleKind::LateChecks, late_checks(handles.health.lateness())));
    troubles.extend(of_kind(TroubleKind::ChecksNotRun, handles.health.checks_not_run()));
    troubles.extend(of_kind(TroubleKind::Disk, handles.state_dir.faults()));
    troubles.extend(of_kind(TroubleKind::Clock, handles.recorder.clock_jump()));
    troubles.extend(of_kind(TroubleKind::Policy, handles.rollouts.errors()));
    troubles.extend(of_kind(TroubleKind::UnsignedZone, handles.keys.unsigned_zones(model)));
    troubles.extend(of_kind(TroubleKind::Transfer, handles.secondaries.errors(model)));
    troubles.extend(of_kind(TroubleKind::UnsavedZone, handles.secondaries.unsaved_copies(model)));
    if let Some(zones) = handles.changes.zones() {
        let presigned = zones.presigned_zones(model, &handles.keys.keyrings().load());
        troubles.extend(of_kind(TroubleKind::PresignedZone, presigned));
    }
    troubles.extend(of_kind(TroubleKind::History, handles.recorder.error()));
    troubles.extend(of_kind(TroubleKind::Log, handles.events.loggers().errors()));
    troubles.extend(of_kind(TroubleKind::Upstream, upstream_errors));
    troubles.extend(handles.replication.troubles());
    troubles.extend(of_kind(TroubleKind::KeyRollover, handles.keys.stalled_rollovers()));
    troubles
}

/// Returns the lines that `status` and the dashboard show.
pub(crate) fn messages(troubles: Vec<Trouble>) -> Vec<String> {
    troubles.into_iter().map(|trouble| trouble.message).collect()
}

fn of_kind(
    kind: TroubleKind,
    messages: impl IntoIterator<Item = String>,
) -> impl Iterator<Item = Trouble> {
    messages.into_iter().map(move |message| kind.because(message))
}

fn late_checks(lateness: Lateness) -> Option<String> {
    let seconds = lateness.recent_max.as_secs_f64().ceil();
    lateness.is_late().then(|| {
        format!(
            "checks run up to {seconds} s late, because there are more than this machine can run, or the process was paused"
        )
    })
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn only_recent_lateness_is_a_trouble() {
        let line =
            |ms| late_checks(Lateness { late_attempts: 9, recent_max: Duration::from_millis(ms) });
        assert_eq!(line(10), None);
        assert!(line(2300).unwrap().starts_with("checks run up to 3 s late"));
    }
}
