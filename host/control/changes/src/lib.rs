//! The one way in which the model changes: validate, prepare, commit.
//!
//! Every producer (the start, a reload, a push, a zone transfer) ends in a change set.
//!
//! - *Prepare* may be slow and may fail. It builds only what the change touches, and alters nothing
//!   that is served or stored. All that it starts is undone by dropping it.
//! - *Commit* renames the staged files, which is its only step that can fail and is undone if it
//!   does. It then swaps the snapshot, and only after that is the change audited.

#![forbid(unsafe_code)]

mod admin_tls;
mod commit;
mod engine;
mod files;
mod load;
mod offline;
mod prepare;
mod producers;
mod restart;
mod services;
mod snapshot;
mod start;

pub use engine::{ChangeEngine, Participants, Step};
pub use offline::{check, check_for_push};
