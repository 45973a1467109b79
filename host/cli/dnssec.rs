//! `windrose dnssec`

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use windrose_api::{BindKey, ConfirmKey, ImportKeys, ZoneKeys, ZoneOrder, ZoneQuery};
use windrose_source::read_text;

use crate::client::Client;
use crate::output::Output;
use crate::user::current_user;
use crate::values::parse_seconds;

const MAX_KEY_FILE_BYTES: usize = 64 << 10;

#[derive(Subcommand)]
pub enum DnssecCommand {
    /// Show the keys, their DS records and the next step (the default)
    Show {
        /// The zone's name [default: all signed zones]
        zone: Option<String>,
    },
    /// Start a key rollover, by adding a key that signs alongside the old one
    Rollover {
        /// The zone's name
        zone: String,
    },
    /// Confirm that the parent's DS RRset lists only this key, so that the others can be retired
    Confirm {
        /// The zone's name
        zone: String,
        /// The key tag
        tag: u16,
        /// The TTL of the parent's DS records [default: 2d]
        #[arg(long, value_name = "TIME", value_parser = parse_seconds)]
        ds_ttl: Option<u32>,
    },
    /// Import a zone's keys from the files written by BIND's dnssec-keygen
    Import {
        /// The .key or .private file of each key; the other must be in the same directory
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
    },
}

pub async fn run(client: &Client, command: Option<DnssecCommand>, output: Output) -> Result<()> {
    let done = match command.unwrap_or(DnssecCommand::Show { zone: None }) {
        DnssecCommand::Show { zone } => {
            let query = serde_urlencoded::to_string(ZoneQuery { zone })?;
            let zones: Vec<ZoneKeys> = client.get(&format!("dnssec?{query}")).await?;
            ensure!(
                !zones.is_empty(),
                "no zone is signed; set dnssec = true in a [[zone]], and reload"
            );
            return output
                .print(&zones, || Vec::from_iter(zones.iter().map(format_zone)).join("\n\n"));
        }
        DnssecCommand::Rollover { zone } => {
            client.post("dnssec/rollover", &ZoneOrder { zone, by: current_user() }).await?
        }
        DnssecCommand::Confirm { zone, tag, ds_ttl } => {
            let request = ConfirmKey { zone, tag, ds_ttl_seconds: ds_ttl, by: current_user() };
            client.post("dnssec/confirm", &request).await?
        }
        DnssecCommand::Import { files } => {
            let request = ImportKeys { keys: read_keys(&files)?, by: current_user() };
            client.post("dnssec/import", &request).await?
        }
    };
    output.print_done(&done)
}

/// Reads each key once, although a pattern such as `Kexample.com.*` matches several of its files.
fn read_keys(files: &[PathBuf]) -> Result<Vec<BindKey>> {
    let stems: BTreeSet<_> = files.iter().map(|path| key_stem(path)).collect();
    stems.iter().map(|stem| read_key(stem)).collect()
}

fn key_stem(path: &Path) -> PathBuf {
    match path.extension().and_then(|extension| extension.to_str()) {
        Some("key" | "private" | "state") => path.with_extension(""),
        _ => path.into(),
    }
}

fn read_key(stem: &Path) -> Result<BindKey> {
    let read = |extension: &str| {
        let path = stem.with_added_extension(extension);
        let bytes = read_text(&path, MAX_KEY_FILE_BYTES)
            .with_context(|| format!("cannot read {}", path.display()))?;
        anyhow::Ok(String::from_utf8_lossy(&bytes).into_owned())
    };
    Ok(BindKey {
        name: stem.display().to_string(),
        public: read("key")?,
        private: read("private")?,
    })
}

fn format_zone(zone: &ZoneKeys) -> String {
    let state = if zone.signed && !zone.keys.is_empty() { "signed" } else { "not signed" };
    let mut lines = vec![format!("{} is {state}", zone.zone)];
    for key in &zone.keys {
        let until = key.until.as_ref().map(|time| format!(" until {time}")).unwrap_or_default();
        lines.push(format!("key {} ({}) is {}{until}", key.tag, key.algorithm, key.state));
        lines.push(format!("  {}", key.ds));
        lines.push(format!("  {}", key.dnskey));
    }
    lines.push(format!("next: {}", zone.next));
    lines.join("\n")
}
