//! The producers of changes: the start, reloads, pushes, zone transfers, and change sets.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use async_trait::async_trait;
use windrose_api::{ControlError, Done};
use windrose_config::Config;
use windrose_dns::Name;
use windrose_events::{AuditEntry, event};
use windrose_history::EventKind;
use windrose_model::{ChangeSet, Model};
use windrose_probe::printable;
use windrose_replication::{DryRun, PushedFiles};
use windrose_rollouts::Compilations;
use windrose_source::{Problems, SourceLocation};
use windrose_state::{ChangeGuard, FileStamps};
use windrose_supervisor::{blocking, uncancellable};

use crate::engine::Source;
use crate::load::{FileChange, Request};
use crate::{ChangeEngine, Step};

/// The audit log lists this many steps of a change set, and counts the rest.
const MAX_LISTED_CHANGES: usize = 100;
/// A reload waits for the compiler this many times, if the modules' files keep changing.
const MAX_COMPILER_WAITS: usize = 3;

/// The request that would put the files in force with the steps of its change set, or why there is
/// none.
type ReadFiles = Result<(Request, Vec<String>), ControlError>;

impl ChangeEngine {
    /// Puts the first configuration in force. `problems` has what was found in parsing it.
    pub async fn load_first(
        self: &Arc<Self>,
        config: Config,
        problems: Problems,
    ) -> Result<(), ControlError> {
        let guard = self.with.change_lock.acquire().await;
        let model = config.model.clone();
        let source = Arc::new(Source { config, pushed: None, stamps: None, problems });
        let request =
            Request { model, problems: source.problems.clone(), source, files: FileChange::Reload };
        for warning in self.apply(request).await? {
            tracing::warn!("{warning}");
        }
        self.release_persistent_services();

        if let Err(error) = self.with.keys.make_first_keys(&guard).await {
            tracing::error!(error = format!("{error:#}"), "a zone is not signed yet");
        }
        Ok(())
    }

    /// Applies a change set to the model in force. It reads no file that has been read before, and
    /// lasts until the next reload.
    pub async fn submit(
        self: &Arc<Self>,
        changes: ChangeSet,
        by: &str,
    ) -> Result<Done, ControlError> {
        let engine = Arc::clone(self);
        let by = by.to_owned();
        uncancellable(async move {
            let _guard = engine.with.change_lock.acquire().await;
            let request = engine.request_for(&changes, FileChange::None)?;
            let warnings = engine.apply(request).await?;

            let message = format!("changes made: {}", changes.len());
            let changes = describe(&changes);
            let entry = AuditEntry {
                by: &by,
                action: "change",
                message: &message,
                ..AuditEntry::default()
            };
            engine.with.events.audit(AuditEntry { changes: &changes, ..entry });
            Ok(Done { message, warnings, changes })
        })
        .await
    }

    /// Reads the files that have changed. If they have an error, the last good state keeps serving.
    /// A node that serves pushed files reads only its own sections, unless it is to go back to its
    /// `local` files.
    pub async fn reload(self: &Arc<Self>, local: bool, by: &str) -> Result<Done, ControlError> {
        let pushed = || self.with.replication.pushed_files().filter(|_| !local);
        let (guard, read, _modules) = self.read_and_compile(pushed).await?;
        let is_pushed = read.as_ref().is_ok_and(|(request, _)| request.source.pushed.is_some());
        let mut done = self.switch_to(read).await?;
        self.with.events.record(event(EventKind::Reload, &done.message, by));

        if is_pushed {
            done.warnings.push(
                "this node serves the files that were pushed, and has read only its own sections; \
                 send the rest with `windrose push`, or use it here alone with `windrose reload --local`"
                    .into(),
            );
        } else {
            self.with.replication.own_files_loaded(&guard).await;
        }
        Ok(done)
    }

    /// Reloads for SIGHUP. The outcome is in the logs and in `status`.
    pub async fn reload_on_signal(self: &Arc<Self>) {
        let by = "(SIGHUP)";
        let result = self.reload(false, by).await;
        let refused = result.is_err();
        let done = result.unwrap_or_else(|error| Done::new(printable(&error.to_string())));
        self.with.events.audit(AuditEntry {
            by,
            action: "reload",
            refused,
            message: &done.message,
            changes: &done.changes,
            ..AuditEntry::default()
        });
    }

