//! Process management: dropping privileges, notifying systemd, and hot upgrades.

#[allow(unsafe_code)]
mod descriptors;
#[allow(unsafe_code)]
mod detach;
mod handover;
mod privileges;
mod signals;
mod systemd;

pub use handover::{InheritedState, OldProcess, TAKE_OVER_FLAG, hand_over};
pub use privileges::{RetainedCapabilities, drop_privileges, user_exists};
pub use signals::survive_file_size_limit;
pub use systemd::notify_systemd;
