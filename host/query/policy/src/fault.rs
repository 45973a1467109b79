//! Errors from loading and from calling a policy.

use std::fmt;

use serde::{Deserialize, Serialize};
use wasmtime::Trap;

use crate::{Role, limits, wit};

/// Why a module or a binding cannot be used.
#[derive(Clone, Debug, thiserror::Error, Serialize, Deserialize)]
pub enum Rejection {
    #[error("it is larger than the limit of {} MiB", limits::MAX_MODULE_BYTES >> 20)]
    TooLarge,
    #[error("it is not a WebAssembly file")]
    NotWasm,
    #[error("it is not a valid WebAssembly component: {0}")]
    Invalid(String),
    #[error(
        "it does not match the interface {package}@{version}: {0}",
        package = wit::PACKAGE,
        version = wit::VERSION
    )]
    Interface(String),
    #[error("it is not a {0} policy, but a {other} policy", other = .0.other())]
    WrongRole(Role),
    #[error("it refused its parameters: {0}")]
    Refused(String),
    #[error("it failed validation: {0}")]
    Failed(String),
    /// It takes more memory or time to compile or to load than a module may.
    #[error("{0}")]
    Limit(String),
    #[error(
        "there is no room for it: its instances need {needed} linear memories, and {used} of the \
         {limit} that fit in this process are in use"
    )]
    NoRoom { needed: usize, used: usize, limit: usize },
    /// The machine is at fault, and not the module.
    #[error("{0}")]
    Unavailable(String),
}

impl Rejection {
    /// Returns whether the same module may be accepted later.
    pub fn is_temporary(&self) -> bool {
        matches!(self, Self::NoRoom { .. } | Self::Unavailable(_))
    }
}

/// A call into a policy that gave no usable result.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("`{export}` {}", TrapCause(.error))]
    Trap { export: &'static str, error: wasmtime::Error },
    #[error("`configure` refused: {0}")]
    Refused(String),
    #[error("it picked position {position} in a pool of {pool}")]
    PickOutOfRange { position: u32, pool: usize },
    #[error("it picked position {0} twice")]
    DuplicatePick(u32),
    #[error("it took more than its share of a worker's time")]
    OverBudget,
}

/// The class of a [`Fault`] in metrics.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum FaultKind {
    Trap,
    Fuel,
    Memory,
    BadPick,
    Time,
}

/// An error that the host raises inside a call to abort it.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Violation {
    #[error("grew its memory or tables past the limit")]
    Memory,
    #[error("added more picks than were wanted")]
    TooManyPicks,
    #[error("took longer than one call may")]
    Deadline,
}

impl Fault {
    pub fn kind(&self) -> FaultKind {
        match self {
            Self::Trap { error, .. } => match (error.downcast_ref(), error.downcast_ref()) {
                (Some(Trap::OutOfFuel), _) => FaultKind::Fuel,
                (_, Some(Violation::Memory)) => FaultKind::Memory,
                (_, Some(Violation::TooManyPicks)) => FaultKind::BadPick,
                (_, Some(Violation::Deadline)) => FaultKind::Time,
                _ => FaultKind::Trap,
            },
            Self::Refused(_) => FaultKind::Trap,
            Self::PickOutOfRange { .. } | Self::DuplicatePick(_) => FaultKind::BadPick,
            Self::OverBudget => FaultKind::Time,
        }
    }

    /// Returns whether the instance can no longer be used. A trap poisons it, and after an invalid
    /// pick its state is suspect too.
    pub fn spoils_instance(&self) -> bool {
        !matches!(self, Self::OverBudget)
    }
}

impl FaultKind {
    pub const ALL: [Self; 5] = [Self::Trap, Self::Fuel, Self::Memory, Self::BadPick, Self::Time];

    /// Returns the metric label value.
    pub fn label(self) -> &'static str {
        self.into()
    }
}

/// Describes why a call trapped.
struct TrapCause<'a>(&'a wasmtime::Error);

impl fmt::Display for TrapCause<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.0.downcast_ref::<Trap>(), self.0.downcast_ref::<Violation>()) {
            (Some(Trap::OutOfFuel), _) => f.write_str("ran out of fuel"),
            (_, Some(violation)) => violation.fmt(f),
            _ => write!(f, "trapped ({:#})", self.0),
        }
    }
}

/// Truncates text from a policy and replaces its control characters, so that it is safe to print
/// on one line of a log or a terminal.
pub(crate) fn printable(text: &str) -> String {
    let chars = text.chars().take(limits::MAX_MESSAGE_CHARS);
    chars.map(|c| if c.is_control() { ' ' } else { c }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn metric_labels_keep_their_released_values() {
        let labels = FaultKind::ALL.map(FaultKind::label);
        assert_eq!(labels, ["trap", "fuel", "memory", "bad_pick", "time"]);
    }

    #[test]
    fn a_policy_cannot_forge_or_flood_log_lines() {
        assert_eq!(printable("a\nb\x1b[0m"), "a b [0m");
        assert_eq!(printable(&"é".repeat(1000)).chars().count(), limits::MAX_MESSAGE_CHARS);
    }
}
