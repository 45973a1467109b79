//! The state directory, its file formats, and the stored state that several subsystems share.

#![forbid(unsafe_code)]

mod admin_files;
pub mod author;
mod background;
mod change_lock;
pub mod clock;
mod directory;
mod drains;
mod faults;
pub mod files;
mod lock;
mod rollout;
mod rollouts;
mod saving;
mod stamps;
mod stored;
pub mod table_format;
mod transaction;
mod upkeep;

pub use admin_files::{ADMIN_ADDRESS_FILE, TOKEN_FILE, new_secret};
pub use change_lock::{ChangeGuard, ChangeLock};
pub use directory::{StateDir, ZONES_DIR};
pub use drains::{DrainTarget, DrainVersions, Drains};
pub use rollout::{Action, Candidate, Rollout, RolloutEntry, Version};
pub use rollouts::{Rollouts, ServiceRollouts};
pub use saving::save_periodically;
pub use stamps::FileStamps;
pub use stored::{ReadError, Stored};
pub use transaction::Transaction;
