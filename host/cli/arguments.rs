//! The command line.

use std::net::IpAddr;
use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::parser::ValueSource;
use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};
use serde::de::DeserializeOwned;
use tracing::Level;

use crate::acme::AcmeCommand;
use crate::cache::CacheCommand;
use crate::clusters::ClustersCommand;
use crate::dnssec::DnssecCommand;
use crate::import::ImportCommand;
use crate::policy::PolicyCommand;
use crate::sim::SimCommand;
use crate::token::TokenCommand;
use crate::usage::UsageArguments;

/// An authoritative DNS server that steers each client to the best live server.
#[derive(Parser)]
#[command(name = "windrose", version)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub server: ServerArguments,
    /// Report as JSON
    #[arg(long, global = true, help_heading = "Common options")]
    pub json: bool,
}

impl Arguments {
    /// Commands that need a configuration fall back on that of the package.
    pub fn read() -> Self {
        let matches = Self::command().get_matches();
        let mut arguments = Self::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
        let is_named = matches.value_source("config") == Some(ValueSource::CommandLine);
        let may_make_one = matches!(
            arguments.command,
            Command::Init { .. } | Command::Import(_) | Command::Agent { .. }
        );
        let packaged = PathBuf::from("/etc/windrose/windrose.toml");
        if !is_named && !may_make_one && !arguments.server.config.exists() && packaged.exists() {
            arguments.server.config = packaged;
        }
        arguments
    }
}

#[derive(Args)]
#[command(next_help_heading = "Common options")]
pub struct ServerArguments {
    /// The configuration; if the default is missing, /etc/windrose/windrose.toml
    #[arg(long, short, global = true, value_name = "FILE", default_value = "windrose.toml")]
    pub config: PathBuf,
    /// The running server's admin address, or https://HOST:PORT [default: from the configuration]
    #[arg(long, global = true, value_name = "ADDRESS")]
    pub admin: Option<String>,
    /// The file that holds the token [default: from the configuration]
    #[arg(long, global = true, value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    /// With https, the PEM certificate to trust [default: the system's roots]
    #[arg(long, global = true, value_name = "FILE", requires = "admin")]
    pub ca_file: Option<PathBuf>,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a working deployment on loopback, and show a failover and a policy swap
    Demo(DemoArguments),
    /// Write a configuration and a zone file to start from
    Init {
        /// The zone's name
        #[arg(long, default_value = "example.com")]
        zone: String,
    },
    /// Write a configuration and zone files from those of another server
    #[command(subcommand)]
    Import(ImportCommand),
    /// Report every problem in the configuration, its zones and its policies
    Check,
    /// Serve DNS; SIGHUP reloads, SIGTERM stops
    Serve {
        /// error, warn, info or debug
        #[arg(long, value_name = "LEVEL", default_value = "info")]
        log_level: Level,
        #[arg(long, hide = true)]
        take_over: bool,
    },
    /// Have the running server start its binary again, and hand over to it without losing a query
    Upgrade,
    /// Run a site's checks and probes for name servers
    Agent {
        /// error, warn, info or debug
        #[arg(long, value_name = "LEVEL", default_value = "info")]
        log_level: Level,
    },
    /// Print the public key that links this machine to agents or name servers, making it if need be
    Key,
    /// Have the running server read its files again
    Reload {
        /// In a fleet, serve this node's own files in place of the pushed ones, until the next push
        #[arg(long)]
        local: bool,
    },
    /// Send the configuration, and the files that it names, to every node of the fleet
    Push {
        /// Go back to the version before instead
        #[arg(long)]
        rollback: bool,
    },
    /// Show services, endpoints and policies
    Status {
        /// Show this service only
        service: Option<String>,
    },
    /// Take an endpoint or a site out of the answers
    Drain(DrainArguments),
    /// Put an endpoint or a site back
    Undrain(DrainArguments),
    /// Show why a client gets the answer that it does
    Explain(ExplainArguments),
    /// Write, test, try and swap policies
    #[command(subcommand)]
    Policy(PolicyCommand),
    /// Show which resolvers clients use, as found by colouring
    Clusters {
        #[command(subcommand)]
        command: Option<ClustersCommand>,
    },
    /// Show, search and flush the forwarder's cache
    Cache {
        #[command(subcommand)]
        command: Option<CacheCommand>,
    },
    /// Show the DS records of signed zones, and roll or import their keys
    Dnssec {
        #[command(subcommand)]
        command: Option<DnssecCommand>,
    },
    /// Transfer a secondary zone now, whatever its serial
    Transfer { zone: String },
    /// Serve the challenges that prove a name to a certificate authority
    Acme {
        #[command(subcommand)]
        command: Option<AcmeCommand>,
    },
    /// Export totals by service and period, as CSV or with --json
    Usage(UsageArguments),
    /// Fetch a page and its parts from sites, and show where the time goes
    PageCheck {
        /// A URL whose host is a service, or an endpoint of one
        url: String,
        /// Fetch from here; may be repeated [default: this server, and each site with an agent or a node]
        #[arg(long = "site", value_name = "SITE", value_delimiter = ',')]
        sites: Vec<String>,
    },
    /// Make, list and revoke tokens for the API and the dashboard
    #[command(subcommand)]
    Token(TokenCommand),
    /// Compare policies and caches in a simulator
    #[command(subcommand)]
    Sim(SimCommand),
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
    /// Write the man pages
    Man { folder: PathBuf },
}

#[derive(Args)]
pub struct DemoArguments {
    /// Stop after the tour instead of serving on
    #[arg(long)]
    pub once: bool,
    /// The DNS port [default: 5300, or a free one if that is taken]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    pub port: Option<u16>,
}

#[derive(Args)]
pub struct DrainArguments {
    /// The service's name
    #[arg(required_unless_present = "site")]
    pub service: Option<String>,
    /// The endpoint's address
    #[arg(required_unless_present = "site")]
    pub endpoint: Option<String>,
    /// Every endpoint at this site, in all services
    #[arg(long, conflicts_with_all = ["service", "endpoint"])]
    pub site: Option<String>,
}

#[derive(Args)]
pub struct ExplainArguments {
    /// The name that is asked for
    pub name: String,
    /// The client's address or network, sent as the client subnet
    #[arg(long, value_name = "IP")]
    pub client: Option<String>,
    /// The address that the query comes from [default: 127.0.0.1]
    #[arg(long, value_name = "IP")]
    pub resolver: Option<IpAddr>,
    /// The record type [default: A, or AAAA if only that has an answer]
    #[arg(long = "type", value_name = "TYPE")]
    pub record_type: Option<String>,
}

/// Reads one of some words as the value of the API that has that name.
pub fn word<T: DeserializeOwned + Clone + Send + Sync + 'static>(
    words: &'static [&str],
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(words).try_map(|word| serde_json::from_value(word.into()))
}

pub fn seconds(text: &str) -> Result<u32, &'static str> {
    let seconds = windrose_model::parse_duration(text).and_then(|it| it.as_secs().try_into().ok());
    seconds.ok_or("write a time such as 90, 10m or 2d")
}
