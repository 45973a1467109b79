//! The handle of the rollouts subsystem, and how rollouts are stored and put in force.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use anyhow::Result;
use arc_swap::ArcSwap;
use parking_lot::Mutex;
use windrose_config::Config;
use windrose_events::{AuditEntry, EventLog, event};
use windrose_history::{Event, EventKind};
use windrose_model::Model;
use windrose_policy::{Digest, Role};
use windrose_publisher::{Publisher, ServiceRuntime};
use windrose_replication::Replication;
use windrose_state::{Action, ChangeLock, RolloutEntry, Rollouts, StateDir, Transaction, author};
use windrose_steer::Policies;

use crate::binder::{Binder, Occasion};
use crate::stand_ins::Waiting;
use crate::{Compilation, Compilations, ModuleCache, Reconciler, StagedRollouts};

/// Owns the rollouts, on disk and in force. They change only under the change lock.
pub struct RolloutManager {
    pub(crate) modules: Arc<ModuleCache>,
    pub(crate) state_dir: Arc<StateDir>,
    pub(crate) publisher: Arc<Publisher>,
    pub(crate) replication: Arc<dyn Replication>,
    pub(crate) change_lock: ChangeLock,
    pub(crate) automatic_rollbacks: AtomicU64,
    /// The services that have stand-ins, by name.
    pub(crate) waiting: Mutex<BTreeMap<String, Waiting>>,
    /// The modules that the configuration names. They stay compiled where a loaded policy runs in
    /// their place, so that the room which the next start needs for them stays taken.
    configured: Mutex<HashMap<Digest, Arc<Compilation>>>,
    events: Arc<EventLog>,
    rollouts: ArcSwap<Rollouts>,
}

/// Whether a request to this server has already put a change in the audit log.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Origin {
    Local,
    Replicated,
}

