//! Compiles policies in a child process, and caches their machine code.
//!
//! The memory and time that a compiler takes do not follow from the size of its input, so the server
//! never parses a module that it was given. One child compiles it under limits, and a second loads
//! the result to measure what it will cost. Only then does the server load it.

mod cache;
#[allow(unsafe_code)]
mod child;
#[allow(unsafe_code)]
mod compiled;
mod compiler;
mod machine;
mod parent;
mod protocol;
mod semaphore;

pub use cache::CodeCache;
pub use compiled::Compiled;
pub use compiler::{Compiler, is_small};
pub use machine::{memory_capacity, thread_cpu_time};
pub use protocol::Limits;
