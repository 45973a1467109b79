//! The ways in which a policy is turned away or fails.

use std::fmt;

use wasmtime::Trap;

use crate::{Role, limits, wit};

/// Why a module cannot be put to use.
#[derive(Debug, thiserror::Error)]
pub enum Rejection {
    #[error("it is larger than the limit of {} MiB", limits::MODULE_BYTES >> 20)]
    TooLarge,
    #[error("it is not a WebAssembly file")]
    NotWasm,
    #[error("it is not a valid WebAssembly component: {0}")]
    Invalid(String),
    #[error(
        "it does not fit the interface {package}@{version}: {0}",
        package = wit::PACKAGE,
        version = wit::VERSION
    )]
    Interface(String),
    #[error("it is not a {0} policy, but a {other} policy", other = .0.other())]
    WrongRole(Role),
    #[error("it refused its parameters: {0}")]
    Refused(String),
    #[error("it failed when tried: {0}")]
    Failed(String),
}

/// A call into a policy that gave no usable result.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("`{export}` {}", Cause(.error))]
    Trap { export: &'static str, error: wasmtime::Error },
    #[error("`configure` refused: {0}")]
    Refused(String),
    #[error("it picked position {position} in a pool of {pool}")]
    ForeignPick { position: u32, pool: usize },
    #[error("it picked position {0} twice")]
    RepeatedPick(u32),
}

/// A [`Fault`] as metrics count it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FaultKind {
    Trap,
    Fuel,
    Memory,
    BadPick,
}

/// Raised by the host inside a call, to end it.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Violation {
    #[error("grew its memory or tables past the limit")]
    Memory,
    #[error("added more picks than were wanted")]
    SurplusPick,
}

impl Fault {
    pub fn kind(&self) -> FaultKind {
        match self {
            Self::Trap { error, .. } => match (error.downcast_ref(), error.downcast_ref()) {
                (Some(Trap::OutOfFuel), _) => FaultKind::Fuel,
                (_, Some(Violation::Memory)) => FaultKind::Memory,
                (_, Some(Violation::SurplusPick)) => FaultKind::BadPick,
                _ => FaultKind::Trap,
            },
            Self::Refused(_) => FaultKind::Trap,
            Self::ForeignPick { .. } | Self::RepeatedPick(_) => FaultKind::BadPick,
        }
    }
}

impl FaultKind {
    pub const ALL: [Self; 4] = [Self::Trap, Self::Fuel, Self::Memory, Self::BadPick];

    pub fn label(self) -> &'static str {
        match self {
            Self::Trap => "trap",
            Self::Fuel => "fuel",
            Self::Memory => "memory",
            Self::BadPick => "bad_pick",
        }
    }
}

struct Cause<'a>(&'a wasmtime::Error);

impl fmt::Display for Cause<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.0.downcast_ref::<Trap>(), self.0.downcast_ref::<Violation>()) {
            (Some(Trap::OutOfFuel), _) => f.write_str("ran out of fuel"),
            (_, Some(violation)) => violation.fmt(f),
            _ => write!(f, "trapped ({:#})", self.0),
        }
    }
}

/// Makes a policy's text fit for one line of a log or a terminal.
pub(crate) fn printable(text: &str) -> String {
    let chars = text.chars().take(limits::MESSAGE_CHARS);
    chars.map(|c| if c.is_control() { ' ' } else { c }).collect()
}
