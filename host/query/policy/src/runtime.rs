//! The compiler, and the queue on which cores hand over what they must not spend time on.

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
use crate::slots::Slots;
use crate::{Binding, Fault, Level, Module, Rejection, Runner, imports, limits, to_component, wit};

/// Events beyond this are dropped. Faults are counted on their binding all the same.
const QUEUE: usize = 4096;

/// Something that happened on a core.
pub enum Event {
    /// A policy failed, and will rest for `pause`.
    Fault { binding: Arc<Binding>, fault: Fault, pause: Duration },
    /// A policy wrote to the log.
    Log { binding: Arc<Binding>, level: Level, message: String },
}

pub(crate) struct Outbox {
    pub(crate) events: ArrayQueue<Event>,
    /// Instances to free. Unmapping their memory would stall a core.
    pub(crate) spent: ArrayQueue<Box<Instance>>,
    pub(crate) faults: AtomicU64,
}

impl Default for Outbox {
    fn default() -> Self {
        let (events, spent) = (ArrayQueue::new(QUEUE), ArrayQueue::new(QUEUE));
        Self { events, spent, faults: AtomicU64::new(0) }
    }
}

impl Outbox {
    pub(crate) fn next_event(&self) -> Option<Event> {
        while self.spent.pop().is_some() {}
        self.events.pop()
    }
}

/// Compiles modules for a fixed number of cores.
pub struct Runtime {
    linker: Linker<Context>,
    cores: usize,
    stocks: Arc<Slots>,
    outbox: Arc<Outbox>,
}

impl Runtime {
    pub fn new(cores: usize) -> std::io::Result<Self> {
        Self::with_imports(cores, |linker| imports::link(linker, wit::VERSION))
    }

    pub(crate) fn with_imports(
        cores: usize,
        link: impl FnOnce(&mut Linker<Context>) -> wasmtime::Result<()>,
    ) -> std::io::Result<Self> {
        let mut config = Config::new();
        config
            .consume_fuel(true)
            .max_wasm_stack(limits::STACK_BYTES)
            .wasm_backtrace_max_frames(None)
            // Every node must get the same pick from the same module, whatever its processor.
            .relaxed_simd_deterministic(true);
        let linker = Engine::new(&config).and_then(|engine| {
            let mut linker = Linker::new(&engine);
            link(&mut linker).map(|()| linker)
        });
        let linker = linker.map_err(|error| {
            std::io::Error::other(format!("cannot start the WebAssembly runtime: {error:#}"))
        })?;
        Ok(Self { linker, cores: cores.max(1), stocks: Arc::default(), outbox: Arc::default() })
    }

    pub fn cores(&self) -> usize {
        self.cores
    }

    /// Compiles a policy and builds an instance of it for every core. This is slow.
    pub fn compile(&self, wasm: &[u8]) -> Result<Arc<Module>, Rejection> {
        // The file is a stranger's input to a large compiler.
        let component = catch_unwind(AssertUnwindSafe(|| {
            Component::from_binary(self.linker.engine(), &to_component(wasm)?)
                .map_err(|error| Rejection::Invalid(printable(&format!("{error:#}"))))
        }))
        .unwrap_or_else(|_| Err(Rejection::Invalid("the compiler gave up on it".into())))?;
        let linked = self.linker.instantiate_pre(&component).map_err(|error| {
            Rejection::Interface(format!(
                "{}; a policy has no WASI, so build it for wasm32-unknown-unknown",
                printable(&format!("{error:#}"))
            ))
        })?;
        Module::new(wasm, linked, Arc::clone(&self.stocks), self.cores).map(Arc::new)
    }

    /// Makes the runner for one core.
    pub fn runner(&self) -> Runner {
        Runner::new(Arc::clone(&self.outbox), self.stocks.bound())
    }

    /// How many calls have failed, in all policies ever run.
    pub fn faults(&self) -> u64 {
        self.outbox.faults.load(Ordering::Acquire)
    }

    /// Frees the instances that cores are done with, and returns the oldest unread event.
    pub fn next_event(&self) -> Option<Event> {
        self.outbox.next_event()
    }
}
