//! Loads, tries, promotes and rolls back a service's policies in the running server.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use windrose_policy::{Module, Role};
use windrose_steer::Policies;

use crate::api::{Done, LoadPolicy, Step};
use crate::binder::{Binder, Unfit, Wish};
use crate::deployment::{Deployment, Watched};
use crate::policy_request::{read_author, read_rule, read_soak, read_terms};
use crate::rollout::{BY_SERVER, Candidate, Rollout, Rollouts, Version};
use crate::{Control, Refusal};

/// Whom a change is for, in a fleet.
enum Reach {
    /// This node, at once. The others follow when they can be told.
    Here,
    /// All or none. With a time, node by node, each watched for so long.
    All(Option<Duration>),
}

/// A change in the making. Nothing of it is in force.
struct Change<'a> {
    control: &'a Control,
    deployment: &'a Deployment,
    watched: &'a Watched,
    rollouts: Rollouts,
    /// Keeps an uploaded module compiled until it is bound and stored.
    upload: Option<Arc<Module>>,
}

impl Control {
    pub(crate) async fn load_policy(
        self: &Arc<Self>,
        request: LoadPolicy,
    ) -> Result<Done, Refusal> {
        self.change(
            request.service.clone(),
            Reach::All(read_soak(request.soak_seconds)?),
            |change| change.load(request),
        )
        .await
    }

    pub(crate) async fn promote(self: &Arc<Self>, step: Step) -> Result<Done, Refusal> {
        self.change(step.service.clone(), Reach::All(read_soak(step.soak_seconds)?), |change| {
            change.promote(step)
        })
        .await
    }

    pub(crate) async fn rollback(self: &Arc<Self>, step: Step) -> Result<Done, Refusal> {
        self.change(step.service.clone(), Reach::All(read_soak(step.soak_seconds)?), |change| {
            change.rollback(step)
        })
        .await
    }

    /// The cores have stopped calling such candidates already. This makes it last, and says so.
    pub(crate) async fn end_failed_trials(self: &Arc<Self>) {
        let Ok(current) = self.current().await else { return };
        for (service, role, _) in current.rollouts.iter().filter(|it| it.2.candidate.is_some()) {
            if current.service(service).is_ok_and(|it| failure(it, role).is_some()) {
                match self
                    .change(service.into(), Reach::Here, move |it| it.end_failed_trial(role))
                    .await
                {
                    Ok(_) => _ = self.automatic_rollbacks.fetch_add(1, Ordering::Relaxed),
                    Err(Refusal::NotFound(_)) => {}
                    Err(refusal) => tracing::error!("cannot end the trial on {service}: {refusal}"),
                }
            }
        }
    }

    /// Edits a service's rollouts, tries the result, stores it, and only then puts it in force.
    async fn change(
        self: &Arc<Self>,
        service: String,
        reach: Reach,
        edit: impl FnOnce(&mut Change) -> Result<Done, Refusal> + Send + 'static,
    ) -> Result<Done, Refusal> {
        let (fleet, soak) = match reach {
            Reach::Here => (None, None),
            Reach::All(None) => (self.fleet.get(), None),
            Reach::All(soak) => (Some(self.need_fleet()?), soak),
        };
        if let Some(fleet) = fleet {
            fleet.catch_up().await?;
        }
        let turn = self.slow_change.lock().await;
        let (before, is_alone) = (self.current().await?, fleet.is_none());
        let service = before.service(&service)?.name.clone();
        let name = service.clone();
        let prepared = self.blocking(move |control| {
            let (watched, rollouts) = (before.service(&name)?, (*before.rollouts).clone());
            let mut change =
                Change { control, deployment: &before.deployment, watched, rollouts, upload: None };
            let mut done = edit(&mut change)?;
            let (policies, warnings) = change.bind().map_err(rejected)?;
            done.warnings.extend(warnings);
            if is_alone {
                change.upload.iter().try_for_each(|module| control.store.write_module(module))?;
                control.store_rollouts(&change.rollouts, &before.rollouts)?;
                control.modules.keep_replaced(&watched.service.policies(), &policies);
            }
            Ok::<_, Refusal>((done, policies, change.rollouts))
        });
        let (done, policies, rollouts) = prepared.await??;
        if let Some(fleet) = fleet {
            // This node takes it up as the others do. Until then `policies` keeps its modules compiled.
            let proposal = fleet.proposal(&service, &rollouts)?;
            drop(turn);
            return fleet.roll_out(proposal, soak, done).await;
        }

        let mut current = self.current.lock().await;
        let current = current.as_mut().ok_or(Refusal::Starting)?;
        self.publish(current.service(&service)?, &current.drains, Some(policies));
        self.note_rollouts(&current.rollouts, &rollouts, false);
        current.rollouts = Arc::new(rollouts);
        tracing::info!("{}", done.message);
        done.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(done)
    }

