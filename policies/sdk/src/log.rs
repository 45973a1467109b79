//! Writes to the server's log. The server cuts long messages and drops those beyond its rate.

use std::sync::Once;

pub use crate::bindings::windrose::policy::log::Level;
use crate::host::write;

/// Logs detail that is hidden by default.
pub fn debug(message: &str) {
    write(Level::Debug, message);
}

/// Logs something worth knowing.
pub fn info(message: &str) {
    write(Level::Info, message);
}

/// Logs something that an operator should look into.
pub fn warn(message: &str) {
    write(Level::Warn, message);
}

/// Logs a failure.
pub fn error(message: &str) {
    write(Level::Error, message);
}

/// Without this a panic would reach the host as a bare `unreachable` trap.
pub(crate) fn report_panics() {
    static ONCE: Once = Once::new();
    // The host may read the message only after the trap, so it is never freed.
    ONCE.call_once(|| std::panic::set_hook(Box::new(|panic| error(panic.to_string().leak()))));
}
