//! Takes a module through both children, and limits how many run at once.

use windrose_policy::limits::MAX_MODULE_BYTES;
use windrose_policy::{Footprint, Rejection};

use crate::protocol::{Job, Request};
use crate::semaphore::Semaphore;
use crate::{Compiled, Limits, parent};

/// A policy that is built with the SDK is usually a quarter of this.
const MAX_SMALL_BYTES: usize = 512 << 10;

/// Returns whether a module is small enough to be expected to compile in a moment.
pub fn is_small(wasm: &[u8]) -> bool {
    wasm.len() <= MAX_SMALL_BYTES
}

/// Compiles one large module and two small ones at a time, so that a small one never waits for a
/// large one.
pub struct Compiler {
    limits: Limits,
    small: Semaphore,
    large: Semaphore,
}

impl Compiler {
    pub fn new(limits: Limits) -> Self {
        Self { limits, small: Semaphore::new(2), large: Semaphore::new(1) }
    }

    /// Compiles and measures a module. It blocks.
    pub fn compile(&self, wasm: &[u8]) -> Result<Compiled, Rejection> {
        if wasm.len() > MAX_MODULE_BYTES {
            return Err(Rejection::TooLarge);
        }
        let is_background = !is_small(wasm);
        let _permit = if is_background { self.large.acquire() } else { self.small.acquire() };

        let run = |job, payload: &[u8]| {
            let payload_bytes = payload.len();
            parent::run(
                &Request { job, limits: self.limits, is_background, payload_bytes },
                payload,
            )
        };
        let (_, code) = run(Job::Compile, wasm)?;
        let (measured, _) = run(Job::Measure, &code)?;

        // The server also keeps the file, and an image of its data that no measurement shows.
        let shared = measured.shared + 2 * wasm.len() as u64;
        Ok(Compiled { code, footprint: Footprint { shared, ..measured } })
    }
}
