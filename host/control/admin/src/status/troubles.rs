//! Collects the problems that concern the whole server.

use windrose_model::Model;
use windrose_probe::Lateness;

use crate::handles::AdminHandles;

/// Returns a line for each problem. The caller passes in the `upstream_errors`, because they have
/// to be awaited.
pub(crate) fn collect(
    handles: &AdminHandles,
    model: &Model,
    upstream_errors: Vec<String>,
) -> Vec<String> {
    let mut troubles = handles.supervisor.errors();
    troubles.extend(late_checks(handles.health.lateness()));
    troubles.extend(handles.keys.unsigned_zones(model));
    troubles.extend(handles.secondaries.errors(model));
    troubles.extend(handles.recorder.error());
    troubles.extend(handles.events.loggers().errors());
    troubles.extend(upstream_errors);
    troubles
}

fn late_checks(lateness: Lateness) -> Option<String> {
    let seconds = lateness.recent_max.as_secs_f64().ceil();
    lateness.is_late().then(|| {
        format!(
            "checks run up to {seconds} s late, because there are more than this machine can run"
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
