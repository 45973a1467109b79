//! Drops root privileges.

use std::ffi::CString;
use std::os::unix::fs::chown;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use caps::{CapSet, Capability, CapsHashSet};
use nix::sys::prctl;
use nix::unistd::{User, geteuid, initgroups, setgid, setuid};

/// The capabilities to keep after dropping root.
#[derive(Clone, Copy)]
pub struct RetainedCapabilities {
    /// Keep `CAP_NET_RAW`.
    pub raw_sockets: bool,
    /// Keep `CAP_NET_BIND_SERVICE`.
    pub low_ports: bool,
}

/// Returns whether the system has a user called `name`.
pub fn user_exists(name: &str) -> bool {
    User::from_name(name).is_ok_and(|user| user.is_some())
}

/// Switches to the user `name`, after creating the directory `home` for it if that is missing.
///
/// The retained capabilities pass only to threads that this thread starts afterwards, and to the
/// new process of a hot upgrade.
pub fn drop_privileges(name: &str, home: &Path, retained: RetainedCapabilities) -> Result<()> {
    let user = User::from_name(name)
        .with_context(|| format!("cannot look up the user {name}"))?
        .with_context(|| format!("there is no user {name:?}; create it, or change `user`"))?;
    if geteuid() == user.uid {
        return Ok(());
    }
    ensure!(
        geteuid().is_root(),
        "only root can become the user {name}; start as root or as {name}, or remove `user`"
    );

    if !home.exists() {
        // The server runs without the directory if it must, and reports that when it opens it.
        let _ = std::fs::create_dir_all(home)
            .and_then(|()| chown(home, Some(user.uid.as_raw()), Some(user.gid.as_raw())));
    }
    switch_user(&user, retained).with_context(|| format!("cannot become the user {name}"))
}

fn switch_user(user: &User, retained: RetainedCapabilities) -> Result<()> {
    let mut wanted = CapsHashSet::new();
    if retained.raw_sockets {
        wanted.insert(Capability::CAP_NET_RAW);
    }
    if retained.low_ports {
        wanted.insert(Capability::CAP_NET_BIND_SERVICE);
    }
    let permitted = caps::read(None, CapSet::Permitted)?;
    let kept: CapsHashSet = wanted.intersection(&permitted).copied().collect();

    prctl::set_keepcaps(true)?;
    initgroups(&CString::new(&*user.name)?, user.gid)?;
    setgid(user.gid)?;
    setuid(user.uid)?;

    for set in [CapSet::Inheritable, CapSet::Effective, CapSet::Permitted, CapSet::Ambient] {
        caps::set(None, set, &kept)?;
    }
    prctl::set_keepcaps(false)?;
    prctl::set_no_new_privs()?;
    Ok(())
}
