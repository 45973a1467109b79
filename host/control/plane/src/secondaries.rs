//! Keeps transferred zones current, by their SOA's timers and by NOTIFY (RFC 1034 §4.3.5).

use std::collections::HashMap;
use std::fs::File;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, anyhow, ensure};
use tokio::task::JoinSet;
use windrose_dns::Name;
use windrose_history::Kind;
use windrose_model::{Secondary, Zone};
use windrose_probe::printable;
use windrose_transfer::Primary;
use windrose_zone::Timers;

use crate::api::{Done, TransferStatus};
use crate::control::lock;
use crate::deployment::Deployment;
use crate::history::event;
use crate::rollout::BY_SERVER;
use crate::{Control, Refusal, copies, state_dir, zones};

const LOOK_EVERY: Duration = Duration::from_millis(100);
/// Attempts at once: in all, and for zones with the same first primary, which may hang.
const AT_ONCE: usize = 32;
const AT_ONE_PRIMARY: usize = 4;
/// Between two attempts, whatever the timers say and however many notices come.
const SHORTEST: Duration = Duration::from_secs(1);
const LONGEST: Duration = Duration::from_secs(86_400);
/// Without a copy, the pause doubles up to this.
const LONGEST_WITHOUT: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct Transfers(Mutex<HashMap<Name, Progress>>);

struct Progress {
    settings: Secondary,
    /// Held during an attempt.
    turn: Arc<tokio::sync::Mutex<()>>,
    due: Instant,
    not_before: Instant,
    /// None until it has been looked up, and then none without a copy in force.
    expires: Option<Option<Instant>>,
    failures: u32,
    error: Option<String>,
}

impl Transfers {
    fn with<T>(
        &self,
        name: &Name,
        settings: &Secondary,
        work: impl FnOnce(&mut Progress) -> T,
    ) -> T {
        let (mut all, now) = (lock(&self.0), Instant::now());
        let progress = all.entry(name.clone()).or_insert_with(|| Progress {
            settings: settings.clone(),
            turn: Arc::default(),
            due: now,
            not_before: now,
            expires: None,
            failures: 0,
            error: None,
        });
        if progress.settings != *settings {
            (progress.settings, progress.due, progress.failures) = (settings.clone(), now, 0);
        }
        work(progress)
    }

    pub(crate) fn error(&self, zone: &Zone) -> Option<String> {
        lock(&self.0).get(&zone.name).filter(|_| zone.secondary.is_some())?.error.clone()
    }
}

impl Control {
    pub(crate) async fn keep_secondaries(self: Arc<Self>) {
        let (mut attempts, mut busy) = (JoinSet::new(), HashMap::new());
        loop {
            while let Some(ended) = attempts.try_join_next_with_id() {
                busy.remove(&ended.map_or_else(|it| it.id(), |it| it.0));
            }
            let current = self.current().await;
            for (name, settings) in current.iter().flat_map(|it| self.due_zones(&it.deployment)) {
                let primary = settings.primaries.first().copied();
                if busy.len() >= AT_ONCE
                    || busy.values().filter(|&&it| it == primary).count() >= AT_ONE_PRIMARY
                {
                    continue;
                }
                let turn = self.transfers.with(name, settings, |progress| {
                    let turn = Arc::clone(&progress.turn).try_lock_owned().ok()?;
                    // A notice during the attempt brings it forward again.
                    progress.due = Instant::now() + LONGEST;
                    Some(turn)
                });
                if let Some(turn) = turn {
                    let (control, name, settings) =
                        (Arc::clone(&self), name.clone(), settings.clone());
                    let attempt =
                        async move { drop((control.attempt(&name, &settings, false).await, turn)) };
                    busy.insert(attempts.spawn(attempt).id(), primary);
                }
            }
            drop(current);
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }

    /// The longest overdue come first. It also ends the copies whose time is up.
    fn due_zones<'a>(
        self: &Arc<Self>,
        deployment: &'a Deployment,
    ) -> Vec<(&'a Name, &'a Secondary)> {
        let (now, mut due) = (Instant::now(), Vec::new());
        for Zone { name, secondary, .. } in deployment.config.model.zones.iter() {
            let Some(settings) = secondary else { continue };
            self.transfers.with(name, settings, |progress| {
                if deployment.snapshot.notices.take(name) {
                    progress.due = progress.due.min(now);
                }
                due.extend((progress.due.max(progress.not_before) <= now).then_some((
                    progress.due,
                    name,
                    settings,
                )));
                let expires =
                    progress.expires.get_or_insert_with(|| self.time_left(name).map(|it| now + it));
                if expires.take_if(|it| *it <= now).is_some() {
                    tokio::spawn(Arc::clone(self).expire(name.clone(), settings.clone()));
                }
            });
        }
        due.sort_by_key(|it| it.0);
        due.into_iter().map(|it| (it.1, it.2)).collect()
    }

