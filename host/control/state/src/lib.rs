//! The state directory, its file formats, and the stored state that several subsystems share.

#![forbid(unsafe_code)]

pub mod author;
mod change_lock;
pub mod clock;
mod directory;
mod drains;
pub mod files;
mod rollout;
mod rollouts;
mod saving;
mod stamps;
mod stored;
pub mod table_format;
mod transaction;

pub use change_lock::{ChangeGuard, ChangeLock};
pub use directory::{ADMIN_ADDRESS_FILE, StateDir, TOKEN_FILE, ZONES_DIR, new_secret};
pub use drains::{DrainTarget, DrainVersions, Drains};
pub use rollout::{Action, Candidate, Rollout, RolloutEntry, Version};
pub use rollouts::{Rollouts, ServiceRollouts};
pub use saving::save_periodically;
pub use stamps::FileStamps;
pub use stored::{ReadError, Stored};
pub use transaction::Transaction;
