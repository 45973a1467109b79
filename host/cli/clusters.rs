//! `windrose clusters`

use std::net::IpAddr;

use anyhow::{Context, Result};
use clap::Subcommand;
use windrose_control::api::{ClusterList, ClusterPrefix};

use crate::client::Client;
use crate::output::{Output, heading, table};

#[derive(Subcommand)]
pub enum ClustersCommand {
    /// Show the resolvers and the spare addresses (the default)
    List,
    /// Show which resolver a client uses
    Lookup { client: IpAddr },
    /// Print every prefix with its resolver, as CSV
    Export,
}

pub async fn run(server: &Client, command: Option<ClustersCommand>, output: Output) -> Result<()> {
    match command.unwrap_or(ClustersCommand::List) {
        ClustersCommand::List => {
            let list: ClusterList = server.get("clusters").await?;
            output.report(&list, || describe(&list))
        }
        ClustersCommand::Lookup { client } => {
            let found: Vec<ClusterPrefix> =
                server.get(&format!("clusters/prefixes?client={client}")).await?;
            let it = found.first().with_context(|| {
                format!("no cluster holds {client}; it has not come to a spare address")
            })?;
            output.report(it, || {
                let confidence =
                    it.confidence.map(|it| format!(", confidence {it:.2}")).unwrap_or_default();
                format!(
                    "{} uses the resolver in {}{confidence}; last seen {}",
                    it.prefix, it.resolver, it.seen
                )
            })
        }
        ClustersCommand::Export => {
            let all: Vec<ClusterPrefix> = server.get("clusters/prefixes").await?;
            let line = |it: &ClusterPrefix| {
                format!(
                    "\n{},{},{},{}",
                    it.prefix,
                    it.resolver,
                    confidence(it.confidence, ""),
                    it.seen
                )
            };
            output.report(&all, || {
                format!(
                    "prefix,resolver,confidence,seen{}",
                    String::from_iter(all.iter().map(line))
                )
            })
        }
    }
}

fn confidence(figure: Option<f64>, unknown: &str) -> String {
    figure.map_or(unknown.into(), |it| format!("{it:.2}"))
}

fn describe(list: &ClusterList) -> String {
    let mut clusters = vec![heading(&["RESOLVER", "PREFIXES", "CONFIDENCE"])];
    clusters.extend(list.clusters.iter().map(|it| {
        let note =
            it.blacklisted.as_ref().map(|since| format!("blacklisted at {since}: it ignores TTLs"));
        vec![
            it.resolver.clone(),
            it.prefixes.to_string(),
            confidence(it.confidence, "-"),
            note.unwrap_or_default(),
        ]
    }));
    let mut spares = vec![heading(&["SPARE", "ENDPOINT", "SERVICE", "STATE"])];
    spares.extend(list.spares.iter().map(|it| {
        vec![it.address.to_string(), it.endpoint.clone(), it.service.clone(), it.state.clone()]
    }));
    let clusters = if list.clusters.is_empty() {
        "no client has been mapped yet".into()
    } else {
        table("", &clusters)
    };
    format!("{clusters}\n\n{}", table("", &spares))
}
