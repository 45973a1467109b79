//! The history: collects counts and events, writes them to the history's database, and answers
//! questions about them.

#![forbid(unsafe_code)]

mod clock_watch;
mod collect;
mod queries;
mod recorder;
mod series;

pub use recorder::Recorder;
