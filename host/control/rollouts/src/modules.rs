//! Compiles each module once, however many services use it, and keeps the workers supplied with
//! instances.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use windrose_compiler::{CodeCache, Compiler, Limits, memory_capacity, thread_cpu_time};
use windrose_policy::bundled::Bundled;
use windrose_policy::limits::{MAX_MODULE_BYTES, TICK};
use windrose_policy::{Binding, Digest, Event, Level, Module, Priority, Rejection, Role, Runtime};
use windrose_source::{Files, read_bytes};
use windrose_state::FileStamps;
use windrose_steer::{BoundRule, Policies};
use windrose_supervisor::{Heartbeat, blocking};

use crate::binder::Occasion;
use crate::compilation::{Compilation, Loader};

/// How long workers have to pass a replaced policy's state on. The WIT promises this time.
const HANDOVER_TIME: Duration = Duration::from_secs(600);
/// A worker that has used up its spare instance waits at most this long for another.
const MAINTENANCE_INTERVAL: Duration = Duration::from_millis(50);
/// A module that is sent again this long after the machine failed to compile it gets another try.
const RETRY_ON_REQUEST_AFTER: Duration = Duration::from_secs(1);
/// The directory of machine code, within the state directory.
const CODE_DIR: &str = "compiled";

/// The modules that are compiled or being compiled, by digest.
pub struct ModuleCache {
    loader: Arc<Loader>,
    compilations: Mutex<HashMap<Digest, Arc<Compilation>>>,
    /// By name. These stay compiled, so that going back to one is instant.
    bundled: Mutex<HashMap<&'static str, Arc<Module>>>,
    /// What each `.wasm` file held when it was last read.
    files: Mutex<HashMap<PathBuf, (FileStamps, Digest)>>,
    /// The last binding that was replaced, by service, role and whether it was a candidate.
    replaced: Mutex<HashMap<(String, Role, bool), ReplacedBinding>>,
    /// What the first configuration is bound for.
    pub(crate) first_occasion: Occasion,
}

struct ReplacedBinding {
    _binding: Arc<Binding>,
    since: Instant,
}

impl ModuleCache {
    /// Creates one that keeps nothing on disk, for checking a configuration.
    pub fn new(workers: usize) -> io::Result<Self> {
        Self::create(workers, None, Occasion::Check)
    }

    /// Creates a server's. In an upgrade, another process answers until this one is ready.
    pub fn open(workers: usize, state_dir: &Path, is_upgrade: bool) -> io::Result<Self> {
        let occasion = if is_upgrade { Occasion::Upgrade } else { Occasion::Start };
        let cache = Self::create(workers, Some(state_dir.join(CODE_DIR)), occasion)?;

        // A task would be late whenever the control plane is busy.
        let ticker = cache.runtime().ticker();
        std::thread::Builder::new().name("policy-ticker".into()).spawn(move || {
            while ticker.tick() {
                std::thread::sleep(TICK);
            }
        })?;
        Ok(cache)
    }

    fn create(workers: usize, code_dir: Option<PathBuf>, occasion: Occasion) -> io::Result<Self> {
        let runtime = Runtime::new(workers)?
            .with_capacity(memory_capacity())
            .with_clock(thread_cpu_time, fastrand::u64(..));
        let code_cache = code_dir.map(|directory| CodeCache::new(directory, &runtime));
        let compiler = Compiler::new(Limits::default());
        Ok(Self {
            loader: Arc::new(Loader { runtime, compiler, code_cache, reading: Mutex::default() }),
            compilations: Mutex::default(),
            bundled: Mutex::default(),
            files: Mutex::default(),
            replaced: Mutex::default(),
            first_occasion: occasion,
        })
    }

    pub fn runtime(&self) -> &Runtime {
        &self.loader.runtime
    }

    /// Returns a module that is compiled already.
    pub fn find(&self, digest: Digest) -> Option<Arc<Module>> {
        self.compilation(digest)?.outcome()?.ok()
    }

    /// Returns the file of a module that is compiled or being compiled.
    pub fn wasm(&self, digest: Digest) -> Option<Arc<[u8]>> {
        self.compilation(digest).map(|compilation| Arc::clone(&compilation.wasm))
    }

