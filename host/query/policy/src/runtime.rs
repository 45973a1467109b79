//! The policy compiler, and the queues through which workers offload slow work.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use wasmtime::component::{Component, Linker};
use wasmtime::{Config, Engine, EngineWeak};

use crate::capacity::Capacity;
use crate::context::Context;
use crate::fault::printable;
use crate::instance::Instance;
use crate::slots::SlotAllocator;
use crate::{
    Binding, Code, CpuClock, Digest, Fault, Footprint, Level, Module, Priority, Rejection, Runner,
    imports, limits, to_component, wit,
};

/// Events beyond this many are dropped. A dropped fault is still counted on its binding.
const QUEUE_CAPACITY: usize = 4096;

/// Something that a policy did on a worker.
pub enum Event {
    /// A policy failed, and is skipped for the length of its backoff.
    Fault { binding: Arc<Binding>, fault: Fault, backoff: Duration },
    /// A policy wrote to the log.
    Log { binding: Arc<Binding>, level: Level, message: String },
}

/// The queues from the workers to the control plane.
pub(crate) struct Outbox {
    pub(crate) events: ArrayQueue<Event>,
    /// Instances to free. Unmapping their memory would stall a worker.
    pub(crate) discarded: ArrayQueue<Box<Instance>>,
    pub(crate) faults: AtomicU64,
}

impl Default for Outbox {
    fn default() -> Self {
        Self {
            events: ArrayQueue::new(QUEUE_CAPACITY),
            discarded: ArrayQueue::new(QUEUE_CAPACITY),
            faults: AtomicU64::new(0),
        }
    }
}

impl Outbox {
    pub(crate) fn next_event(&self) -> Option<Event> {
        while self.discarded.pop().is_some() {}
        self.events.pop()
    }
}

/// Compiles modules for a fixed number of workers.
pub struct Runtime {
    pub(crate) linker: Linker<Context>,
    workers: usize,
    pub(crate) pool_slots: Arc<SlotAllocator>,
    pub(crate) capacity: Arc<Capacity>,
    outbox: Arc<Outbox>,
    /// The workers' clock, and the seed of their sampling.
    clock: Option<(CpuClock, u64)>,
}

/// Makes the calls that are running check their deadlines.
pub struct Ticker(EngineWeak);

impl Ticker {
    /// Call this every [`limits::TICK`]. It returns `false` once the runtime is gone.
    pub fn tick(&self) -> bool {
        self.0.upgrade().inspect(Engine::increment_epoch).is_some()
    }
}

impl Runtime {
    pub fn new(workers: usize) -> std::io::Result<Self> {
        Self::with_imports(workers, |linker| imports::link(linker, wit::VERSION))
    }

    /// Has the runners hold policies to their budgets of CPU time. Without a clock, only fuel limits
    /// a call. `seed` decides which calls are sampled.
    pub fn with_clock(self, clock: CpuClock, seed: u64) -> Self {
        Self { clock: Some((clock, seed)), ..self }
    }

    /// Limits the number of linear memories in all instances together.
    pub fn with_capacity(self, memories: usize) -> Self {
        Self { capacity: Arc::new(Capacity::new(memories)), ..self }
    }

    pub(crate) fn with_imports(
        workers: usize,
        link: impl FnOnce(&mut Linker<Context>) -> wasmtime::Result<()>,
    ) -> std::io::Result<Self> {
        let mut config = Config::new();
        config
            .consume_fuel(true)
            .epoch_interruption(true)
            .max_wasm_stack(limits::MAX_STACK_BYTES)
            .wasm_backtrace_max_frames(None)
            // These serve only backtraces and debuggers, and are as large as the code.
            .generate_address_map(false)
            .native_unwind_info(false)
            // Every node must get the same pick from the same module, whatever its processor.
            .cranelift_nan_canonicalization(true)
            .relaxed_simd_deterministic(true);

        let start_error = |error: wasmtime::Error| {
            std::io::Error::other(format!("cannot start the WebAssembly runtime: {error:#}"))
        };
        let engine = Engine::new(&config).map_err(start_error)?;
        let mut linker = Linker::new(&engine);
        link(&mut linker).map_err(start_error)?;

        Ok(Self {
            linker,
            workers: workers.max(1),
            pool_slots: Arc::default(),
            capacity: Arc::new(Capacity::new(usize::MAX)),
            outbox: Arc::default(),
            clock: None,
        })
    }

    /// Returns the number of workers.
    pub fn workers(&self) -> usize {
        self.workers
    }

    /// Returns how much of the capacity is in use. New modules are refused when this would pass 1.
    pub fn capacity_used(&self) -> f64 {
        self.capacity.used_share()
    }

    /// Compiles a policy in this process, and creates instances of it for every worker. Nothing
    /// limits the memory and time that this takes, so a server does it only for bundled policies.
    pub fn compile(&self, wasm: &[u8]) -> Result<Arc<Module>, Rejection> {
        let component = run_compiler(wasm, |wasm| Component::from_binary(self.engine(), wasm))?;
        self.load(wasm.into(), self.link(&component)?, Footprint::default(), Priority::Bundled)
    }

    /// Compiles a policy to machine code for [`Self::deserialize`]. This is as unlimited as
    /// [`Self::compile`].
    pub fn precompile(&self, wasm: &[u8]) -> Result<Vec<u8>, Rejection> {
        run_compiler(wasm, |wasm| self.engine().precompile_component(wasm))
    }

    /// Returns a hash of all that machine code depends on besides the module: the release, the
    /// interface, the compiler with its settings, and the processor's features.
    pub fn fingerprint(&self) -> Digest {
        let mut engine = DefaultHasher::new();
        self.engine().precompile_compatibility_hash().hash(&mut engine);
        let release = env!("CARGO_PKG_VERSION");
        Digest::of(format!("{release} {:x} {}", engine.finish(), wit::SOURCE).as_bytes())
    }

    /// Creates instances of `code` for every worker, if they fit. `wasm` is what it came from.
    pub fn load(
        &self,
        wasm: Arc<[u8]>,
        code: Code,
        footprint: Footprint,
        priority: Priority,
    ) -> Result<Arc<Module>, Rejection> {
        Module::new(self, wasm, code, footprint, priority).map(Arc::new)
    }

    /// Creates the runner for one worker.
    pub fn runner(&self) -> Runner {
        let runner = Runner::new(Arc::clone(&self.outbox), self.pool_slots.capacity());
        match self.clock {
            Some((clock, seed)) => runner.with_clock(clock, seed),
            None => runner,
        }
    }

    pub fn ticker(&self) -> Ticker {
        Ticker(self.engine().weak())
    }

    /// Returns the total number of faults, in all policies since the start.
    pub fn faults(&self) -> u64 {
        self.outbox.faults.load(Ordering::Acquire)
    }

    /// Frees the instances that workers have discarded, and returns the oldest unread event.
    pub fn next_event(&self) -> Option<Event> {
        self.outbox.next_event()
    }

    fn engine(&self) -> &Engine {
        self.linker.engine()
    }
}

/// Passes a policy to `compile` as a component.
fn run_compiler<T>(
    wasm: &[u8],
    compile: impl FnOnce(&[u8]) -> wasmtime::Result<T>,
) -> Result<T, Rejection> {
    let run = || {
        compile(&to_component(wasm)?)
            .map_err(|error| Rejection::Invalid(printable(&format!("{error:#}"))))
    };
    // The file is untrusted input to a large compiler, which may panic on it.
    catch_unwind(AssertUnwindSafe(run))
        .unwrap_or_else(|_| Err(Rejection::Invalid("the compiler panicked".into())))
}