    /// Serves pushed files. The caller audits that, with the `changes` of the result.
    pub async fn switch_to_pushed(
        self: &Arc<Self>,
        _guard: &ChangeGuard,
        files: Arc<dyn PushedFiles>,
    ) -> Result<Done, ControlError> {
        let read = self.read(Some(files)).await?;
        self.switch_to(read).await
    }

    /// Serves a new copy of a secondary zone, if it is valid. The caller then saves it. Without
    /// `text`, it reads the present copy again, which takes an expired one out of service. No other
    /// file is read, because any may be half edited.
    pub async fn replace_zone_copy(
        self: &Arc<Self>,
        zone: &Name,
        text: Option<String>,
    ) -> Result<(), ControlError> {
        let engine = Arc::clone(self);
        let zone = zone.clone();
        let text = text.map(Arc::new);
        uncancellable(async move {
            let _guard = engine.with.change_lock.acquire().await;
            let model = &engine.with.publisher.deployment()?.model;
            if model.zone(&zone).is_none_or(|zone| zone.secondary.is_none()) {
                return Err(ControlError::invalid("it is no longer a secondary"));
            }
            let request =
                engine.request_for(&ChangeSet::default(), FileChange::ZoneCopy { zone, text })?;
            engine.apply(request).await.map(drop)
        })
        .await
    }

    /// Reads pushed files, or else the server's own. The caller holds the change lock. It fails
    /// only while the server is starting.
    async fn read(
        self: &Arc<Self>,
        pushed: Option<Arc<dyn PushedFiles>>,
    ) -> Result<ReadFiles, ControlError> {
        self.with.publisher.deployment()?;
        let engine = Arc::clone(self);
        Ok(blocking(move || engine.read_files(pushed.as_deref())).await)
    }

    /// Takes the change lock and reads the files. If they name modules that are not compiled, it
    /// waits for those without the lock and begins again. The modules stay compiled while the result
    /// is held.
    async fn read_and_compile(
        self: &Arc<Self>,
        pushed: impl Fn() -> Option<Arc<dyn PushedFiles>>,
    ) -> Result<(ChangeGuard, ReadFiles, Compilations), ControlError> {
        let mut compiled = Compilations::default();
        let mut waits = 0;
        loop {
            let guard = self.with.change_lock.acquire().await;
            let read = self.read(pushed()).await?;
            let Ok((request, _)) = &read else { return Ok((guard, read, compiled)) };

            let rollouts = Arc::clone(&self.with.rollouts);
            let model = request.model.clone();
            let source = Arc::clone(&request.source);
            let needed =
                blocking(move || rollouts.compile_configured(&model, &source.config)).await;
            if needed.are_finished() || waits == MAX_COMPILER_WAITS {
                return Ok((guard, read, needed));
            }

            drop((guard, read));
            compiled.wait_for(needed).await;
            waits += 1;
        }
    }

    /// Serves the files that have been read. The caller has held the change lock since then.
    async fn switch_to(self: &Arc<Self>, read: ReadFiles) -> Result<Done, ControlError> {
        let result = async {
            let (request, changes) = read?;
            Ok::<_, ControlError>((self.apply(request).await?, changes))
        };
        let result = result.await;

        self.reloads[usize::from(result.is_err())].fetch_add(1, Relaxed);
        let error = result.as_ref().err().map(ControlError::to_string);
        for line in error.iter().flat_map(|error| error.lines()) {
            tracing::error!(error = %line, "reload refused, still serving the last good state");
        }
        *self.reload_error.lock() = error;

        let (warnings, changes) = result?;
        let message = format!("reloaded: {}", self.with.publisher.deployment()?.summary());
        let done = Done { message, warnings, changes };
        done.log();
        Ok(done)
    }

