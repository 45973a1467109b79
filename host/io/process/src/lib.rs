//! What the server needs of the system as a process.

#[allow(unsafe_code)]
mod descriptors;
mod handover;
#[allow(unsafe_code)]
mod orphan;
mod privileges;
mod supervisor;

pub use handover::{Estate, Predecessor, TAKE_OVER, hand_over};
pub use privileges::{Rights, become_user, is_user};
pub use supervisor::tell_supervisor;
