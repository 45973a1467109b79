//! The Debian package, unpacked.

use std::process::Command;

use windrose_harness::{TestDir, free_port};

use crate::assert_contains;
use crate::rig::{ROOT, WINDROSE, run_command};

#[test]
fn the_package_has_a_working_binary_unit_file_man_pages_and_completions() {
    let dir = TestDir::default();
    let shell = |line: &str| {
        run_command(Command::new("bash").args(["-ec", line]).current_dir(dir.path()), true)
    };

    let package = shell(&format!("{ROOT}/packaging/deb {} $PWD", *WINDROSE));

    assert_contains!(
        shell(&format!("dpkg-deb -R {0} root; dpkg-deb -I {0}", package.trim())),
        "Depends: libc6 (>= "
    );

    assert_contains!(
        shell("root/usr/bin/windrose check -c root/etc/windrose/windrose.toml"),
        "ok: 1 zone"
    );
    assert_contains!(
        shell(&format!("root/usr/bin/windrose demo --once --port {}", free_port())),
        "were answered"
    );
    assert_contains!(
        shell("zcat root/usr/share/man/man1/windrose-dnssec-confirm.1.gz"),
        "ds\\-ttl"
    );

    let complete = ". root/usr/share/bash-completion/completions/windrose; COMP_WORDS=(windrose upg); COMP_CWORD=1; \
                    _windrose windrose upg windrose; echo $COMPREPLY";
    assert_eq!(shell(complete), "upgrade\n");
    shell("for script in postinst prerm postrm; do sh -n root/DEBIAN/$script; done");

    shell(
        "sed \"s|=/usr/bin|=$PWD/root/usr/bin|\" root/lib/systemd/system/windrose.service >windrose.service",
    );
    assert_eq!(
        shell("systemd-analyze verify --man=no --recursive-errors=no ./windrose.service"),
        ""
    );
    shell("systemd-analyze security --offline=yes --threshold=25 ./windrose.service");
}