impl RolloutManager {
    /// Reads the stored rollouts.
    pub fn open(
        modules: &Arc<ModuleCache>,
        state_dir: &Arc<StateDir>,
        publisher: &Arc<Publisher>,
        events: &Arc<EventLog>,
        replication: &Arc<dyn Replication>,
        change_lock: &ChangeLock,
    ) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            modules: Arc::clone(modules),
            state_dir: Arc::clone(state_dir),
            publisher: Arc::clone(publisher),
            replication: Arc::clone(replication),
            change_lock: change_lock.clone(),
            automatic_rollbacks: AtomicU64::new(0),
            waiting: Mutex::default(),
            configured: Mutex::default(),
            events: Arc::clone(events),
            rollouts: ArcSwap::from_pointee(state_dir.read()?),
        }))
    }

    /// Returns the rollouts in force. The `Arc` is another one after each change.
    pub fn rollouts(&self) -> Arc<Rollouts> {
        self.rollouts.load_full()
    }

    /// Begins to bind the policies of a change of the model.
    pub fn reconciler<'a>(&'a self, source: &'a Config, rereads_files: bool) -> Reconciler<'a> {
        let is_first = self.publisher.deployment().is_err();
        let occasion = if is_first { self.modules.first_occasion } else { Occasion::Change };
        let binder = Binder::new(&self.modules, Some(&self.state_dir), occasion);
        Reconciler::new(binder, self.rollouts(), source, rereads_files)
    }

    /// Begins to compile the files that a model names. A change should wait for the result without
    /// the change lock, or its services get stand-ins. It blocks while it reads the files.
    pub fn compile_configured(&self, model: &Model, source: &Config) -> Compilations {
        let mut binder = Binder::new(&self.modules, None, Occasion::Change);
        for service in model.services.iter() {
            for role in Role::ALL {
                // A file that cannot be read is reported when the policies are bound.
                let _ = binder.configured_version(service, role, source);
            }
        }

        // A module that has been compiling since the start need not hold up a reload.
        let awaited = self.awaited_modules();
        let mut compilations = binder.compilations();
        compilations.0.retain(|compilation| !awaited.contains(&compilation.digest));
        compilations
    }

    /// Adds the files of staged rollouts to a transaction, if they can be written. The next start
    /// would come to the same rollouts, so a full disk need not stop the change.
    pub fn stage_files(&self, staged: &StagedRollouts, transaction: &mut Transaction) {
        let before = self.rollouts();
        if Arc::ptr_eq(&before, &staged.rollouts) {
            return;
        }
        match self.transaction(&staged.rollouts, &before) {
            Ok(files) => transaction.append(files),
            Err(error) => tracing::warn!(error = format!("{error:#}"), "cannot store the rollouts"),
        }
    }

    /// Makes staged rollouts the ones in force.
    pub fn commit(&self, staged: StagedRollouts) {
        let mut configured = self.configured.lock();
        if staged.has_all_services {
            configured.clear();
        }
        configured.extend(staged.configured.0.into_iter().map(|known| (known.digest, known)));
        drop(configured);

        for (service, stand_ins) in &staged.stand_ins {
            self.track(service, stand_ins);
        }
        self.replace(staged.rollouts, Origin::Local);
    }

    /// Writes `rollouts` and the modules that they name, and removes those that only `before`
    /// names. It blocks.
    pub fn store(&self, rollouts: &Rollouts, before: &Rollouts) -> Result<()> {
        self.state_dir.commit(self.transaction(rollouts, before)?)
    }

    /// Has a service run other policies. The rollouts stay as they are.
    pub fn run_policies(&self, service: &ServiceRuntime, policies: Policies) {
        self.modules.keep_replaced(&service.served.policies(), &policies);
        self.track(&service.name, &policies.stand_ins);
        service.publish_policies(policies);
    }

    /// Lets the policies of a service that is being replaced pass their state on.
    pub fn hand_over(&self, old: &ServiceRuntime, new: &ServiceRuntime) {
        self.modules.keep_replaced(&old.served.policies(), &new.served.policies());
    }

    pub(crate) fn replace(&self, after: Arc<Rollouts>, origin: Origin) {
        let before = self.rollouts.swap(Arc::clone(&after));
        if Arc::ptr_eq(&before, &after) {
            return;
        }

        for (service, role, rollout) in after.iter() {
            let known = before.get(service, role).map_or(&[][..], |known| &known.history);
            for entry in rollout.history.iter().filter(|entry| !known.contains(entry)) {
                self.report(service, role, entry, origin);
            }
        }
    }

    fn transaction(&self, rollouts: &Rollouts, before: &Rollouts) -> Result<Transaction> {
        let mut transaction = Transaction::default();
        let needed = rollouts.modules();
        for &digest in needed.iter().filter(|&&digest| !self.state_dir.has_module(digest)) {
            if let Some(wasm) = self.modules.wasm(digest) {
                transaction.stage(self.state_dir.module_path(digest), &wasm)?;
            }
        }
        self.state_dir.stage(&mut transaction, rollouts)?;

        for &digest in before.modules().difference(&needed) {
            transaction.remove_afterwards(self.state_dir.module_path(digest));
        }
        Ok(transaction)
    }

    fn report(&self, service: &str, role: Role, entry: &RolloutEntry, origin: Origin) {
        let RolloutEntry { unix_ms, by, action, version, note } = entry;
        let verb = match action {
            Action::Load => "loaded",
            Action::Trial => "began a trial of",
            Action::Promote => "promoted",
            Action::EndTrial => "ended the trial of",
            Action::Rollback => "rolled back to",
        };
        let note = note.as_ref().map(|note| format!(": {note}")).unwrap_or_default();
        let message = format!("{verb} {} = {version}{note}", role.key());

        if origin == Origin::Replicated || by == author::FILE || by == author::SERVER {
            self.events.audit(AuditEntry {
                by,
                action: "policy",
                service: Some(service),
                message: &message,
                ..AuditEntry::default()
            });
        }
        let event = event(EventKind::Policy, message, by);
        self.events.record(Event { unix_ms: *unix_ms, service: service.into(), ..event });
    }
}