    /// What a service is to run by `rollouts`, with what those policies warn of.
    pub(crate) fn bind(
        &self,
        deployment: &Deployment,
        watched: &Watched,
        rollouts: &Rollouts,
    ) -> Result<(Policies, Vec<String>), Unfit> {
        let Watched { name, file, service, .. } = watched;
        let wishes =
            Role::ALL.map(|role| Wish::new(&file[role as usize], rollouts.get(name, role)));
        let mut binder = Binder::new(&self.modules, &deployment.config, Some(&self.store));
        let policies = binder.bind(&service.config, wishes, Some(service))?;
        Ok((policies, binder.warnings.into_iter().map(|(_, message)| message).collect()))
    }

    /// Writes the modules that `rollouts` names and the store lacks, then `rollouts` itself, and then
    /// removes the modules that it no longer names.
    pub(crate) fn store_rollouts(
        &self,
        rollouts: &Rollouts,
        before: &Rollouts,
    ) -> anyhow::Result<()> {
        let (kept, had) = (rollouts.modules(), before.modules());
        let compiled = kept.iter().filter_map(|&digest| self.modules.find(digest));
        compiled
            .filter(|it| !self.store.has_module(it.digest()))
            .try_for_each(|module| self.store.write_module(&module))?;
        self.store.write(rollouts)?;
        had.difference(&kept).for_each(|&digest| self.store.remove_module(digest));
        Ok(())
    }
}

