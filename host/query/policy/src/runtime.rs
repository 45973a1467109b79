//! The policy compiler, and the queues through which workers offload slow work.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use wasmtime::component::{Component, Linker};
use wasmtime::{Config, Engine};

use crate::context::Context;
use crate::fault::printable;
use crate::instance::Instance;
use crate::slots::SlotAllocator;
use crate::{Binding, Fault, Level, Module, Rejection, Runner, imports, limits, to_component, wit};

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
    linker: Linker<Context>,
    workers: usize,
    pool_slots: Arc<SlotAllocator>,
    outbox: Arc<Outbox>,
}

impl Runtime {
    pub fn new(workers: usize) -> std::io::Result<Self> {
        Self::with_imports(workers, |linker| imports::link(linker, wit::VERSION))
    }

    pub(crate) fn with_imports(
        workers: usize,
        link: impl FnOnce(&mut Linker<Context>) -> wasmtime::Result<()>,
    ) -> std::io::Result<Self> {
        let mut config = Config::new();
        config
            .consume_fuel(true)
            .max_wasm_stack(limits::MAX_STACK_BYTES)
            .wasm_backtrace_max_frames(None)
            // Every node must get the same pick from the same module, whatever its processor.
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
            outbox: Arc::default(),
        })
    }

    /// Returns the number of workers.
    pub fn workers(&self) -> usize {
        self.workers
    }

    /// Compiles a policy, and creates instances of it for every worker. This is slow.
    pub fn compile(&self, wasm: &[u8]) -> Result<Arc<Module>, Rejection> {
        let compile = || {
            Component::from_binary(self.linker.engine(), &to_component(wasm)?)
                .map_err(|error| Rejection::Invalid(printable(&format!("{error:#}"))))
        };
        // The file is untrusted input to a large compiler, which may panic on it.
        let component = catch_unwind(AssertUnwindSafe(compile))
            .unwrap_or_else(|_| Err(Rejection::Invalid("the compiler panicked".into())))?;

        let linked = self.linker.instantiate_pre(&component).map_err(|error| {
            Rejection::Interface(format!(
                "{}; a policy has no WASI, so build it for wasm32-unknown-unknown",
                printable(&format!("{error:#}"))
            ))
        })?;
        Module::new(wasm, linked, Arc::clone(&self.pool_slots), self.workers).map(Arc::new)
    }

    /// Creates the runner for one worker.
    pub fn runner(&self) -> Runner {
        Runner::new(Arc::clone(&self.outbox), self.pool_slots.capacity())
    }

    /// Returns the total number of faults, in all policies since the start.
    pub fn faults(&self) -> u64 {
        self.outbox.faults.load(Ordering::Acquire)
    }

    /// Frees the instances that workers have discarded, and returns the oldest unread event.
    pub fn next_event(&self) -> Option<Event> {
        self.outbox.next_event()
    }
}
