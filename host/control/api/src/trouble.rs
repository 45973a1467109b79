//! The degraded states of a server, which `status`, the metrics and the alert rules share.

use strum::{IntoStaticStr, VariantArray};

/// One way in which a server is degraded now.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trouble {
    pub kind: TroubleKind,
    /// The line that `status` shows. It names the cause.
    pub message: String,
}

/// What is degraded. It is the label `kind` of `windrose_degraded`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum TroubleKind {
    /// A control task has failed.
    Task,
    /// Checks start later than they are due.
    LateChecks,
    /// Checks cannot be run, so their endpoints keep the health that they had.
    ChecksNotRun,
    /// The state directory cannot be written, or a file in it cannot be used.
    Disk,
    /// The wall clock has jumped.
    Clock,
    /// A policy is not running, because its module is being compiled or cannot be loaded.
    Policy,
    /// A zone that should be signed has no keys.
    UnsignedZone,
    /// A secondary zone cannot be refreshed.
    Transfer,
    /// The copy of a secondary zone cannot be written.
    UnsavedZone,
    /// A zone that was signed elsewhere is not signed with those keys here.
    PresignedZone,
    /// The history cannot be written.
    History,
    /// A log cannot be written.
    Log,
    /// An upstream of the forwarder is down.
    Upstream,
    /// JetStream refuses one of the fleet's streams, or its messages.
    Broker,
    /// This node cannot take up the fleet's files or policies.
    Fleet,
    /// Changes were made on nodes that did not know of each other's.
    Conflict,
    /// A new DNSSEC key waits for a node that is away.
    KeyRollover,
}

impl TroubleKind {
    /// Returns a trouble of this kind.
    pub fn because(self, message: impl Into<String>) -> Trouble {
        Trouble { kind: self, message: message.into() }
    }
}
