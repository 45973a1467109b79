//! The second phase of a change: all of it happens, or none.

use std::sync::Arc;

use windrose_api::ControlError;
use windrose_publisher::Deployment;
use windrose_supervisor::{blocking, uncancellable};

use crate::prepare::Prepared;
use crate::{ChangeEngine, Step};

impl ChangeEngine {
    /// Puts a prepared change in force, and returns its warnings.
    pub(crate) async fn commit(
        self: &Arc<Self>,
        mut prepared: Prepared,
    ) -> Result<Vec<String>, ControlError> {
        let engine = Arc::clone(self);
        uncancellable(async move {
            engine.checkpoint(Step::CommitFiles)?;
            let transaction = std::mem::take(&mut prepared.transaction);
            let state_dir = Arc::clone(&engine.with.state_dir);
            match blocking(move || state_dir.commit(transaction)).await {
                // The files of a start only record what the next start would work out again.
                Err(error) if engine.loaded.load().is_none() => {
                    tracing::warn!(error = format!("{error:#}"), "cannot store the rollouts");
                }
                result => result?,
            }

            // Nothing can fail from here on.
            if let Some(staged) = prepared.forwarder.take() {
                prepared.snapshot.forwarder = engine.with.forwarding.commit(staged).await;
                let health = Arc::clone(&engine.with.health);
                let forwarder = prepared.snapshot.forwarder.clone();
                let lookups = async move { health.resolve_hosts(forwarder.as_ref()).await };
                if engine.is_cold_start() {
                    tokio::spawn(lookups);
                } else {
                    lookups.await;
                }
            }
            Ok(blocking(move || engine.put_in_force(prepared)).await)
        })
        .await
    }

    fn put_in_force(&self, prepared: Prepared) -> Vec<String> {
        let Prepared { model, snapshot, loaded, services, sites, .. } = prepared;
        let with = &self.with;

        if let Some(staged) = prepared.agents {
            staged.commit();
        }
        if prepared.reopens_logs {
            let identity = with.replication.node_name().unwrap_or(&model.settings.server.nsid);
            with.events.loggers().configure(model.settings.logs.clone(), identity);
        }

        if let Some(staged) = prepared.keys {
            with.keys.commit(staged);
        }
        if let Some(staged) = prepared.colouring {
            with.colouring.commit(staged);
        }
        if let Ok(previous) = with.publisher.deployment() {
            for new in &services.staged {
                if let Some(old) = previous.service(&new.config().name) {
                    with.rollouts.hand_over(old, new);
                }
            }
        }

        let deployment =
            Deployment { model, snapshot: Arc::new(snapshot), services: services.all, sites };
        with.publisher.deploy(Arc::new(deployment), &services.staged, &services.replaced);
        with.rollouts.commit(prepared.rollouts);
        self.loaded.store(Some(Arc::new(loaded)));
        prepared.warnings
    }
}