    /// Returns a module that is being added, which stays compiled for as long as it is held. It
    /// blocks while it compiles, so the caller must not hold the change lock.
    pub fn compile(&self, wasm: &[u8]) -> Result<Arc<Module>, Rejection> {
        self.begin_compiling(wasm).wait()
    }

    /// Begins to compile a module that is being added, unless it is known.
    pub fn begin_compiling(&self, wasm: &[u8]) -> Arc<Compilation> {
        let compilation = self.begin(wasm, Priority::New);
        self.retry(&compilation, RETRY_ON_REQUEST_AFTER, Priority::New);
        compilation
    }

    pub(crate) fn compilation(&self, digest: Digest) -> Option<Arc<Compilation>> {
        self.compilations.lock().get(&digest).cloned()
    }

    pub(crate) fn begin(&self, wasm: &[u8], priority: Priority) -> Arc<Compilation> {
        let digest = Digest::of(wasm);
        let compilation = match self.compilations.lock().entry(digest) {
            Entry::Occupied(known) => return Arc::clone(known.get()),
            Entry::Vacant(place) => Arc::clone(place.insert(Compilation::new(digest, wasm.into()))),
        };
        compilation.start(&self.loader, priority);
        compilation
    }

    /// Starts a compilation again, if the machine made it fail at least `age` ago.
    pub(crate) fn retry(&self, compilation: &Arc<Compilation>, age: Duration, priority: Priority) {
        compilation.retry(age, &self.loader, priority);
    }

    /// Returns a bundled policy. These are small and our own, so they are compiled in this process,
    /// and work where no child can be started.
    pub(crate) fn bundled(&self, policy: &Bundled) -> Result<Arc<Module>, Rejection> {
        if let Some(module) = self.bundled.lock().get(policy.name) {
            return Ok(Arc::clone(module));
        }
        let module = self.runtime().compile(policy.wasm)?;
        self.bundled.lock().insert(policy.name, Arc::clone(&module));
        Ok(module)
    }

    /// Begins to compile the module in a file. A file that has not changed is not read while its
    /// module is still known.
    pub(crate) fn compile_file(
        &self,
        path: &Path,
        files: &Files,
        priority: Priority,
    ) -> Result<Arc<Compilation>, String> {
        let unreadable = |error| format!("cannot read {}: {error}", path.display());
        let located = files.locate(path).map_err(unreadable)?;
        let known = self.files.lock().get(&located).cloned();
        let unchanged = known.filter(|(stamps, _)| stamps.are_current());
        if let Some(compilation) = unchanged.and_then(|(_, digest)| self.compilation(digest)) {
            return Ok(compilation);
        }

        let read_started = SystemTime::now();
        let wasm = read_bytes(&located, MAX_MODULE_BYTES).map_err(unreadable)?;
        let stamps = FileStamps::new(read_started, [located.clone()]);
        let compilation = self.begin(&wasm, priority);
        self.files.lock().insert(located, (stamps, compilation.digest));
        Ok(compilation)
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
        while let Some(event) = self.runtime().next_event() {
            handle_event(event);
        }
        self.replaced.lock().retain(|_, replaced| replaced.since.elapsed() < HANDOVER_TIME);

        // Instances are made and freed outside the lock, because that can be slow.
        let mut compilations = self.compilations.lock();
        let is_unused = |_: &Digest, compilation: &mut Arc<Compilation>| {
            Arc::strong_count(compilation) == 1 && !compilation.is_module_in_use()
        };
        let unused: Vec<_> = compilations.extract_if(is_unused).collect();
        self.files.lock().retain(|_, (_, digest)| compilations.contains_key(digest));
        let compiled = compilations.values().filter_map(|compilation| compilation.outcome()?.ok());
        let mut modules: Vec<_> = compiled.collect();
        drop(compilations);
        drop(unused);

        modules.extend(self.bundled.lock().values().cloned());
        for module in modules {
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
            if fault.spoils_instance()
                && let Err(error) = binding.isolate(Priority::Accepted)
            {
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
