//! One module on its way from a file to instances, which happens on a thread of its own.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use windrose_compiler::{CodeCache, Compiler};
use windrose_policy::{Digest, Module, Priority, Rejection, Runtime};
use windrose_supervisor::blocking;

/// What all compilations share.
pub(crate) struct Loader {
    pub(crate) runtime: Runtime,
    pub(crate) compiler: Compiler,
    pub(crate) code_cache: Option<CodeCache>,
    /// Held while a file of the cache is in memory, so that a start does not read all at once.
    pub(crate) reading: Mutex<()>,
}

/// A module that is being compiled, or the outcome of that. It stays known while it is held.
pub struct Compilation {
    pub(crate) digest: Digest,
    pub(crate) wasm: Arc<[u8]>,
    stage: Mutex<Stage>,
    advanced: Condvar,
}

enum Stage {
    ReadingCache,
    Compiling,
    Finished { outcome: Result<Arc<Module>, Rejection>, at: Instant },
}

/// Compilations that a change needs. They stay known while this is held.
#[derive(Default)]
pub struct Compilations(pub(crate) Vec<Arc<Compilation>>);

impl Compilation {
    /// Returns one that has yet to be [started](Self::start).
    pub(crate) fn new(digest: Digest, wasm: Arc<[u8]>) -> Arc<Self> {
        Arc::new(Self { digest, wasm, stage: Stage::ReadingCache.into(), advanced: Condvar::new() })
    }

    pub(crate) fn start(self: &Arc<Self>, loader: &Arc<Loader>, priority: Priority) {
        let compilation = Arc::clone(self);
        let loader = Arc::clone(loader);
        let run = move || {
            let outcome = catch_unwind(AssertUnwindSafe(|| compilation.load(&loader, priority)));
            let panicked = |_| Err(Rejection::Invalid("loading it caused a panic".into()));
            compilation.finish(outcome.unwrap_or_else(panicked));
        };
        if let Err(error) = std::thread::Builder::new().name("policy-load".into()).spawn(run) {
            let cause = format!("there is no thread to compile it on: {error}");
            self.finish(Err(Rejection::Unavailable(cause)));
        }
    }

    /// Starts again, if the machine was the cause of a failure that is at least `age` old.
    pub(crate) fn retry(self: &Arc<Self>, age: Duration, loader: &Arc<Loader>, priority: Priority) {
        let mut stage = self.stage.lock();
        if let Stage::Finished { outcome: Err(rejection), at } = &*stage
            && rejection.is_temporary()
            && at.elapsed() >= age
        {
            *stage = Stage::ReadingCache;
            drop(stage);
            self.start(loader, priority);
        }
    }

    /// Returns the module or why there is none, unless it is too early to say.
    pub fn outcome(&self) -> Option<Result<Arc<Module>, Rejection>> {
        match &*self.stage.lock() {
            Stage::Finished { outcome, .. } => Some(outcome.clone()),
            Stage::ReadingCache | Stage::Compiling => None,
        }
    }

    /// Blocks until there is an outcome, which the compiler's limits ensure.
    pub fn wait(&self) -> Result<Arc<Module>, Rejection> {
        let mut stage = self.stage.lock();
        loop {
            if let Stage::Finished { outcome, .. } = &*stage {
                return outcome.clone();
            }
            self.advanced.wait(&mut stage);
        }
    }

    /// Blocks until there is an outcome, or until `deadline`.
    pub fn wait_until(&self, deadline: Instant) {
        let is_running = |stage: &mut Stage| !matches!(stage, Stage::Finished { .. });
        self.advanced.wait_while_until(&mut self.stage.lock(), is_running, deadline);
    }

    /// Like [`Self::wait_until`], but returns as soon as it is clear that the compiler must run.
    pub(crate) fn wait_for_cache(&self, deadline: Instant) {
        let is_reading = |stage: &mut Stage| matches!(stage, Stage::ReadingCache);
        self.advanced.wait_while_until(&mut self.stage.lock(), is_reading, deadline);
    }

    /// Returns whether anything but this holds the module.
    pub(crate) fn is_module_in_use(&self) -> bool {
        let stage = self.stage.lock();
        matches!(&*stage, Stage::Finished { outcome: Ok(module), .. } if Arc::strong_count(module) > 1)
    }

    fn load(&self, loader: &Loader, priority: Priority) -> Result<Arc<Module>, Rejection> {
        let Loader { runtime, compiler, code_cache, reading } = loader;
        let wasm = || Arc::clone(&self.wasm);

        let reading = reading.lock();
        let cached = code_cache.as_ref().and_then(|cache| cache.read(self.digest));
        match cached.map(|compiled| compiled.load(runtime, wasm(), priority)) {
            None | Some(Err(Rejection::Unavailable(_))) => drop(reading),
            Some(outcome) => return outcome,
        }

        self.advance(Stage::Compiling);
        let compiled = compiler.compile(&self.wasm)?;
        let Some(cache) = code_cache else { return compiled.load(runtime, wasm(), priority) };
        cache.write(self.digest, &compiled);
        compiled.load(runtime, wasm(), priority).inspect_err(|_| cache.remove(self.digest))
    }

    fn finish(&self, outcome: Result<Arc<Module>, Rejection>) {
        self.advance(Stage::Finished { outcome, at: Instant::now() });
    }

    fn advance(&self, stage: Stage) {
        *self.stage.lock() = stage;
        self.advanced.notify_all();
    }
}

impl Compilations {
    pub fn are_finished(&self) -> bool {
        self.0.iter().all(|compilation| compilation.outcome().is_some())
    }

    pub(crate) fn contains(&self, digest: Digest) -> bool {
        self.0.iter().any(|compilation| compilation.digest == digest)
    }

    /// Takes over `others`, and waits for them. The caller must not hold the change lock.
    pub async fn wait_for(&mut self, others: Self) {
        for compilation in others.0 {
            self.0.push(Arc::clone(&compilation));
            blocking(move || drop(compilation.wait())).await;
        }
    }
}
