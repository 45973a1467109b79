//! `windrose dnssec`

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use windrose_control::api::{BindKey, ConfirmKey, ImportKeys, ZoneKeys, ZoneOrder, ZoneQuery};
use windrose_source::read_text;

use crate::arguments::seconds;
use crate::client::Client;
use crate::output::Output;
use crate::policy::user;

const KEY_FILE_BYTES: usize = 64 << 10;

#[derive(Subcommand)]
pub enum DnssecCommand {
    /// Show the keys, their DS records and the next step (the default)
    Show {
        /// [default: all that are signed]
        zone: Option<String>,
    },
    /// Begin a rollover: add a key that signs beside the old one
    Rollover { zone: String },
    /// Say that the parent's DS names this key alone, so that the others retire
    Confirm {
        zone: String,
        /// The key's tag
        tag: u16,
        /// The TTL of the parent's DS records [default: 2d]
        #[arg(long, value_name = "TIME", value_parser = seconds)]
        ds_ttl: Option<u32>,
    },
    /// Take a zone's keys from the files of BIND's dnssec-keygen
    Import {
        /// The .key or .private file of each; the other lies beside it
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
    },
}

pub async fn run(server: &Client, command: Option<DnssecCommand>, output: Output) -> Result<()> {
    let done = match command.unwrap_or(DnssecCommand::Show { zone: None }) {
        DnssecCommand::Show { zone } => {
            let query = serde_urlencoded::to_string(ZoneQuery { zone })?;
            let zones: Vec<ZoneKeys> = server.get(&format!("dnssec?{query}")).await?;
            ensure!(
                !zones.is_empty(),
                "no zone is signed; set dnssec = true in a [[zone]], and reload"
            );
            return output
                .report(&zones, || Vec::from_iter(zones.iter().map(describe)).join("\n\n"));
        }
        DnssecCommand::Rollover { zone } => {
            server.post("dnssec/rollover", &ZoneOrder { zone, by: user() }).await
        }
        DnssecCommand::Confirm { zone, tag, ds_ttl } => {
            server
                .post(
                    "dnssec/confirm",
                    &ConfirmKey { zone, tag, ds_ttl_seconds: ds_ttl, by: user() },
                )
                .await
        }
        DnssecCommand::Import { files } => {
            server.post("dnssec/import", &ImportKeys { keys: read_keys(&files)?, by: user() }).await
        }
    };
    output.done(&done?)
}

/// `Kexample.com.*` names each key several times.
fn read_keys(files: &[PathBuf]) -> Result<Vec<BindKey>> {
    let stem = |path: &PathBuf| match path.extension().and_then(|it| it.to_str()) {
        Some("key" | "private" | "state") => path.with_extension(""),
        _ => path.clone(),
    };
    let read = |stem: PathBuf| {
        let [public, private] =
            ["key", "private"].map(|it| stem.with_added_extension(it)).map(|path| {
                let text = read_text(&path, KEY_FILE_BYTES)
                    .with_context(|| format!("cannot read {}", path.display()));
                text.map(|it| String::from_utf8_lossy(&it).into_owned())
            });
        Ok(BindKey { name: stem.display().to_string(), public: public?, private: private? })
    };
    std::collections::BTreeSet::from_iter(files.iter().map(stem)).into_iter().map(read).collect()
}

fn describe(zone: &ZoneKeys) -> String {
    let mut lines =
        vec![format!("{} is {}", zone.zone, if zone.signed { "signed" } else { "not signed" })];
    for key in &zone.keys {
        let until = key.until.as_ref().map(|it| format!(" until {it}")).unwrap_or_default();
        lines.push(format!(
            "key {} ({}) is {}{until}\n  {}\n  {}",
            key.tag, key.algorithm, key.state, key.ds, key.dnskey
        ));
    }
    lines.push(format!("next: {}", zone.next));
    lines.join("\n")
}