impl Change<'_> {
    fn load(&mut self, request: LoadPolicy) -> Result<Done, Refusal> {
        let (role, by) = (request.role, read_author(request.by.as_deref())?);
        let terms = read_terms(&request)?;
        let (rule, wasm) = read_rule(request)?;
        let (name, config) = (&self.watched.name, &self.watched.service.config);
        let compiled = wasm.map(|wasm| self.control.modules.get(&wasm)).transpose();
        self.upload =
            compiled.map_err(|cause| rejected(Unfit::module(config, role, rule.name(), cause)))?;
        let version = Version { rule, module: self.upload.as_ref().map(|it| it.digest()) };

        let Some(terms) = terms else {
            let ended = self.rollout(role).load(version, &by);
            let warnings = ended.map(|it| format!("this ends the trial of {}", it.rule));
            return Ok(Done { warnings: warnings.into_iter().collect(), ..self.now_live(role) });
        };
        let message = format!(
            "{name} is trying {} = {version} as a {}; it is rolled back at fault {}",
            role.key(),
            terms.mode,
            terms.max_faults
        );
        let named = config.steering.rules[role as usize]
            .path()
            .filter(|it| self.upload.is_some() && it.ends_with(version.rule.name()));
        let warnings = named.map(|path| {
            format!("the configuration names {path}; if you have changed it, a reload puts it live")
        });
        self.rollout(role).begin_trial(Candidate { version, terms }, &by);
        Ok(Done { message, warnings: warnings.into_iter().collect() })
    }

    fn promote(&mut self, step: Step) -> Result<Done, Refusal> {
        let by = read_author(step.by.as_deref())?;
        let role = self.role_on_trial(step.role)?.unwrap_or(Role::Select);
        if let Some(failure) = failure(self.watched, role) {
            return Err(Refusal::Invalid(format!("the candidate is being rolled back: {failure}")));
        }
        match self.rollout(role).promote(&by) {
            Some(()) => Ok(self.now_live(role)),
            None => Err(self.lacks(step.role, "candidate", "load one with --shadow or --canary")),
        }
    }

    fn rollback(&mut self, step: Step) -> Result<Done, Refusal> {
        let by = read_author(step.by.as_deref())?;
        let Watched { name, .. } = self.watched;
        let rollouts = || {
            Role::ALL.into_iter().filter_map(|role| Some((role, self.rollouts.get(name, role)?)))
        };
        let just_ended = rollouts().find(|(_, it)| it.has_just_failed()).map(|(role, _)| role);
        let changed_last =
            rollouts().max_by_key(|(_, it)| it.last_replaced()).map(|(role, _)| role);
        let role =
            self.role_on_trial(step.role)?.or(just_ended).or(changed_last).unwrap_or(Role::Select);
        let (rollout, key) = (self.rollout(role), role.key());
        let message = if let Some(candidate) = rollout.end_trial(&by, None) {
            format!(
                "{name} has ended the trial of {candidate}, and keeps {key} = {}",
                rollout.live()
            )
        } else if let Some(candidate) = rollout.acknowledge_failure(&by) {
            let live = rollout.live();
            format!(
                "{name} had already rolled back {candidate}, and keeps {key} = {live}; run this again to go further back"
            )
        } else {
            let none = self.lacks(step.role, "trial or earlier version", "use `policy load`");
            return self.step_back(role, &by, none);
        };
        Ok(Done::new(message))
    }

    /// A version that no longer works is passed over, or it would bar the way to those before it.
    fn step_back(&mut self, role: Role, by: &str, mut refusal: Refusal) -> Result<Done, Refusal> {
        let mut warnings = Vec::new();
        loop {
            let before = self.rollout(role).clone();
            if self.rollout(role).step_back(by).is_none() {
                return Err(refusal);
            }
            let Err(unfit) = self.bind() else {
                return Ok(Done { warnings, ..self.now_live(role) });
            };
            warnings.push(format!("passed over a version: {}", unfit.message));
            refusal = rejected(unfit);
            *self.rollout(role) = before;
            self.rollout(role).forget_last();
        }
    }

    fn end_failed_trial(&mut self, role: Role) -> Result<Done, Refusal> {
        // An operator may have ended it meanwhile.
        let ended = failure(self.watched, role).and_then(|failure| {
            Some((self.rollout(role).end_trial(BY_SERVER, Some(failure.clone()))?, failure))
        });
        let (candidate, failure) = ended.ok_or_else(|| self.lacks(None, "failed trial", ""))?;
        let (name, live) = (&self.watched.name, self.rollout(role).live());
        Ok(Done {
            message: format!("{name} keeps {} = {live}", role.key()),
            warnings: vec![format!("{name}: the candidate {candidate} was rolled back: {failure}")],
        })
    }

    /// The role that was asked for, or else the only one with a trial.
    fn role_on_trial(&self, asked: Option<Role>) -> Result<Option<Role>, Refusal> {
        let policies = self.watched.service.policies();
        let mut tried = Role::ALL.into_iter().filter(|&role| policies.trial(role).is_some());
        match (asked, tried.next(), tried.next()) {
            (None, Some(_), Some(_)) => Err(Refusal::Invalid(format!(
                "{} has two trials; say which with --select or --ttl",
                self.watched.name
            ))),
            (asked, only, _) => Ok(asked.or(only)),
        }
    }

    fn rollout(&mut self, role: Role) -> &mut Rollout {
        let Watched { name, file, .. } = self.watched;
        self.rollouts.open(name, role, file[role as usize].clone())
    }

    fn now_live(&mut self, role: Role) -> Done {
        let (name, live) = (&self.watched.name, self.rollout(role).live());
        Done::new(format!("{name} now has {} = {live}", role.key()))
    }

    fn lacks(&self, role: Option<Role>, what: &str, fix: &str) -> Refusal {
        let role = role.map(|role| format!(" for `{}`", role.key())).unwrap_or_default();
        Refusal::NotFound(format!("{} has no {what}{role}; {fix}", self.watched.name))
    }

    fn bind(&self) -> Result<(Policies, Vec<String>), Unfit> {
        self.control.bind(self.deployment, self.watched, &self.rollouts)
    }
}

/// Why the role's trial has failed, if it has.
fn failure(watched: &Watched, role: Role) -> Option<String> {
    let policies = watched.service.policies();
    let candidate = policies.trial(role).filter(|it| it.has_failed())?.candidate.binding()?;
    let last = candidate.last_fault().map(|it| format!(", and the last was: {it}"));
    Some(format!("it reached fault {}{}", candidate.total_faults(), last.unwrap_or_default()))
}

fn rejected(unfit: Unfit) -> Refusal {
    tracing::warn!("policy rejected, the old one keeps serving: {}", unfit.message);
    Refusal::Invalid(format!("{}; {}", unfit.message, unfit.fix))
}
