//! Settles what each service runs after a reload, between the file and what operators have loaded.

use windrose_config::Config;
use windrose_model::{FieldPath, Service};
use windrose_policy::Role;
use windrose_source::{Problems, SourceLocation};
use windrose_steer::Policies;

use crate::binder::{Binder, Unfit, Wish};
use crate::deployment::{Deployment, Watched};
use crate::modules::Modules;
use crate::rollout::{BY_SERVER, Rollout, Rollouts, Version};
use crate::state_dir::StateDir;

/// What a running server brings to a plan.
pub(crate) struct Running<'a> {
    pub(crate) deployment: Option<&'a Deployment>,
    pub(crate) rollouts: &'a mut Rollouts,
    pub(crate) store: &'a StateDir,
}

/// For each service, what the file has and what is to run. The file's policies must be fit even
/// where a loaded one runs instead.
pub(crate) fn bind_all(
    config: &Config,
    modules: &Modules,
    running: Option<Running>,
    problems: &mut Problems,
) -> Vec<([Version; 2], Policies)> {
    let binder = Binder::new(modules, config, running.as_ref().map(|it| it.store));
    let deployment = running.as_ref().and_then(|it| it.deployment);
    let mut none = Rollouts::default();
    let rollouts = running.map_or(&mut none, |it| it.rollouts);
    let mut lineup = Lineup { config, binder, rollouts, problems };
    let bound = config.model.services.iter().filter_map(|service| {
        let bound = lineup.bind(service, deployment.and_then(|it| it.get(&service.name)));
        for (role, message) in lineup.binder.warnings.drain(..) {
            lineup.problems.warn(place(config, service, role), message, "it serves all the same");
        }
        let report = |Unfit { role, message, fix, .. }| {
            lineup.problems.error(place(config, service, role), message, fix);
        };
        bound.map_err(report).ok()
    });
    bound.collect()
}

struct Lineup<'a> {
    config: &'a Config,
    binder: Binder<'a>,
    rollouts: &'a mut Rollouts,
    problems: &'a mut Problems,
}

impl Lineup<'_> {
    fn bind(
        &mut self,
        service: &Service,
        before: Option<&Watched>,
    ) -> Result<([Version; 2], Policies), Unfit> {
        let [select, ttl] = Role::ALL.map(|role| self.binder.file_version(service, role));
        let (file, running) = ([select?, ttl?], before.map(|it| &*it.service));
        let wishes = file.each_ref().map(|version| Wish::new(version, None));
        let from_file = self.binder.bind(service, wishes, running)?;

        let name = service.name.to_string();
        for role in Role::ALL {
            let was = before.map(|it| &it.file[role as usize]);
            self.read_file(service, &name, role, &file[role as usize], was);
        }
        let departs = |it: &Rollout| it.loaded().is_some() || it.candidate.is_some();
        while Role::ALL.iter().any(|&role| self.rollouts.get(&name, role).is_some_and(departs)) {
            let wishes = Role::ALL
                .map(|role| Wish::new(&file[role as usize], self.rollouts.get(&name, role)));
            match self.binder.bind(service, wishes, running) {
                Ok(policies) => return Ok((file, policies)),
                Err(unfit) => self.set_aside(service, &name, unfit),
            }
        }
        Ok((file, from_file))
    }

    fn read_file(
        &mut self,
        service: &Service,
        name: &str,
        role: Role,
        file: &Version,
        was: Option<&Version>,
    ) {
        if let Some(was) = was.filter(|it| !it.is_same(file)) {
            self.rollouts.open(name, role, was.clone());
        }
        let rollout = self.rollouts.get_mut(name, role);
        for effect in rollout.map(|it| it.read_file(file)).unwrap_or_default() {
            let message = format!("{name} now has {} from the file, {effect}", file.rule);
            let fix = "load it again if that was not meant";
            self.problems.warn(place(self.config, service, role), message, fix);
        }
    }

    /// What was loaded and is no longer fit must not keep the server from starting.
    fn set_aside(&mut self, service: &Service, name: &str, unfit: Unfit) {
        let mut edit = |role, edit: &dyn Fn(&mut Rollout) -> bool| {
            self.rollouts.get_mut(name, role).is_some_and(edit)
        };
        let end_trial =
            |it: &mut Rollout| it.end_trial(BY_SERVER, Some(unfit.message.clone())).is_some();
        let effect = if unfit.is_candidate && edit(unfit.role, &end_trial) {
            "its trial has ended"
        } else {
            // The file's selection policy may be refusing the bounds of a loaded TTL policy.
            let roles = [unfit.role, Role::Ttl, Role::Select];
            let _ = roles.iter().any(|&role| edit(role, &Rollout::mark_unfit))
                || roles.iter().any(|&role| edit(role, &end_trial));
            "the file's policy runs in place of the loaded one"
        };
        let message = format!("{}, so {effect}", unfit.message);
        self.problems.warn(place(self.config, service, unfit.role), message, "load it again");
    }
}

fn place<'a>(config: &'a Config, service: &Service, role: Role) -> SourceLocation<'a> {
    config.locate(&FieldPath::rule(&service.name, role as usize))
}
