//! Puts a configuration in force, whole or not at all.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use windrose_config::Config;
use windrose_model::{FieldPath, Server};
use windrose_policy::Digest;
use windrose_source::{Problems, SourceLocation};

use crate::api::{Done, Summary};
use crate::control::Current;
use crate::deployment::Deployment;
use crate::drains::Drains;
use crate::history::{Audit, event};
use crate::lineup::Running;
use crate::plan::Plan;
use crate::probes::Probes;
use crate::rollout::BY_SERVER;
use crate::{Control, Refusal};
use windrose_history::Kind;
use windrose_probe::printable;

impl Control {
    /// Puts the first configuration in force, once its first round of checks has ended.
    /// `problems` holds what was found in reading it.
    pub async fn start(
        self: &Arc<Self>,
        config: Config,
        problems: Problems,
    ) -> Result<Summary, Refusal> {
        let turn = self.slow_change.lock().await;
        let (mut summary, _) = self.apply(config, problems).await?;
        drop(turn);
        tokio::spawn(Arc::clone(self).publish_health());
        tokio::spawn(Arc::clone(self).tend());
        tokio::spawn(Arc::clone(self).order_surveys());
        tokio::spawn(Arc::clone(self).watch_geography());
        tokio::spawn(Arc::clone(self).keep_saving());
        tokio::spawn(Arc::clone(self).keep_accounts());
        tokio::spawn(Arc::clone(self).keep_reflecting());
        tokio::spawn(Arc::clone(self).keep_history());
        tokio::spawn(Arc::clone(self).keep_keys());
        tokio::spawn(Arc::clone(self).keep_secondaries());
        tokio::spawn(Arc::clone(self).end_challenges());
        let message = format!("started release {}", env!("CARGO_PKG_VERSION"));
        self.audit(Audit { by: BY_SERVER, action: "start", message: &message, ..Audit::default() });
        self.history.note(event(Kind::Start, message, ""));
        if let Some(fleet) = self.fleet.get() {
            fleet.begin().await;
            let deployment = self.current().await?.deployment;
            summary = Summary::of(&deployment.config, &deployment.snapshot.catalog);
        }
        Ok(summary)
    }

    /// The outcome is in the logs and in `status`.
    pub async fn reload_on_signal(self: &Arc<Self>) {
        let by = "(SIGHUP)";
        let result = self.reload(false, by).await;
        let message =
            result.as_ref().map_or_else(|it| printable(&it.to_string()), |it| it.message.clone());
        self.audit(Audit {
            by,
            action: "reload",
            refused: result.is_err(),
            message: &message,
            ..Audit::default()
        });
    }

    /// Reads the files again. If they have an error, the last good state keeps serving. A node that serves
    /// pushed files reads only its own settings, unless it is to go back to its `local` ones.
    pub(crate) async fn reload(self: &Arc<Self>, local: bool, by: &str) -> Result<Done, Refusal> {
        let _turn = self.slow_change.lock().await;
        let pushed = self.fleet.get().and_then(|it| it.pushed()).filter(|_| !local);
        let mut done = self.switch(pushed).await?;
        self.history.note(event(Kind::Reload, &done.message, by));
        match self.fleet.get() {
            Some(_) if pushed.is_some() => done.warnings.push(
                "this node serves the files that were pushed, and has read only its own sections; send the rest with `windrose push`, or use it here alone with `windrose reload --local`".into(),
            ),
            Some(fleet) => fleet.note_own_files().await,
            None => {}
        }
        Ok(done)
    }

    /// Serves the pushed files that have this manifest, or else the server's own. The caller holds `slow_change`.
    pub(crate) async fn switch(self: &Arc<Self>, pushed: Option<Digest>) -> Result<Done, Refusal> {
        self.current().await?;
        let result = async {
            let (config, problems) = self.read(pushed).await?;
            self.apply(config, problems).await
        };
        let result = result.await;
        self.reloads[usize::from(result.is_err())].fetch_add(1, Ordering::Relaxed);
        let error = result.as_ref().err().map(Refusal::to_string);
        for line in error.iter().flat_map(|text| text.lines()) {
            tracing::error!("reload refused, still serving the last good state: {line}");
        }
        *self.reload_error.lock().await = error;
        let (summary, warnings) = result?;
        let message = format!("reloaded: {summary}");
        tracing::info!("{message}");
        Ok(Done { message, warnings })
    }

    pub(crate) async fn read(
        self: &Arc<Self>,
        pushed: Option<Digest>,
    ) -> Result<(Config, Problems), Refusal> {
        let read = self.blocking(move |control| {
            let (path, mut problems) = (&control.config_path, Problems::default());
            let config = match control.fleet.get().zip(pushed) {
                Some((fleet, manifest)) => fleet.shelf.load(manifest, path, &mut problems)?,
                None => Config::load(path, &mut problems),
            };
            anyhow::Ok((config, problems))
        });
        let (config, mut problems) = read.await??;
        let Some(config) = config else { return Err(Refusal::Files(problems)) };
        let (place, fleet) = (
            SourceLocation { file: &self.config_path, line: 0 },
            self.fleet.get().map(|it| &it.settings),
        );
        if config.model.zones.is_empty()
            && config.model.settings.forward.is_none()
            && problems.errors == 0
            && !self.current().await?.deployment.config.model.zones.is_empty()
        {
            problems.error(place, "there is no zone", "add [[zone]] with a name and a file");
        }
        for zone in config
            .model
            .zones
            .iter()
            .filter(|it| !it.is_signed && self.safe.keyrings.load().contains_key(&it.name))
        {
            let message = format!(
                "{} is no longer signed, so validating resolvers refuse it if its parent has a DS",
                zone.name
            );
            problems.warn(
                config.locate(&FieldPath::zone(&zone.name)),
                message,
                "set dnssec = true until that has left the caches",
            );
        }
        // Their endpoints would all go down.
        if self.server.agents.is_none()
            && fleet.is_none()
            && config.model.settings.sites.iter().any(|site| !site.agents.is_empty())
        {
            let message = "the server was started without `agents`, so no agent can link";
            problems.error(place, message, "restart it");
        }
        for key in needing_restart(&self.server, &config.model.settings.server)
            .chain(
                (fleet.is_some() && self.server.site != config.model.settings.server.site)
                    .then_some("site"),
            )
            .chain((fleet != config.model.settings.fleet.as_ref()).then_some("[fleet]"))
        {
            problems.warn(
                place,
                format!("`{key}` cannot change while running"),
                if matches!(key, "threads" | "state_dir" | "user") {
                    "restart to apply it"
                } else {
                    "restart to apply it, or run `windrose upgrade`"
                },
            );
        }
        Ok((config, problems))
    }

