//! Which version of a rule runs, which is on trial, and which came before. It outlives reloads
//! and restarts.

use std::collections::{BTreeMap, HashSet};
use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};
use windrose_model::SteeringRule;
use windrose_policy::{Digest, Role};
use windrose_steer::Terms;

use crate::api::Action;
use crate::stored::Stored;

/// How many steps back `rollback` can go, and how many entries the history keeps.
const KEPT: usize = 20;
/// An operator who asks for a rollback this soon after the server's own most likely means that one.
const JUST_NOW_MS: u64 = 300_000;
/// Who a change is by when no operator has made it.
pub(crate) const BY_FILE: &str = "(the file)";
pub(crate) const BY_SERVER: &str = "(the server)";
pub(crate) const BY_FLEET: &str = "(the fleet)";

/// A rule, with the very module that it names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Version {
    pub(crate) rule: SteeringRule,
    /// None for a constant, and for a bundled policy, which follows the release.
    pub(crate) module: Option<Digest>,
}

impl Version {
    /// A module counts by its content, not by its name.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        match (&self.rule, &other.rule) {
            (SteeringRule::Policy(a), SteeringRule::Policy(b)) if self.module.is_some() => {
                self.module == other.module
                    && (&a.parameters, a.min, a.max) == (&b.parameters, b.min, b.max)
            }
            _ => self == other,
        }
    }
}

impl std::fmt::Display for Version {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.rule.fmt(f)?;
        self.module.map_or(Ok(()), |digest| write!(f, " ({digest:.12})"))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Candidate {
    pub(crate) version: Version,
    pub(crate) terms: Terms,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub(crate) unix_ms: u64,
    pub(crate) by: String,
    pub(crate) action: Action,
    pub(crate) version: Version,
    pub(crate) note: Option<String>,
}

/// One role of one service.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Rollout {
    /// What the file had when it was last read. Once it has something else, the file wins.
    file: Version,
    loaded: Option<Version>,
    /// The loaded version failed when the files were last read, so the file's runs until the next
    /// time.
    #[serde(skip)]
    unfit: bool,
    pub(crate) candidate: Option<Candidate>,
    /// Versions that were live, each with when it was replaced; the latest last.
    earlier: Vec<(Version, u64)>,
    pub(crate) history: Vec<Entry>,
}

impl Rollout {
    pub(crate) fn new(file: Version) -> Self {
        let (earlier, history) = Default::default();
        Self { file, loaded: None, unfit: false, candidate: None, earlier, history }
    }

    /// The version that runs in place of the file's.
    pub(crate) fn loaded(&self) -> Option<&Version> {
        self.loaded.as_ref().filter(|_| !self.unfit)
    }

    pub(crate) fn live(&self) -> &Version {
        self.loaded().unwrap_or(&self.file)
    }

    /// When the version that `rollback` would return to was replaced.
    pub(crate) fn last_replaced(&self) -> Option<u64> {
        self.earlier.last().map(|&(_, unix_ms)| unix_ms)
    }

    /// Returns the candidate whose trial this has ended.
    pub(crate) fn load(&mut self, version: Version, by: &str) -> Option<Version> {
        let ended = self.end_trial(by, Some("another version was loaded".into()));
        self.replace(version, Action::Load, by);
        ended
    }

    pub(crate) fn begin_trial(&mut self, candidate: Candidate, by: &str) {
        let note = Some(candidate.terms.mode.to_string());
        self.record(Action::Trial, candidate.version.clone(), by, note);
        self.candidate = Some(candidate);
    }

    /// Returns the candidate, if there was one.
    pub(crate) fn end_trial(&mut self, by: &str, reason: Option<String>) -> Option<Version> {
        let version = self.candidate.take()?.version;
        self.record(Action::EndTrial, version.clone(), by, reason);
        Some(version)
    }

    /// Whether the last change was the server's ending a trial, a moment ago.
    pub(crate) fn has_just_failed(&self) -> bool {
        let is_recent = |it: &Entry| unix_ms().abs_diff(it.unix_ms) < JUST_NOW_MS;
        self.history.last().is_some_and(|it| it.by == BY_SERVER && is_recent(it))
    }

    /// Returns the candidate that has just failed, if one has.
    pub(crate) fn acknowledge_failure(&mut self, by: &str) -> Option<Version> {
        let version = self.history.last().filter(|_| self.has_just_failed())?.version.clone();
        self.record(Action::EndTrial, version.clone(), by, Some("it had ended already".into()));
        Some(version)
    }

