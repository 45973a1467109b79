//! Finds a compiler that can build for WebAssembly.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, bail};

use crate::TARGET;

const SYSTEM_RUSTC: &str = "/usr/bin/rustc";
const SYSTEM_CARGO: &str = "/usr/bin/cargo";

pub(crate) enum Route {
    /// The toolchain on the path has the target, as after `rustup target add`.
    Installed,
    /// The distribution's compiler builds the standard library from its source.
    FromSource { linker: PathBuf },
}

impl Route {
    /// `folder` may choose a toolchain through rustup.
    pub(crate) fn find(folder: &Path) -> Result<Self> {
        let print = |rustc: &str, what: &[&str]| {
            let output =
                Command::new(rustc).current_dir(folder).arg("--print").args(what).output().ok()?;
            output
                .status
                .success()
                .then(|| PathBuf::from(String::from_utf8_lossy(&output.stdout).trim()))
        };
        if print("rustc", &["target-libdir", "--target", TARGET]).is_some_and(|it| it.is_dir()) {
            return Ok(Self::Installed);
        }
        let source =
            print(SYSTEM_RUSTC, &["sysroot"]).map(|root| root.join("lib/rustlib/src/rust/library"));
        let bundled_linker =
            print("rustc", &["target-libdir"]).map(|it| it.with_file_name("bin/rust-lld"));
        let linker =
            bundled_linker.into_iter().chain(["/usr/bin/wasm-ld".into()]).find(|it| it.is_file());
        match linker {
            Some(linker)
                if source.is_some_and(|it| it.is_dir()) && Path::new(SYSTEM_CARGO).is_file() =>
            {
                Ok(Self::FromSource { linker })
            }
            _ => bail!("no Rust compiler here can build for WebAssembly; {}", fix(folder)),
        }
    }

    pub(crate) fn cargo(&self, folder: &Path) -> Command {
        let mut cargo = Command::new(match self {
            Self::Installed => "cargo",
            Self::FromSource { .. } => SYSTEM_CARGO,
        });
        if let Self::FromSource { linker } = self {
            cargo.envs([
                ("RUSTC", OsStr::new(SYSTEM_RUSTC)),
                // Building the standard library is unstable.
                ("RUSTC_BOOTSTRAP", OsStr::new("1")),
                ("CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_LINKER", linker.as_os_str()),
            ]);
        }
        cargo.current_dir(folder);
        cargo
    }

    pub(crate) fn build_arguments(&self) -> &'static [&'static str] {
        match self {
            Self::Installed => &[],
            Self::FromSource { .. } => &["-Zbuild-std=std,panic_abort"],
        }
    }
}

fn fix(folder: &Path) -> String {
    let has_rustup = Command::new("rustup").current_dir(folder).arg("--version").output().is_ok();
    let first = if has_rustup { "run" } else { "install Rust with rustup and run" };
    format!(
        "{first} `rustup target add {TARGET}`, \
         or on Debian `apt-get install build-essential rustc-web cargo-web rust-web-src lld`"
    )
}