    async fn expire(self: Arc<Self>, name: Name, settings: Secondary) {
        if self.time_left(&name) == Some(Duration::ZERO) {
            tracing::error!("zone {name} has expired, and is answered with SERVFAIL");
            if self.put_zone(&name, None).await.is_err() {
                tokio::time::sleep(LONGEST_WITHOUT).await;
            }
        }
        self.transfers.with(&name, &settings, |it| it.expires = None);
    }

    fn time_left(&self, name: &Name) -> Option<Duration> {
        self.copy_in_force(name).map(|(timers, age)| seconds(timers.expire).saturating_sub(age))
    }

    /// Whatever the serials are.
    pub(crate) async fn transfer_now(self: &Arc<Self>, zone: &str) -> Result<Done, Refusal> {
        let current = self.current().await?;
        let Zone { name, secondary, .. } = current.zone(zone)?;
        let settings = secondary
            .as_ref()
            .ok_or_else(|| Refusal::Invalid(format!("{name} has no `primaries`")))?;
        let _turn =
            self.transfers.with(name, settings, |it| Arc::clone(&it.turn)).lock_owned().await;
        self.attempt(name, settings, true).await.map(Done::new).map_err(Refusal::Invalid)
    }

    pub(crate) fn transfer_status(&self, zone: &Zone) -> Option<TransferStatus> {
        zone.secondary.as_ref()?;
        let age = copies::age(&copies::path(&self.server.state_dir, &zone.name));
        Some(TransferStatus {
            age_seconds: age.map(|it| it.as_secs()),
            error: self.transfers.error(zone),
        })
    }

    async fn attempt(
        self: &Arc<Self>,
        name: &Name,
        settings: &Secondary,
        is_forced: bool,
    ) -> Result<String, String> {
        let (mut result, mut causes, mut is_behind) = (None, Vec::new(), false);
        for &address in &settings.primaries {
            let primary = Primary { address, zone: name, key: settings.key.as_ref() };
            let outcome = match is_forced || self.copy_in_force(name).is_none() {
                true => Ok(true),
                false => self.has_news(&primary).await,
            };
            is_behind |= matches!(outcome, Ok(true));
            let cause = match outcome {
                // It may only be behind the next.
                Ok(false) => {
                    result = Some(format!("{name} is current"));
                    continue;
                }
                Ok(true) => match self.transfer(&primary).await {
                    Ok(message) => {
                        (result, is_behind) = (Some(message), false);
                        break;
                    }
                    Err(error) => error,
                },
                Err(error) => error,
            };
            causes.push(printable(&format!("{address}: {cause:#}")));
        }
        let result = result.filter(|_| !is_behind).ok_or_else(|| {
            format!("zone {name} is not transferred from {}", causes.join(", nor from "))
        });
        let timers = self.copy_in_force(name).map(|it| it.0);
        self.transfers.with(name, settings, |progress| {
            progress.failures = if result.is_ok() { 0 } else { progress.failures + 1 };
            let pause = match timers {
                Some(it) => seconds(if result.is_ok() { it.refresh } else { it.retry }),
                None => (SHORTEST * 2u32.pow(progress.failures.min(8))).min(LONGEST_WITHOUT),
            };
            // Zones that have started together drift apart.
            let pause = pause.mul_f64(1.0 - fastrand::f64() / 10.0);
            progress.expires = None;
            (progress.due, progress.not_before) =
                (progress.due.min(Instant::now() + pause), Instant::now() + SHORTEST);
            let error = result.clone().err();
            error.iter().filter(|_| error != progress.error).for_each(|it| tracing::error!("{it}"));
            progress.error = error;
        });
        result
    }

