//! Puts a configuration in force, whole or not at all.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use windrose_config::{Config, Server};
use windrose_source::{Place, Problems};

use crate::api::{Done, Summary};
use crate::control::Current;
use crate::deployment::Deployment;
use crate::lineup::Running;
use crate::plan::Plan;
use crate::probes::Probes;
use crate::{Control, Refusal};

impl Control {
    /// Puts the first configuration in force, once its first round of checks has ended.
    /// `problems` holds what was found in reading it.
    pub async fn start(
        self: &Arc<Self>,
        config: Config,
        problems: Problems,
    ) -> Result<Summary, Refusal> {
        let _turn = self.slow_change.lock().await;
        let (summary, _) = self.apply(config, problems).await?;
        tokio::spawn(Arc::clone(self).publish_health());
        tokio::spawn(Arc::clone(self).tend());
        tokio::spawn(Arc::clone(self).order_surveys());
        tokio::spawn(Arc::clone(self).watch_geography());
        tokio::spawn(Arc::clone(self).keep_saving());
        tokio::spawn(Arc::clone(self).keep_accounts());
        tokio::spawn(Arc::clone(self).keep_reflecting());
        Ok(summary)
    }

    /// Reads the files again. If they have an error, the last good state keeps serving.
    pub async fn reload(self: &Arc<Self>) -> Result<Done, Refusal> {
        let _turn = self.slow_change.lock().await;
        self.current().await?;
        let result = self.read_and_apply().await;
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

    async fn read_and_apply(self: &Arc<Self>) -> Result<(Summary, Vec<String>), Refusal> {
        let read = self.blocking(|control| {
            let mut problems = Problems::default();
            (Config::load(&control.config_path, &mut problems), problems)
        });
        let (config, mut problems) = read.await?;
        let Some(config) = config else { return Err(Refusal::Files(problems)) };
        // Their endpoints would all go down.
        if self.server.agents.is_none() && config.sites.iter().any(|site| !site.agents.is_empty()) {
            let message = "the server was started without `agents`, so no agent can link";
            problems.error(Place { file: &config.path, line: 0 }, message, "restart it");
        }
        for key in needing_restart(&self.server, &config.server) {
            let place = Place { file: &config.path, line: 0 };
            problems.warn(
                place,
                format!("`{key}` cannot change while running"),
                "restart to apply it",
            );
        }
        self.apply(config, problems).await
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
                None => (Arc::new(control.store.read()?), Arc::new(control.store.read()?)),
            };
            let mut rollouts = (*stored).clone();
            let deployment = before.as_ref().map(|it| &*it.deployment);
            let running = Running { deployment, rollouts: &mut rollouts, store: &control.store };
            let Some(plan) = Plan::prepare(config, &control.modules, Some(running), &mut problems)
            else {
                return Err(Refusal::Files(problems));
            };
            let world = control.build_world(&plan.config, Arc::clone(&plan.geo), deployment)?;
            for (service, (_, policies)) in plan.config.services.iter().zip(&plan.policies) {
                if let Some(watched) = deployment.and_then(|it| it.get(&service.name)) {
                    control.modules.keep_replaced(&watched.service.policies(), policies);
                }
            }
            // The next start would see the same edits, so a full disk need not stop us.
            if rollouts != *stored
                && let Err(error) = control.store_rollouts(&rollouts, &stored)
            {
                tracing::warn!("{error:#}");
            }
            Ok((plan, world, drains, Arc::new(rollouts), problems))
        });
        let (plan, world, drains, rollouts, problems) = prepared.await??;
        let summary = plan.summary();
        self.hub.admit(&plan.config);
        let old_probes = earlier.as_ref().map(|it| &it.probes);
        let probes = Probes::start(self, &plan.config, old_probes, &plan.trust).await;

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
        ("threads", running.threads != read.threads),
        ("admin", running.admin != read.admin),
        ("agents", running.agents != read.agents),
        ("persist_entries", running.persist_entries != read.persist_entries),
        ("state_dir", running.state_dir != read.state_dir),
        ("io", running.io != read.io),
        ("tcp_connections", running.tcp_connections != read.tcp_connections),
        ("tcp_idle_timeout", running.tcp_idle_timeout != read.tcp_idle_timeout),
    ];
    keys.into_iter().filter_map(|(key, differs)| differs.then_some(key))
}
