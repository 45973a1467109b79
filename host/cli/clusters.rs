//! `windrose clusters`

use std::net::IpAddr;

use anyhow::{Context, Result};
use clap::Subcommand;
use windrose_api::{ClusterList, ClusterPrefix};

use crate::client::Client;
use crate::output::{Output, header_row, or_dash, table};

#[derive(Subcommand)]
pub enum ClustersCommand {
    /// Show the resolvers and the spare addresses (the default)
    List,
    /// Show which resolver a client uses
    Lookup {
        /// The client's address
        client: IpAddr,
    },
    /// Print every prefix with its resolver, as CSV
    Export,
}

pub async fn run(client: &Client, command: Option<ClustersCommand>, output: Output) -> Result<()> {
    match command.unwrap_or(ClustersCommand::List) {
        ClustersCommand::List => {
            let list: ClusterList = client.get("clusters").await?;
            output
                .print(&list, || format!("{}\n\n{}", format_clusters(&list), format_spares(&list)))
        }
        ClustersCommand::Lookup { client: address } => {
            let prefixes: Vec<ClusterPrefix> =
                client.get(&format!("clusters/prefixes?client={address}")).await?;
            let prefix = prefixes.first().with_context(|| {
                format!("no cluster contains {address}; it has not connected to a spare address")
            })?;
            output.print(prefix, || format_prefix(prefix))
        }
        ClustersCommand::Export => {
            let prefixes: Vec<ClusterPrefix> = client.get("clusters/prefixes").await?;
            output.print(&prefixes, || format_csv(&prefixes))
        }
    }
}

fn format_confidence(confidence: f64) -> String {
    format!("{confidence:.2}")
}

fn format_prefix(entry: &ClusterPrefix) -> String {
    let ClusterPrefix { prefix, resolver, seen, .. } = entry;
    let confidence =
        entry.confidence.map(|value| format!(", confidence {value:.2}")).unwrap_or_default();
    format!("{prefix} uses the resolver in {resolver}{confidence}; last seen {seen}")
}

fn format_csv(entries: &[ClusterPrefix]) -> String {
    let mut lines = vec!["prefix,resolver,confidence,seen".to_owned()];
    for ClusterPrefix { prefix, resolver, confidence, seen, .. } in entries {
        let confidence = confidence.map(format_confidence).unwrap_or_default();
        lines.push(format!("{prefix},{resolver},{confidence},{seen}"));
    }
    lines.join("\n")
}

fn format_clusters(list: &ClusterList) -> String {
    if list.clusters.is_empty() {
        return "no client has been mapped yet".into();
    }

    let mut rows = vec![header_row(&["RESOLVER", "PREFIXES", "CONFIDENCE"])];
    for cluster in &list.clusters {
        let blacklisted = cluster.blacklisted.as_ref();
        let note = blacklisted.map(|since| format!("blacklisted at {since}: it ignores TTLs"));
        rows.push(vec![
            cluster.resolver.clone(),
            cluster.prefixes.to_string(),
            or_dash(cluster.confidence.map(format_confidence)),
            note.unwrap_or_default(),
        ]);
    }
    table("", &rows)
}

fn format_spares(list: &ClusterList) -> String {
    let mut rows = vec![header_row(&["SPARE", "ENDPOINT", "SERVICE", "STATE"])];
    rows.extend(list.spares.iter().map(|spare| {
        vec![
            spare.address.to_string(),
            spare.endpoint.clone(),
            spare.service.clone(),
            spare.state.clone(),
        ]
    }));
    table("", &rows)
}
