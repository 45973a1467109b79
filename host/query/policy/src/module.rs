//! A compiled policy, with instances kept ready for the cores.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use wasmtime::component::InstancePre;

use crate::context::Context;
use crate::instance::Instance;
use crate::slots::Slots;
use crate::stock::Stock;
use crate::{Digest, Rejection, Role, limits};

/// A number that is never given out twice, and is never 0.
pub(crate) fn unique_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

pub struct Module {
    /// For all bindings that are not isolated.
    pub(crate) shared: Arc<Stock>,
    /// The service ids of its bindings.
    pub(crate) seats: Slots,
    /// For those that are.
    wards: Mutex<Vec<Weak<Stock>>>,
    stocks: Arc<Slots>,
    cores: usize,
    wasm: Box<[u8]>,
    digest: Digest,
    linked: InstancePre<Context>,
    roles: [bool; 2],
    /// By role.
    pub(crate) takes_state: [bool; 2],
}

impl Module {
    pub(crate) fn new(
        wasm: &[u8],
        linked: InstancePre<Context>,
        stocks: Arc<Slots>,
        cores: usize,
    ) -> Result<Self, Rejection> {
        let first = Instance::new(&linked, 0)?;
        let module = Self {
            shared: Arc::new(Stock::new(stocks.take(), cores)),
            seats: Slots::default(),
            wards: Mutex::default(),
            stocks,
            cores,
            wasm: wasm.into(),
            digest: Digest::of(wasm),
            linked,
            roles: Role::ALL.map(|role| first.has(role)),
            takes_state: Role::ALL.map(|role| first.takes_state(role)),
        };
        module.shared.fill(&module)?;
        Ok(module)
    }

    /// The file that it was compiled from.
    pub fn wasm(&self) -> &[u8] {
        &self.wasm
    }

    /// The hash of that file.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    pub fn has(&self, role: Role) -> bool {
        self.roles[role as usize]
    }

    /// Replaces the spare instances that cores have taken.
    pub fn restock(&self) -> Result<(), Rejection> {
        self.shared.refill(self)?;
        self.wards().iter().filter_map(Weak::upgrade).try_for_each(|ward| ward.refill(self))
    }

    /// Instances apart from the shared ones. Once there are too many, the last are shared again.
    pub(crate) fn ward(&self) -> Result<Arc<Stock>, Rejection> {
        let mut wards = self.wards();
        wards.retain(|ward| ward.strong_count() > 0);
        if let Some(last) = wards.get(limits::WARDS - 1).and_then(Weak::upgrade) {
            return Ok(last);
        }
        let ward = Arc::new(Stock::new(self.stocks.take(), self.cores));
        ward.fill(self)?;
        wards.push(Arc::downgrade(&ward));
        Ok(ward)
    }

    pub(crate) fn instantiate(&self) -> Result<Box<Instance>, Rejection> {
        Instance::new(&self.linked, self.seats.bound()).map(Box::new)
    }

    fn wards(&self) -> MutexGuard<'_, Vec<Weak<Stock>>> {
        self.wards.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