    /// Reads the configuration, and returns the request that would put it in force, with the steps
    /// of its change set. It blocks.
    fn read_files(&self, pushed: Option<&dyn PushedFiles>) -> ReadFiles {
        let running = self.with.publisher.deployment()?;
        let loaded = self.loaded.load_full().ok_or(ControlError::Starting)?;
        let is_unchanged = loaded.source.pushed == pushed.map(PushedFiles::digest)
            && loaded.source.stamps.as_ref().is_some_and(FileStamps::are_current);
        let mut source =
            if is_unchanged { Arc::clone(&loaded.source) } else { Arc::new(self.parse(pushed)?) };

        let mut problems = source.problems.clone();
        let wanted = &source.config.model;
        let has_nothing = wanted.zones.is_empty() && wanted.settings.forward.is_none();
        if has_nothing && problems.errors == 0 && !running.model.zones.is_empty() {
            let location = SourceLocation { file: &self.config_path, line: 0 };
            problems.error(location, "there is no zone", "add [[zone]] with a name and a file");
        }

        // A model with errors is prepared as it is, only to report the problems of its zones too.
        let changes = running.model.diff(wanted);
        let model = if problems.errors == 0 {
            validate(&running.model, &changes, &source.config)?
        } else {
            wanted.clone()
        };
        // The new model shares the services that have not changed, so their parsed copies can go.
        if let Some(source) = Arc::get_mut(&mut source) {
            source.config.model = model.clone();
        }
        self.checkpoint(Step::Validate)?;
        Ok((Request { model, source, problems, files: FileChange::Reload }, describe(&changes)))
    }

    fn parse(&self, pushed: Option<&dyn PushedFiles>) -> Result<Source, ControlError> {
        let read_started = SystemTime::now();
        let mut problems = Problems::default();
        let config = match pushed {
            Some(files) => files.load(&self.config_path, &mut problems)?,
            None => Config::load(&self.config_path, &mut problems),
        };
        let Some(config) = config else { return Err(ControlError::Files(problems)) };

        let stamps = Some(FileStamps::new(read_started, config.inputs.clone()));
        Ok(Source { config, pushed: pushed.map(PushedFiles::digest), stamps, problems })
    }

    fn request_for(&self, changes: &ChangeSet, files: FileChange) -> Result<Request, ControlError> {
        let running = self.with.publisher.deployment()?;
        let source = Arc::clone(&self.loaded.load_full().ok_or(ControlError::Starting)?.source);
        let model = running.model.apply(changes).map_err(|violations| {
            let lines: Vec<_> = violations.iter().map(ToString::to_string).collect();
            ControlError::Invalid(lines.join("\n"))
        })?;
        self.checkpoint(Step::Validate)?;
        Ok(Request { model, source, problems: Problems::default(), files })
    }

    /// Prepares and commits, and returns the warnings.
    async fn apply(self: &Arc<Self>, request: Request) -> Result<Vec<String>, ControlError> {
        let prepared = self.prepare(request).await?;
        self.commit(prepared).await
    }
}

#[async_trait]
impl DryRun for ChangeEngine {
    async fn dry_run(
        self: Arc<Self>,
        files: Arc<dyn PushedFiles>,
    ) -> Result<Vec<String>, ControlError> {
        let (_guard, read, _modules) = self.read_and_compile(|| Some(Arc::clone(&files))).await?;
        let (request, _) = read?;
        blocking(move || Ok(self.load(request)?.warnings)).await
    }
}

/// Applies a change set that was made from files, and reports a violation at its line.
fn validate(model: &Model, changes: &ChangeSet, source: &Config) -> Result<Model, ControlError> {
    model.apply(changes).map_err(|violations| {
        let mut problems = Problems::default();
        for violation in violations {
            problems.error(source.locate(&violation.path), violation.message, violation.fix);
        }
        ControlError::Files(problems)
    })
}

fn describe(changes: &ChangeSet) -> Vec<String> {
    let mut lines: Vec<_> =
        changes.iter().take(MAX_LISTED_CHANGES).map(ToString::to_string).collect();
    if changes.len() > MAX_LISTED_CHANGES {
        lines.push(format!("and {} more", changes.len() - MAX_LISTED_CHANGES));
    }
    lines
}
