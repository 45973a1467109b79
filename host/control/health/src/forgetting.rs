//! Removes what a node that an operator has had forgotten last reported.

use std::collections::HashSet;

use crate::{CheckState, ObservationSource};

impl CheckState {
    /// Removes the stale observations of these nodes. One that still counts must expire first, so
    /// that a backup probe has its turn.
    pub fn forget_nodes(&self, names: &HashSet<String>) {
        self.state.lock().observations.retain(|observation| match &observation.source {
            ObservationSource::Node(name) => !(observation.is_stale && names.contains(&**name)),
            _ => true,
        });
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use windrose_model::Observers;

    use super::*;
    use crate::Observation;
    use crate::testing::{health, spec};

    #[test]
    fn only_the_stale_observations_of_forgotten_nodes_are_removed() {
        let spec = spec(Observers { nodes: true, ..Observers::default() });
        let observations = [("a", true), ("b", true), ("c", false)].map(|(name, is_stale)| {
            let source = ObservationSource::Node(name.into());
            Observation { is_stale, ..Observation::new(source, None, health(true, 1.0)) }
        });
        let check = CheckState::new(spec, "web".into(), observations.into(), Arc::default());

        check.forget_nodes(&["b".into(), "c".into()].into());
        let left = check.observations();
        assert_eq!(Vec::from_iter(left.iter().filter_map(Observation::observer_name)), ["a", "c"]);
    }
}
