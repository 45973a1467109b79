//! Finds a compiler that can build for WebAssembly.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, bail};

use crate::TARGET;

pub(crate) enum Compiler {
    /// The toolchain on `PATH` has the target installed, for example by `rustup target add`.
    WithTarget,
    /// The toolchain in `bin`, usually the distribution's, builds the standard library from source.
    BuildStd { bin: PathBuf, linker: PathBuf },
}

impl Compiler {
    /// Finds a compiler for the package in `directory`, which may select one through rustup.
    pub(crate) fn find(directory: &Path) -> Result<Self> {
        let default_rustc = Path::new("rustc");
        let target_libdir =
            print_path(default_rustc, directory, &["target-libdir", "--target", TARGET]);
        if target_libdir.is_some_and(|libdir| libdir.is_dir()) {
            return Ok(Self::WithTarget);
        }

        let search_path: Vec<_> =
            std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).collect();
        let has_std_source = |bin: &Path| {
            let sysroot = print_path(&bin.join("rustc"), directory, &["sysroot"]);
            sysroot.is_some_and(|sysroot| sysroot.join("lib/rustlib/src/rust/library").is_dir())
        };
        let bin = search_path.iter().find(|bin| bin.join("cargo").is_file() && has_std_source(bin));

        let host_libdir = print_path(default_rustc, directory, &["target-libdir"]);
        let bundled_linker = host_libdir.map(|libdir| libdir.with_file_name("bin/rust-lld"));
        let system_linkers = search_path.iter().map(|bin| bin.join("wasm-ld"));
        let linker =
            bundled_linker.into_iter().chain(system_linkers).find(|linker| linker.is_file());

        match (bin, linker) {
            (Some(bin), Some(linker)) => Ok(Self::BuildStd { bin: bin.clone(), linker }),
            _ => bail!(
                "no Rust compiler here can build for WebAssembly; {}",
                install_hint(directory)
            ),
        }
    }

    /// Returns a Cargo command that uses this compiler in `directory`.
    pub(crate) fn cargo(&self, directory: &Path) -> Command {
        let mut cargo = Command::new("cargo");
        if let Self::BuildStd { bin, linker } = self {
            cargo = Command::new(bin.join("cargo"));
            cargo.env("RUSTC", bin.join("rustc"));
            cargo.env("CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_LINKER", linker);
            // `-Zbuild-std` is unstable.
            cargo.env("RUSTC_BOOTSTRAP", "1");
        }

        cargo.current_dir(directory);
        cargo
    }

    /// Returns the extra arguments for `cargo build`.
    pub(crate) fn build_arguments(&self) -> &'static [&'static str] {
        match self {
            Self::WithTarget => &[],
            Self::BuildStd { .. } => &["-Zbuild-std=std,panic_abort"],
        }
    }
}

/// Runs `rustc --print` in `directory`, and returns the path that it prints.
fn print_path(rustc: &Path, directory: &Path, arguments: &[&str]) -> Option<PathBuf> {
    let output =
        Command::new(rustc).current_dir(directory).arg("--print").args(arguments).output().ok()?;
    output.status.success().then(|| PathBuf::from(String::from_utf8_lossy(&output.stdout).trim()))
}

fn install_hint(directory: &Path) -> String {
    let has_rustup =
        Command::new("rustup").current_dir(directory).arg("--version").output().is_ok();
    let action = if has_rustup { "run" } else { "install Rust with rustup and run" };
    format!(
        "{action} `rustup target add {TARGET}`, \
         or on Debian `apt-get install build-essential rustc-web cargo-web rust-web-src lld`"
    )
}