    async fn apply(
        self: &Arc<Self>,
        config: Config,
        mut problems: Problems,
    ) -> Result<(Summary, Vec<String>), Refusal> {
        let before = self.current().await.ok();
        let earlier = before.as_ref().map(|it| Arc::clone(&it.deployment));
        let prepared = self.blocking(move |control| {
            let (drains, stored) = match &before {
                Some(it) => (Arc::clone(&it.drains), Arc::clone(&it.rollouts)),
                None => {
                    let mut drains: Drains = control.store.read()?;
                    if control.fleet.get().is_some_and(|it| drains.mark_all(&it.broker.node)) {
                        control.store.write(&drains)?;
                    }
                    (Arc::new(drains), Arc::new(control.store.read()?))
                }
            };
            let mut rollouts = (*stored).clone();
            let deployment = before.as_ref().map(|it| &*it.deployment);
            let running = Running { deployment, rollouts: &mut rollouts, store: &control.store };
            let Some(plan) = Plan::prepare(config, &control.modules, Some(running), &mut problems)
            else {
                return Err(Refusal::Files(problems));
            };
            let world = control.build_world(&plan.config, Arc::clone(&plan.geo), deployment)?;
            for (service, (_, policies)) in plan.config.model.services.iter().zip(&plan.policies) {
                if let Some(watched) = deployment.and_then(|it| it.get(&service.name)) {
                    control.modules.keep_replaced(&watched.service.policies(), policies);
                }
            }
            control.note_rollouts(&stored, &rollouts, false);
            // The next start would see the same edits, so a full disk need not stop us.
            if rollouts != *stored
                && let Err(error) = control.store_rollouts(&rollouts, &stored)
            {
                tracing::warn!("{error:#}");
            }
            Ok((plan, world, drains, Arc::new(rollouts), problems))
        });
        let (mut plan, world, drains, rollouts, problems) = prepared.await??;
        let summary = Summary::of(&plan.config, &plan.catalog);
        self.make_first_keys(&plan.config).await?;
        plan.forward =
            self.configure_forwarder(plan.config.model.settings.forward.as_ref()).await?;
        plan.hosts = self
            .find_hosts(&plan.config, earlier.as_ref().map(|it| &it.hosts), plan.forward.as_ref())
            .await;
        self.hub.admit(&plan.config);
        self.admin_tls.store(plan.admin_tls.clone());
        let identity =
            self.fleet.get().map_or(&plan.config.model.settings.server.nsid, |it| &it.broker.node);
        self.loggers.configure(plan.config.model.settings.logs.clone(), identity);
        let old_probes = earlier.as_ref().map(|it| &*it.probes);
        let probes = Probes::start(self, &plan.config, old_probes, &plan.trust).await;
        self.sign_zones_of(&plan.config).await?;

        let _draining = self.draining.lock().await;
        // From here on no health change is published, so none can be missed.
        let mut current = self.current.lock().await;
        // Drains may have changed meanwhile.
        let drains = current.as_ref().map_or(drains, |it| Arc::clone(&it.drains));
        let built = self.blocking(move |control| {
            let deployment =
                Deployment::new(plan, probes, world, &drains, earlier.as_deref(), control);
            Current { deployment: Arc::new(deployment), drains, rollouts }
        });
        let next = built.await?;
        self.retire(self.board.snapshot.swap(Arc::clone(&next.deployment.snapshot)));
        if let Some(replaced) = current.replace(next) {
            self.retire(Arc::clone(&replaced.deployment.snapshot.world) as _);
            self.retire(replaced.deployment);
        }

        let warnings: Vec<_> = problems.to_string().lines().map(String::from).collect();
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok((summary, warnings))
    }
}

fn needing_restart(running: &Server, read: &Server) -> impl Iterator<Item = &'static str> + use<> {
    let keys = [
        ("listen", running.listen != read.listen),
        ("public", running.listen == read.listen && running.public != read.public),
        ("threads", running.threads != read.threads),
        ("admin", running.admin != read.admin),
        ("agents", running.agents != read.agents),
        ("persist_entries", running.persist_entries != read.persist_entries),
        ("state_dir", running.state_dir != read.state_dir),
        ("user", running.user != read.user),
        ("io", running.io != read.io),
        ("tcp_connections", running.tcp_connections != read.tcp_connections),
        ("tcp_idle_timeout", running.tcp_idle_timeout != read.tcp_idle_timeout),
    ];
    keys.into_iter().filter_map(|(key, differs)| differs.then_some(key))
}
