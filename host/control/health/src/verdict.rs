//! Combines the observers' votes into one verdict.

use std::cmp::Reverse;
use std::collections::HashMap;

use windrose_model::Protocol;
use windrose_probe::{Health, NOT_RUN};

use crate::{CheckSpec, Observation};

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Verdict {
    pub(crate) is_up: bool,
    /// Whether the latest attempts disagree with `is_up`.
    pub(crate) is_changing: bool,
    /// Whether it is down only because reports are missing, and not by the last one that came.
    pub(crate) is_unknown: bool,
    /// Whether nothing is known, because no attempt has ended with a result yet.
    pub(crate) is_unmeasured: bool,
    /// Whether an observer's first result may still come. The verdict is then a guess.
    pub(crate) is_awaited: bool,
    /// The response time, or the value that the check reads.
    pub(crate) value: Option<f64>,
    pub(crate) error: Option<String>,
}

impl Verdict {
    /// A silent observer has no vote, so one dead site does not take the others' endpoints down.
    /// When all are silent, the endpoint is down.
    pub(crate) fn of(spec: &CheckSpec, observations: &[Observation]) -> Self {
        let mut fresh: Vec<_> = observations.iter().filter(|found| !found.is_stale).collect();
        // An agent counts once, however many nodes pass its result on.
        fresh.sort_by_key(|found| (found.agent, Reverse(found.measured_at)));
        fresh.dedup_by(|a, b| a.agent.is_some() && a.agent == b.agent);
        if fresh.is_empty() {
            return Self::without_votes(spec, observations);
        }

        let votes = Votes::new(&fresh, spec.quorum);
        let is_up = votes.is_up(|health| health.up);
        let passed_last_attempt = votes.is_up(|health| health.up != (health.streak > 0));
        let error = fresh.iter().find_map(|observation| {
            let error = observation.health.error.as_ref()?;
            Some(match observation.observer_name() {
                Some(observer) => format!("from {observer}: {error}"),
                None => error.clone(),
            })
        });

        fresh.retain(|observation| observation.health.up == is_up);
        let value = agreed_value(spec, fresh);
        Self { is_up, is_changing: is_up != passed_last_attempt, value, error, ..Self::default() }
    }

    /// Returns the verdict of a check that has no result yet, with the `cause` if it cannot be run.
    pub(crate) fn unmeasured(cause: Option<&str>) -> Self {
        let error = cause.map_or("not checked yet".into(), |cause| format!("{NOT_RUN}{cause}"));
        Self { is_unknown: true, is_unmeasured: true, error: Some(error), ..Self::default() }
    }

    pub(crate) fn is_down(&self) -> bool {
        !self.is_up && !self.is_unmeasured
    }

    /// Returns all that must be published at once when it changes.
    pub(crate) fn flags(&self) -> [bool; 5] {
        [self.is_up, self.is_changing, self.is_unknown, self.is_unmeasured, self.is_awaited]
    }

    fn without_votes(spec: &CheckSpec, stale: &[Observation]) -> Self {
        let last = stale.iter().max_by_key(|observation| observation.measured_at);
        let who = if spec.observers.agents.is_empty() { "node" } else { "agent" };
        let when = if last.is_some() { "for three intervals" } else { "yet" };
        Self {
            is_unknown: last.is_none_or(|observation| observation.health.up),
            error: Some(format!("no {who} has reported {when}")),
            ..Self::default()
        }
    }
}

/// The observers by site. A site's agents share one vote, because they share its view of the
/// network, and so do its nodes.
struct Votes<'a> {
    sites: Vec<Vec<&'a Health>>,
    /// How many sites must find the endpoint down.
    quorum: usize,
}

impl<'a> Votes<'a> {
    fn new(observations: &[&'a Observation], quorum: Option<u32>) -> Self {
        let mut sites = HashMap::<_, Vec<_>>::new();
        for Observation { agent, site, source, health, .. } in observations {
            let source_without_site = site.is_none().then_some(source);
            sites.entry((agent.is_some(), site, source_without_site)).or_default().push(health);
        }

        let majority = sites.len() / 2 + 1;
        let quorum = quorum.map_or(majority, |quorum| sites.len().min(quorum as usize));
        Self { sites: sites.into_values().collect(), quorum }
    }

    fn is_up(&self, says_up: fn(&Health) -> bool) -> bool {
        let says_down = |site: &&Vec<&Health>| {
            2 * site.iter().filter(|health| !says_up(health)).count() > site.len()
        };
        self.sites.iter().filter(says_down).count() < self.quorum
    }
}

/// Returns the value that stands for the observers that agree with the verdict.
fn agreed_value(spec: &CheckSpec, mut agreeing: Vec<&Observation>) -> Option<f64> {
    // A backup probe measures from another place, so it counts only when it is alone.
    if agreeing.iter().any(|observation| !observation.is_backup()) {
        agreeing.retain(|observation| !observation.is_backup());
    }
    let mut values: Vec<_> = agreeing.iter().filter_map(|found| found.health.value).collect();
    values.sort_by(f64::total_cmp);

    // Loss that only some observers see is on their own links. Otherwise the median counts.
    let is_loss = spec.target.method.protocol == Protocol::Loss;
    let rank = if is_loss { 0 } else { values.len().saturating_sub(1) / 2 };
    values.get(rank).copied()
}

#[cfg(test)]
mod tests {
    use windrose_model::{Observers, PublicKey};

    use super::*;
    use crate::ObservationSource;
    use crate::testing::{health, spec};

    /// Each letter is an agent that says Up or Down, in lower case if it is stale. The fourth and
    /// later ones are at one site. Their values are 1, 10, 100 and so on.
    fn verdict(votes: &str, quorum: Option<u32>) -> Verdict {
        let observation = |(index, vote): (usize, char)| {
            let health = health(vote.eq_ignore_ascii_case(&'u'), 10f64.powi(index as i32));
            let site = Some(index.min(3).to_string().into());
            Observation {
                agent: Some(PublicKey([index as u8; 32])),
                is_stale: vote.is_lowercase(),
                ..Observation::new(ObservationSource::Direct, site, health)
            }
        };
        let observations: Vec<_> = votes.chars().enumerate().map(observation).collect();
        Verdict::of(&CheckSpec { quorum, ..spec(Observers::default()) }, &observations)
    }

    #[test]
    fn most_fresh_observers_must_find_an_endpoint_down() {
        let cases = ["UUD", "UDD", "UD", "Udd", "Duu", "uu"];
        let expected = [true, false, true, true, false, false];
        assert_eq!(cases.map(|votes| verdict(votes, None).is_up), expected);
    }

    #[test]
    fn a_quorum_is_capped_at_the_fresh_observers() {
        let cases = [("UUD", 1), ("UDD", 3), ("uDD", 3)];
        assert_eq!(
            cases.map(|(votes, quorum)| verdict(votes, Some(quorum)).is_up),
            [false, true, false]
        );
    }

    #[test]
    fn a_site_has_one_vote() {
        assert_eq!(["UUDDDD", "UDDDDU"].map(|votes| verdict(votes, None).is_up), [true, false]);
    }

    #[test]
    fn silence_after_a_failure_is_not_unknown() {
        let cases = ["", "u", "d", "D"];
        assert_eq!(cases.map(|votes| verdict(votes, None).is_unknown), [true, true, false, false]);
    }

    #[test]
    fn the_value_is_the_median_of_those_that_agree() {
        assert_eq!(
            ["UUU", "uDUU"].map(|votes| verdict(votes, None).value),
            [Some(10.0), Some(100.0)]
        );
    }
}
