//! Finds a compiler that can build for WebAssembly.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, bail};

use crate::TARGET;

pub(crate) enum Route {
    /// The toolchain on the path has the target, as after `rustup target add`.
    Installed,
    /// The tools in `bin`, most often the distribution's, build the standard library from source.
    FromSource { bin: PathBuf, linker: PathBuf },
}

impl Route {
    /// `folder` may choose a toolchain through rustup.
    pub(crate) fn find(folder: &Path) -> Result<Self> {
        let print = |rustc: &Path, what: &[&str]| {
            let output =
                Command::new(rustc).current_dir(folder).arg("--print").args(what).output().ok()?;
            output
                .status
                .success()
                .then(|| PathBuf::from(String::from_utf8_lossy(&output.stdout).trim()))
        };
        if print(Path::new("rustc"), &["target-libdir", "--target", TARGET])
            .is_some_and(|it| it.is_dir())
        {
            return Ok(Self::Installed);
        }
        let path: Vec<_> =
            std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).collect();
        let has_source = |bin: &&PathBuf| {
            let root = print(&bin.join("rustc"), &["sysroot"]);
            root.is_some_and(|it| it.join("lib/rustlib/src/rust/library").is_dir())
        };
        let bin = path.iter().filter(|bin| bin.join("cargo").is_file()).find(has_source);
        let bundled_linker = print(Path::new("rustc"), &["target-libdir"])
            .map(|it| it.with_file_name("bin/rust-lld"));
        let mut linkers =
            bundled_linker.into_iter().chain(path.iter().map(|it| it.join("wasm-ld")));
        match (bin, linkers.find(|it| it.is_file())) {
            (Some(bin), Some(linker)) => Ok(Self::FromSource { bin: bin.clone(), linker }),
            _ => bail!("no Rust compiler here can build for WebAssembly; {}", fix(folder)),
        }
    }

    pub(crate) fn cargo(&self, folder: &Path) -> Command {
        let mut cargo = Command::new("cargo");
        if let Self::FromSource { bin, linker } = self {
            cargo = Command::new(bin.join("cargo"));
            cargo.env("RUSTC", bin.join("rustc"));
            cargo.env("CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_LINKER", linker);
            // Building the standard library is unstable.
            cargo.env("RUSTC_BOOTSTRAP", "1");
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