    /// Whether its serial is newer. If it is the same, the copy is marked as current.
    async fn has_news(self: &Arc<Self>, primary: &Primary<'_>) -> Result<bool> {
        let (theirs, zone) = (primary.timers().await?, primary.zone);
        let Some((ours, _)) = self.copy_in_force(zone) else { return Ok(true) };
        if theirs.serial == ours.serial {
            let path = copies::path(&self.server.state_dir, zone);
            let touched = self.blocking(|_| File::open(path)?.set_modified(SystemTime::now()));
            return touched.await?.map(|()| false).context("cannot mark the copy as current");
        }
        ensure!(
            theirs.is_newer_than(ours.serial),
            "its serial {} is behind our {}; `windrose transfer {zone}` takes it all the same",
            theirs.serial,
            ours.serial
        );
        Ok(true)
    }

    async fn transfer(self: &Arc<Self>, primary: &Primary<'_>) -> Result<String> {
        let Primary { address, zone, .. } = *primary;
        let (serial, records) = self.put_zone(zone, Some(primary.transfer().await?)).await?;
        let message = format!(
            "zone {zone} is transferred from {address}: serial {serial}, {records} records"
        );
        tracing::info!("{message}");
        self.history.note(event(Kind::Reload, &message, BY_SERVER));
        Ok(message)
    }

    /// The timers and the age of the copy that is served.
    fn copy_in_force(&self, name: &Name) -> Option<(Timers, Duration)> {
        let snapshot = self.board.snapshot.load();
        let timers =
            snapshot.catalog.zone_of(name).filter(|it| it.apex().name() == &**name)?.timers()?;
        Some((timers, copies::age(&copies::path(&self.server.state_dir, name))?))
    }

    /// Serves a new copy, if it is sound; or without one, what is on disk. No other file is read, since it may be
    /// half edited. Returns the serial and the count of records.
    async fn put_zone(self: &Arc<Self>, name: &Name, text: Option<String>) -> Result<(u32, usize)> {
        let _turn = self.slow_change.lock().await;
        let (deployment, name) = (self.current().await?.deployment, name.clone());
        let built = self.blocking(move |control| {
            let config = &deployment.config;
            let settings =
                config.model.zones.iter().find(|it| it.name == name && it.secondary.is_some());
            let (settings, folder) =
                (settings.context("it is no longer a secondary")?, &control.server.state_dir);
            let draft = text.map(|it| copies::draft(folder, &it)).transpose()?;
            let zone =
                zones::load_one(config, folder, settings, draft.as_ref().map(|it| it.path()))
                    .map_err(|cause| {
                        anyhow!("the zone is refused, and the last copy stays: {cause}")
                    })?;
            if let Some(draft) = draft {
                state_dir::put_in_place(draft, &copies::path(folder, &name))
                    .context("cannot keep the copy")?;
            }
            let counts = (zone.timers().map_or(0, |it| it.serial), zone.records());
            anyhow::Ok((Arc::new(deployment.with_zone(zone, control)), counts))
        });
        let (deployment, counts) = built.await??;
        if let Some(current) = self.current.lock().await.as_mut() {
            self.retire(self.board.snapshot.swap(Arc::clone(&deployment.snapshot)));
            let replaced = std::mem::replace(&mut current.deployment, deployment);
            self.retire(replaced);
        }
        Ok(counts)
    }
}

fn seconds(count: u32) -> Duration {
    Duration::from_secs(count.into())
}
