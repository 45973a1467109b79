//! Which version of a steering rule is live, which is on trial, and which came before.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use windrose_model::SteeringRule;
use windrose_policy::Digest;
use windrose_steer::TrialOptions;

use crate::author;
use crate::clock::unix_ms;

/// How many steps `rollback` can go back, and how many entries the history keeps.
const MAX_HISTORY: usize = 20;
/// An operator who asks for a rollback this soon after an automatic one most likely means that one.
const RECENT_FAILURE_MS: u64 = 300_000;

/// A steering rule, with the exact module that it names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Version {
    pub rule: SteeringRule,
    /// None for a constant, and for a bundled policy, which follows the release.
    pub module: Option<Digest>,
}

impl Version {
    /// Returns whether both run the same thing. A module counts by its content, not by its name.
    pub fn is_same(&self, other: &Self) -> bool {
        match (&self.rule, &other.rule) {
            (SteeringRule::Policy(a), SteeringRule::Policy(b)) if self.module.is_some() => {
                self.module == other.module
                    && (&a.parameters, a.min, a.max) == (&b.parameters, b.min, b.max)
            }
            _ => self == other,
        }
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.rule.fmt(f)?;
        self.module.map_or(Ok(()), |digest| write!(f, " ({digest:.12})"))
    }
}

/// A version on trial.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Candidate {
    pub version: Version,
    pub terms: TrialOptions,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    Load,
    Trial,
    Promote,
    EndTrial,
    /// The entry names the version that was returned to.
    Rollback,
}

/// One step in the history of a rollout.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RolloutEntry {
    pub unix_ms: u64,
    pub by: String,
    pub action: Action,
    pub version: Version,
    pub note: Option<String>,
}

/// The versions of one role of one service.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rollout {
    /// What the configuration had when it was last read. Once it has something else, that wins.
    #[serde(rename = "file")]
    configured: Version,
    loaded: Option<Version>,
    /// Whether the loaded version was rejected at the last reload. The configured one then runs
    /// until the next.
    #[serde(skip)]
    is_suspended: bool,
    pub candidate: Option<Candidate>,
    /// The versions that were live, oldest first, each with the time at which it was replaced.
    earlier: Vec<(Version, u64)>,
    pub history: Vec<RolloutEntry>,
}

impl Rollout {
    pub fn new(configured: Version) -> Self {
        Self {
            configured,
            loaded: None,
            is_suspended: false,
            candidate: None,
            earlier: Vec::new(),
            history: Vec::new(),
        }
    }

    /// Returns the version that runs in place of the configured one.
    pub fn loaded(&self) -> Option<&Version> {
        self.loaded.as_ref().filter(|_| !self.is_suspended)
    }

    pub fn live(&self) -> &Version {
        self.loaded().unwrap_or(&self.configured)
    }

    /// Returns when the version that `rollback` would return to was replaced.
    pub fn last_replaced(&self) -> Option<u64> {
        self.earlier.last().map(|&(_, unix_ms)| unix_ms)
    }

    /// Makes a version live, and returns the candidate whose trial that ends.
    pub fn load(&mut self, version: Version, by: &str) -> Option<Version> {
        let ended = self.end_trial(by, Some("another version was loaded".into()));
        self.replace(version, Action::Load, by);
        ended
    }

    pub fn begin_trial(&mut self, candidate: Candidate, by: &str) {
        let note = Some(candidate.terms.mode.to_string());
        self.record(Action::Trial, candidate.version.clone(), by, note);
        self.candidate = Some(candidate);
    }

    /// Ends the trial, if there is one, and returns its candidate.
    pub fn end_trial(&mut self, by: &str, reason: Option<String>) -> Option<Version> {
        let version = self.candidate.take()?.version;
        self.record(Action::EndTrial, version.clone(), by, reason);
        Some(version)
    }

    /// Returns whether the last change was that the server ended a trial, a moment ago.
    pub fn has_just_failed(&self) -> bool {
        self.history.last().is_some_and(|entry| {
            entry.by == author::SERVER && unix_ms().abs_diff(entry.unix_ms) < RECENT_FAILURE_MS
        })
    }

    /// Records that an operator has seen a trial that has just failed, and returns its candidate.
    pub fn acknowledge_failure(&mut self, by: &str) -> Option<Version> {
        let version = self.history.last().filter(|_| self.has_just_failed())?.version.clone();
        self.record(Action::EndTrial, version.clone(), by, Some("it had ended already".into()));
        Some(version)
    }

    /// Makes the candidate live, and returns whether there was one.
    pub fn promote(&mut self, by: &str) -> bool {
        let Some(candidate) = self.candidate.take() else { return false };
        self.replace(candidate.version, Action::Promote, by);
        true
    }

    /// Goes one version further back, and returns whether there was one.
    pub fn step_back(&mut self, by: &str) -> bool {
        let Some((version, _)) = self.earlier.pop() else { return false };
        self.make_live(version, Action::Rollback, by);
        true
    }

