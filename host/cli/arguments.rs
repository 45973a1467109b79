//! The command-line arguments. Clap prints their doc comments as help.

use std::net::IpAddr;
use std::path::PathBuf;

use clap::parser::ValueSource;
use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::acme::AcmeCommand;
use crate::cache::CacheCommand;
use crate::clusters::ClustersCommand;
use crate::dnssec::DnssecCommand;
use crate::fleet::FleetCommand;
use crate::import::ImportCommand;
use crate::logging::LogArguments;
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
    pub connection: ConnectionArguments,
    /// Print the result as JSON
    #[arg(long, global = true, help_heading = "Common options")]
    pub json: bool,
}

impl Arguments {
    /// Parses the command line, and exits if it is invalid. If the default configuration file is
    /// missing, commands that use a name server's file fall back on the packaged one.
    pub fn from_command_line() -> Self {
        let matches = Self::command().get_matches();
        let mut arguments = Self::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());

        let is_explicit = matches.value_source("config") == Some(ValueSource::CommandLine);
        let may_fall_back = !matches!(
            arguments.command,
            Command::Init { .. } | Command::Import(_) | Command::Agent { .. }
        );
        let config = &mut arguments.connection.config;
        let packaged = PathBuf::from("/etc/windrose/windrose.toml");
        if !is_explicit && may_fall_back && !config.exists() && packaged.exists() {
            *config = packaged;
        }
        arguments
    }
}

// The options that locate the configuration and the running server.
#[derive(Args)]
#[command(next_help_heading = "Common options")]
pub struct ConnectionArguments {
    /// The configuration file; if the default is missing, /etc/windrose/windrose.toml is used
    #[arg(long, short, global = true, value_name = "FILE", default_value = "windrose.toml")]
    pub config: PathBuf,
    /// The running server's admin address, or https://HOST:PORT [default: from the configuration]
    #[arg(long, global = true, value_name = "ADDRESS")]
    pub admin: Option<String>,
    /// The file or pipe that contains the API token [default: that of the configuration's server]
    #[arg(long, global = true, value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    /// The PEM CA certificate to trust for https [default: the system's roots]
    #[arg(long, global = true, value_name = "FILE", requires = "admin")]
    pub ca_file: Option<PathBuf>,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a working deployment on loopback, and demonstrate a failover and a policy swap
    Demo(DemoArguments),
    /// Write a starter configuration and zone file
    Init {
        /// The zone's name
        #[arg(long, default_value = "example.com")]
        zone: String,
    },
    /// Convert another DNS server's configuration and zone files
    #[command(subcommand)]
    Import(ImportCommand),
    /// Validate the configuration, its zones and its policies
    Check,
    /// Serve DNS; SIGHUP reloads, SIGTERM stops
    Serve {
        #[command(flatten)]
        log: LogArguments,
        #[arg(long, hide = true)]
        take_over: bool,
    },
    /// Replace the running server with a new process from its binary, without losing a query
    Upgrade,
    /// Run a site's health checks and latency probes for name servers
    Agent {
        #[command(flatten)]
        log: LogArguments,
    },
    /// Print this machine's public key for agent links, generating it if needed
    Key,
    /// Reload the running server's configuration and zones
    Reload {
        /// In a fleet, serve this node's own files instead of the pushed ones, until the next push
        #[arg(long)]
        local: bool,
    },
    /// Send the configuration, and the files that it references, to every node of the fleet
    Push {
        /// Restore the previous push instead
        #[arg(long)]
        rollback: bool,
    },
    /// Manage the fleet's list of nodes
    #[command(subcommand)]
    Fleet(FleetCommand),
    /// Show services, endpoints and policies
    Status {
        /// Show this service only
        service: Option<String>,
    },
    /// Take an endpoint or a site out of the answers
    Drain(DrainArguments),
    /// Return a drained endpoint or site to the answers
    Undrain(DrainArguments),
    /// Show how the answer for a client is chosen
    Explain(ExplainArguments),
    /// Create, test, trial and swap policies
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
    /// Show the DS records of signed zones, and roll over or import their keys
    Dnssec {
        #[command(subcommand)]
        command: Option<DnssecCommand>,
    },
    /// Transfer a secondary zone now, regardless of its serial
    Transfer {
        /// The zone's name
        zone: String,
    },
    /// Manage ACME DNS-01 challenges
    Acme {
        #[command(subcommand)]
        command: Option<AcmeCommand>,
    },
    /// Export query totals by service and period, as CSV or JSON
    Usage(UsageArguments),
    /// Fetch a page and its resources from each site, and show the timings
    PageCheck {
        /// A URL whose host is a service, or an endpoint of one
        url: String,
        /// Fetch from this site; may be repeated [default: this server, and each site with an agent or a node]
        #[arg(long = "site", value_name = "SITE", value_delimiter = ',')]
        sites: Vec<String>,
    },
    /// Create, list and revoke tokens for the API and the dashboard
    #[command(subcommand)]
    Token(TokenCommand),
    /// Compare policies and caches in a simulator
    #[command(subcommand)]
    Sim(SimCommand),
    /// Print a shell completion script
    Completions { shell: clap_complete::Shell },
    /// Write the man pages
    Man {
        /// Where to write them
        directory: PathBuf,
    },
}

#[derive(Args)]
pub struct DemoArguments {
    /// Exit after the tour instead of continuing to serve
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
    /// The query name
    pub name: String,
    /// The client's address or network, sent as EDNS Client Subnet (ECS)
    #[arg(long, value_name = "IP")]
    pub client: Option<String>,
    /// The query's source address [default: 127.0.0.1]
    #[arg(long, value_name = "IP")]
    pub resolver: Option<IpAddr>,
    /// The query type [default: A, or AAAA if only that has an answer]
    #[arg(long = "type", value_name = "TYPE")]
    pub record_type: Option<String>,
}
