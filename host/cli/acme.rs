//! `windrose acme`

use anyhow::Result;
use clap::Subcommand;
use windrose_control::api::{ChallengeOrder, ChallengeStatus};

use crate::arguments::seconds;
use crate::client::Client;
use crate::output::{Output, heading, table};
use crate::policy::user;

#[derive(Subcommand)]
pub enum AcmeCommand {
    /// Show the challenges that are served (the default)
    List,
    /// Serve a DNS-01 challenge for a while
    Present {
        /// The certificate's name, or the record's
        name: String,
        /// The text of the TXT record
        #[arg(allow_hyphen_values = true)]
        value: String,
        /// [default: 10m]
        #[arg(long, value_name = "TIME", value_parser = seconds)]
        lasts: Option<u32>,
    },
    /// Remove a challenge before its time is up
    Cleanup {
        name: String,
        /// [default: all of the name's]
        #[arg(allow_hyphen_values = true)]
        value: Option<String>,
    },
}

pub async fn run(server: &Client, command: Option<AcmeCommand>, output: Output) -> Result<()> {
    let (route, name, value, lasts_seconds) = match command.unwrap_or(AcmeCommand::List) {
        AcmeCommand::Present { name, value, lasts } => ("acme/present", name, Some(value), lasts),
        AcmeCommand::Cleanup { name, value } => ("acme/cleanup", name, value, None),
        AcmeCommand::List => {
            let all: Vec<ChallengeStatus> = server.get("acme").await?;
            let mut rows = vec![heading(&["NAME", "VALUE", "SECONDS LEFT"])];
            rows.extend(
                all.iter()
                    .map(|it| vec![it.name.clone(), it.value.clone(), it.seconds_left.to_string()]),
            );
            return output.report(&all, || {
                if all.is_empty() { "no challenge is served".into() } else { table("", &rows) }
            });
        }
    };
    output.done(
        &server.post(route, &ChallengeOrder { name, value, lasts_seconds, by: user() }).await?,
    )
}
