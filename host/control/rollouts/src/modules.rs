//! Compiles each module once, however many services use it, and keeps the workers supplied with
//! instances.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use windrose_policy::limits::MAX_MODULE_BYTES;
use windrose_policy::{Binding, Digest, Event, Level, Module, Rejection, Role, Runtime, bundled};
use windrose_source::{Files, read_bytes};
use windrose_state::FileStamps;
use windrose_steer::{BoundRule, Policies};
use windrose_supervisor::{Heartbeat, blocking};

/// How long workers have to pass a replaced policy's state on. The WIT promises this time.
const HANDOVER_TIME: Duration = Duration::from_secs(600);
/// A worker that has used up its spare instance waits at most this long for another.
const MAINTENANCE_INTERVAL: Duration = Duration::from_millis(50);

/// The compiled modules, by digest.
pub struct ModuleCache {
    runtime: Runtime,
    compiled: Mutex<HashMap<Digest, Arc<Module>>>,
    /// These stay compiled, so that going back to one is instant.
    bundled: Vec<Digest>,
    /// What each `.wasm` file held when it was last read.
    files: Mutex<HashMap<PathBuf, (FileStamps, Digest)>>,
    /// The last binding that was replaced, by service, role and whether it was a candidate.
    replaced: Mutex<HashMap<(String, Role, bool), ReplacedBinding>>,
}

struct ReplacedBinding {
    _binding: Arc<Binding>,
    since: Instant,
}

impl ModuleCache {
    pub fn new(workers: usize) -> io::Result<Self> {
        Ok(Self {
            runtime: Runtime::new(workers)?,
            compiled: Mutex::default(),
            bundled: bundled::ALL.iter().map(|policy| Digest::of(policy.wasm)).collect(),
            files: Mutex::default(),
            replaced: Mutex::default(),
        })
    }

    pub fn runtime(&self) -> &Runtime {
        &self.runtime
    }

    /// Returns a module that is compiled already.
    pub fn find(&self, digest: Digest) -> Option<Arc<Module>> {
        self.compiled.lock().get(&digest).cloned()
    }

    /// Returns a module, which stays compiled for as long as it is held. It blocks while it compiles.
    pub fn compile(&self, wasm: &[u8]) -> Result<Arc<Module>, Rejection> {
        if let Some(module) = self.find(Digest::of(wasm)) {
            return Ok(module);
        }
        let module = self.runtime.compile(wasm)?;
        self.compiled.lock().insert(module.digest(), Arc::clone(&module));
        Ok(module)
    }

    /// Returns the module in a file. A file that has not changed is not read while its module is
    /// still compiled.
    pub(crate) fn compile_file(&self, path: &Path, files: &Files) -> Result<Arc<Module>, String> {
        let unreadable = |error| format!("cannot read {}: {error}", path.display());
        let located = files.locate(path).map_err(unreadable)?;
        let known = self.files.lock().get(&located).cloned();
        let unchanged = known.filter(|(stamps, _)| stamps.are_current());
        if let Some(module) = unchanged.and_then(|(_, digest)| self.find(digest)) {
            return Ok(module);
        }

        let read_started = SystemTime::now();
        let wasm = read_bytes(&located, MAX_MODULE_BYTES).map_err(unreadable)?;
        let stamps = FileStamps::new(read_started, [located.clone()]);
        let module = self.compile(&wasm).map_err(|rejection| rejection.to_string())?;
        self.files.lock().insert(located, (stamps, module.digest()));
        Ok(module)
    }

    /// Keeps the bindings that `after` replaces, and with them their state, until their successors
    /// have had time to ask for that.
    pub fn keep_replaced(&self, before: &Policies, after: &Policies) {
        for role in Role::ALL {
            self.keep_if_replaced(before.live(role), after.live(role), false);
            if let Some((old, new)) = before.trial(role).zip(after.trial(role)) {
                self.keep_if_replaced(&old.candidate, &new.candidate, true);
            }
        }
    }

    /// Does what workers leave to others: logging for policies, and building instances.
    pub async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        loop {
            heartbeat.sleep(MAINTENANCE_INTERVAL).await;
            let cache = Arc::clone(&self);
            blocking(move || cache.maintain()).await;
        }
    }

    fn keep_if_replaced(&self, old: &BoundRule, new: &BoundRule, is_candidate: bool) {
        if let Some(binding) = old.binding().filter(|_| old != new) {
            let key = (binding.settings().service.clone(), binding.role(), is_candidate);
            let replaced = ReplacedBinding { _binding: Arc::clone(binding), since: Instant::now() };
            self.replaced.lock().insert(key, replaced);
        }
    }

    fn maintain(&self) {
        while let Some(event) = self.runtime.next_event() {
            handle_event(event);
        }
        self.replaced.lock().retain(|_, replaced| replaced.since.elapsed() < HANDOVER_TIME);

        let mut compiled = self.compiled.lock();
        compiled.retain(|digest, module| {
            Arc::strong_count(module) > 1 || self.bundled.contains(digest)
        });
        self.files.lock().retain(|_, (_, digest)| compiled.contains_key(digest));
        for module in compiled.values() {
            if let Err(error) = module.refill_spares() {
                tracing::debug!(module = %module.digest(), %error, "cannot make an instance yet");
            }
        }
    }
}

fn handle_event(event: Event) {
    match event {
        Event::Fault { binding, fault, backoff: pause } => {
            let service = &binding.settings().service;
            let policy = binding.name();
            tracing::error!(%service, %policy, backoff = ?pause, %fault, "policy failed");
            if let Err(error) = binding.isolate() {
                tracing::warn!(%service, %policy, %error, "policy cannot have instances of its own");
            }
            binding.set_last_fault(&fault);
        }
        Event::Log { binding, level, message } => {
            let service = &binding.settings().service;
            let policy = binding.name();
            match level {
                Level::Debug => tracing::debug!(%service, %policy, "policy says: {message}"),
                Level::Info => tracing::info!(%service, %policy, "policy says: {message}"),
                Level::Warn => tracing::warn!(%service, %policy, "policy says: {message}"),
                Level::Error => tracing::error!(%service, %policy, "policy says: {message}"),
            }
        }
    }
}