    /// Forgets the version that [`Self::step_back`] would return to.
    pub fn forget_previous(&mut self) {
        self.earlier.pop();
    }

    /// Takes what the configuration has now. If that was edited, it returns a clause for each
    /// thing that has to give way.
    pub fn set_configured(&mut self, configured: &Version) -> Vec<String> {
        self.is_suspended = false;
        if self.configured.is_same(configured) {
            self.configured = configured.clone();
            return Vec::new();
        }

        let mut effects = Vec::new();
        if let Some(loaded) = self.loaded.as_ref().filter(|loaded| !loaded.is_same(configured)) {
            effects.push(format!("in place of the loaded {}", loaded.rule));
        }
        if let Some(candidate) = self.end_trial(author::FILE, Some("the file was edited".into())) {
            effects.push(format!("which ends the trial of {}", candidate.rule));
        }

        self.replace(configured.clone(), Action::Load, author::FILE);
        self.configured = configured.clone();
        self.loaded = None;
        effects
    }

    /// Adapts a rollout from another node to this node's configuration, which is not an edit.
    pub fn rebase(&mut self, configured: &Version) {
        self.loaded.take_if(|loaded| loaded.is_same(configured));
        self.configured = configured.clone();
    }

    /// Takes the loaded version out of service until the next reload, and returns whether it was
    /// in service.
    pub fn suspend(&mut self) -> bool {
        self.loaded.is_some() && !std::mem::replace(&mut self.is_suspended, true)
    }

    pub fn is_suspended(&self) -> bool {
        self.is_suspended
    }

    /// Returns the modules that run in place of the configured one, or beside it.
    pub fn running_modules(&self) -> impl Iterator<Item = Digest> {
        let candidate = self.candidate.iter().map(|candidate| &candidate.version);
        self.loaded.iter().chain(candidate).filter_map(|version| version.module)
    }

    /// Returns every module that it names.
    pub fn modules(&self) -> impl Iterator<Item = Digest> {
        let earlier = self.earlier.iter().map(|(version, _)| version);
        let past = earlier.chain(self.history.iter().map(|entry| &entry.version));
        let others = past.chain([&self.configured]).filter_map(|version| version.module);
        self.running_modules().chain(others)
    }

    fn replace(&mut self, version: Version, action: Action, by: &str) {
        if !self.live().is_same(&version) {
            let replaced = (self.live().clone(), unix_ms());
            push_bounded(&mut self.earlier, replaced);
        }
        self.make_live(version, action, by);
    }

    fn make_live(&mut self, version: Version, action: Action, by: &str) {
        self.record(action, version.clone(), by, None);
        self.loaded = Some(version).filter(|version| !version.is_same(&self.configured));
        self.is_suspended = false;
    }

    fn record(&mut self, action: Action, version: Version, by: &str, note: Option<String>) {
        let entry = RolloutEntry { unix_ms: unix_ms(), by: by.into(), action, version, note };
        push_bounded(&mut self.history, entry);
    }
}

fn push_bounded<T>(list: &mut Vec<T>, item: T) {
    list.drain(..list.len().saturating_sub(MAX_HISTORY - 1));
    list.push(item);
}

#[cfg(test)]
mod tests {
    use windrose_steer::TrialMode;

    use super::*;

    fn ttl(seconds: u32) -> Version {
        Version { rule: SteeringRule::Constant(seconds), module: None }
    }

    #[test]
    fn each_rollback_goes_one_version_further_back() {
        let mut rollout = Rollout::new(ttl(1));
        rollout.load(ttl(2), "ann");
        rollout.load(ttl(3), "ann");

        assert!(rollout.step_back("ann"));
        assert_eq!(rollout.live(), &ttl(2));
        assert!(rollout.step_back("ann"));
        assert_eq!((rollout.live(), rollout.loaded()), (&ttl(1), None));
        assert!(!rollout.step_back("ann"));
    }

    #[test]
    fn only_an_edit_of_the_configuration_displaces_what_was_loaded() {
        let mut rollout = Rollout::new(ttl(1));
        rollout.load(ttl(2), "ann");
        let terms = TrialOptions { mode: TrialMode::Shadow, max_faults: 3 };
        rollout.begin_trial(Candidate { version: ttl(3), terms }, "ann");

        assert!(rollout.set_configured(&ttl(1)).is_empty());
        assert_eq!(rollout.live(), &ttl(2));

        assert_eq!(rollout.set_configured(&ttl(4)).len(), 2);
        assert_eq!((rollout.live(), &rollout.candidate), (&ttl(4), &None));
    }

    #[test]
    fn the_history_is_bounded() {
        let mut rollout = Rollout::new(ttl(0));
        for seconds in 1..100 {
            rollout.load(ttl(seconds), "ann");
        }
        assert_eq!((rollout.history.len(), rollout.earlier.len()), (MAX_HISTORY, MAX_HISTORY));
    }
}
