//! Gives up root.

use std::ffi::CString;
use std::os::unix::fs::chown;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use caps::{CapSet, Capability, CapsHashSet};
use nix::sys::prctl;
use nix::unistd::{User, geteuid, initgroups, setgid, setuid};

/// What the process is to keep of root's powers.
#[derive(Clone, Copy)]
pub struct Rights {
    pub raw_sockets: bool,
    pub low_ports: bool,
}

pub fn is_user(name: &str) -> bool {
    User::from_name(name).is_ok_and(|it| it.is_some())
}

/// Makes the folder `home` for the user, if it is missing. The rights pass only to threads that this one starts
/// afterwards, and to the process that takes over.
pub fn become_user(name: &str, home: &Path, rights: Rights) -> Result<()> {
    let user = User::from_name(name).with_context(|| format!("cannot look up the user {name}"))?;
    let user =
        user.with_context(|| format!("there is no user {name:?}; make it, or change `user`"))?;
    if geteuid() == user.uid {
        return Ok(());
    }
    ensure!(
        geteuid().is_root(),
        "only root can become the user {name}; start as root or as {name}, or remove `user`"
    );
    if !home.exists() {
        std::fs::create_dir_all(home)
            .and_then(|()| chown(home, Some(user.uid.as_raw()), Some(user.gid.as_raw())))
            .with_context(|| format!("cannot make {} for {name}", home.display()))?;
    }
    change(&user, rights).with_context(|| format!("cannot become the user {name}"))
}

fn change(user: &User, rights: Rights) -> Result<()> {
    let wanted = [
        (rights.raw_sockets, Capability::CAP_NET_RAW),
        (rights.low_ports, Capability::CAP_NET_BIND_SERVICE),
    ];
    let held = caps::read(None, CapSet::Permitted)?;
    let kept: CapsHashSet =
        wanted.into_iter().filter(|it| it.0 && held.contains(&it.1)).map(|it| it.1).collect();
    prctl::set_keepcaps(true)?;
    initgroups(&CString::new(&*user.name)?, user.gid)?;
    setgid(user.gid)?;
    setuid(user.uid)?;
    for set in [CapSet::Inheritable, CapSet::Effective, CapSet::Permitted, CapSet::Ambient] {
        caps::set(None, set, &kept)?;
    }
    prctl::set_keepcaps(false)?;
    Ok(prctl::set_no_new_privs()?)
}
