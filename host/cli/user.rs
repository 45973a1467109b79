//! Identifies the user who runs the command.

use std::os::unix::fs::MetadataExt;

/// Returns the name under which the user's changes are recorded in the history.
pub fn current_user() -> Option<String> {
    let from_environment = ["SUDO_USER", "USER", "LOGNAME"]
        .into_iter()
        .find_map(|variable| std::env::var(variable).ok().filter(|name| !name.is_empty()));

    from_environment.or_else(|| {
        let uid = std::fs::metadata("/proc/self").ok()?.uid();
        Some(format!("uid {uid}"))
    })
}
