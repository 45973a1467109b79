//! Writes to the server's log. The server truncates long messages, and drops those over its rate
//! limit.

use std::sync::Once;

pub use crate::bindings::windrose::policy::log::Level;
use crate::host::write;

/// Logs detail that is hidden by default.
pub fn debug(message: &str) {
    write(Level::Debug, message);
}

/// Logs an informational message.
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

/// Installs a panic hook that logs the message. Without it, a panic would reach the host as a bare
/// `unreachable` trap.
pub(crate) fn report_panics() {
    static ONCE: Once = Once::new();
    // The host may read the message only after the trap, so it is never freed.
    ONCE.call_once(|| std::panic::set_hook(Box::new(|panic| error(panic.to_string().leak()))));
}
