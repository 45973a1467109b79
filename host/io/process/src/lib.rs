//! Process management: dropping privileges, notifying systemd, and hot upgrades.

#[allow(unsafe_code)]
mod descriptors;
#[allow(unsafe_code)]
mod detach;
mod handover;
mod privileges;
mod systemd;

pub use handover::{Estate, Predecessor, TAKE_OVER_FLAG, hand_over};
pub use privileges::{Rights, become_user, is_user};
pub use systemd::tell_supervisor;
