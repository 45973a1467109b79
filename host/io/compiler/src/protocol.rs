//! What passes between the server and its child. Both run the same binary.
//!
//! Each direction has one message: a MessagePack header, and then a payload of the length that it gives.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use windrose_policy::{Footprint, Rejection};

/// A process that starts with this variable set is a child.
pub(crate) const CHILD_VARIABLE: &str = "WINDROSE_POLICY_COMPILER";

/// What one child may use.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Limits {
    pub memory_bytes: u64,
    pub cpu_seconds: u64,
    /// The time after which a child that gets too little of the processor is given up.
    pub elapsed: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self { memory_bytes: 1 << 30, cpu_seconds: 120, elapsed: Duration::from_secs(480) }
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Job {
    /// The payload is a module, and that of the reply is its machine code.
    Compile,
    /// The payload is machine code, and the reply has its footprint.
    Measure,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Request {
    pub(crate) job: Job,
    pub(crate) limits: Limits,
    /// Whether to yield the processor to the server's threads.
    pub(crate) is_background: bool,
    pub(crate) payload_bytes: usize,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Output {
    pub(crate) footprint: Footprint,
    pub(crate) payload_bytes: usize,
}

pub(crate) type Reply = Result<Output, Rejection>;