    /// None if there is no candidate.
    pub(crate) fn promote(&mut self, by: &str) -> Option<()> {
        self.candidate.take().map(|it| self.replace(it.version, Action::Promote, by))
    }

    /// None if there is no earlier version. Each call goes one step further back.
    pub(crate) fn step_back(&mut self, by: &str) -> Option<()> {
        self.earlier.pop().map(|(version, _)| self.make_live(version, Action::Rollback, by))
    }

    /// Drops the version that [`Self::step_back`] would return to.
    pub(crate) fn forget_last(&mut self) {
        self.earlier.pop();
    }

    /// Takes in what the file has now. If that has been edited, it returns what had to give way.
    pub(crate) fn read_file(&mut self, file: &Version) -> Vec<String> {
        self.unfit = false;
        if self.file.is_same(file) {
            self.file = file.clone();
            return Vec::new();
        }
        let ended = self.end_trial(BY_FILE, Some("the file was edited".into()));
        let loaded = self.loaded.as_ref().filter(|it| !it.is_same(file));
        let displaced = loaded.map(|it| format!("in place of the loaded {}", it.rule));
        let ended = ended.map(|it| format!("which ends the trial of {}", it.rule));
        self.replace(file.clone(), Action::Load, BY_FILE);
        (self.file, self.loaded) = (file.clone(), None);
        displaced.into_iter().chain(ended).collect()
    }

    /// For one that has come from another node. That node's file is no edit of ours.
    pub(crate) fn rebase(&mut self, file: &Version) {
        self.loaded.take_if(|it| it.is_same(file));
        self.file = file.clone();
    }

    /// The modules that run in place of the file's, or beside it.
    pub(crate) fn needs(&self) -> impl Iterator<Item = Digest> {
        self.loaded
            .iter()
            .chain(self.candidate.iter().map(|it| &it.version))
            .filter_map(|it| it.module)
    }

    pub(crate) fn is_unfit(&self) -> bool {
        self.unfit
    }

    /// All that it names.
    pub(crate) fn modules(&self) -> impl Iterator<Item = Digest> {
        self.versions().filter_map(|it| it.module)
    }

    /// Returns whether a loaded version was in force.
    pub(crate) fn mark_unfit(&mut self) -> bool {
        self.loaded.is_some() && !std::mem::replace(&mut self.unfit, true)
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
        (self.loaded, self.unfit) = (Some(version).filter(|it| !it.is_same(&self.file)), false);
    }

    fn record(&mut self, action: Action, version: Version, by: &str, note: Option<String>) {
        let entry = Entry { unix_ms: unix_ms(), by: by.into(), action, version, note };
        push_bounded(&mut self.history, entry);
    }

    fn versions(&self) -> impl Iterator<Item = &Version> {
        let present = [&self.file].into_iter().chain(&self.loaded);
        (present.chain(self.candidate.iter().map(|it| &it.version)))
            .chain(self.earlier.iter().map(|(version, _)| version))
            .chain(self.history.iter().map(|entry| &entry.version))
    }
}

fn push_bounded<T>(list: &mut Vec<T>, item: T) {
    list.drain(..list.len().saturating_sub(KEPT - 1));
    list.push(item);
}

pub(crate) fn unix_ms() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

/// By service. A role that has never changed has none. Like a drain, one whose service has left
/// the file stays.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Rollouts(pub(crate) BTreeMap<String, Roles>);

pub(crate) type Roles = BTreeMap<Role, Rollout>;

impl Stored for Rollouts {
    const FILE: &str = "policies.msgpack";
    const HOLDS: &str = "loaded policies and trials";
    const VERSION: u32 = 1;
}

impl Rollouts {
    pub(crate) fn get(&self, service: &str, role: Role) -> Option<&Rollout> {
        self.0.get(service)?.get(&role)
    }

    pub(crate) fn get_mut(&mut self, service: &str, role: Role) -> Option<&mut Rollout> {
        self.0.get_mut(service)?.get_mut(&role)
    }

    /// `file` is what has run so far, in case there is none yet.
    pub(crate) fn open(&mut self, service: &str, role: Role, file: Version) -> &mut Rollout {
        self.0.entry(service.into()).or_default().entry(role).or_insert(Rollout::new(file))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, Role, &Rollout)> {
        let roles = self.0.iter().map(|(service, roles)| (service.as_str(), roles));
        roles.flat_map(|(service, roles)| roles.iter().map(move |(&role, it)| (service, role, it)))
    }

    /// The modules that must stay in the state folder.
    pub(crate) fn modules(&self) -> HashSet<Digest> {
        self.iter().flat_map(|(.., it)| it.modules()).collect()
    }
}
