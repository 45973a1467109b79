//! `windrose acme`

use anyhow::Result;
use clap::Subcommand;
use windrose_api::{ChallengeOrder, ChallengeStatus};

use crate::client::Client;
use crate::output::{Output, header_row, table};
use crate::user::current_user;
use crate::values::parse_seconds;

#[derive(Subcommand)]
pub enum AcmeCommand {
    /// List the active challenges (the default)
    List,
    /// Serve a DNS-01 challenge until it expires
    Present {
        /// The name in the certificate, or the name of the TXT record
        name: String,
        /// The text of the TXT record
        #[arg(allow_hyphen_values = true)]
        value: String,
        /// How long to serve it [default: 10m]
        #[arg(long, value_name = "TIME", value_parser = parse_seconds)]
        lasts: Option<u32>,
    },
    /// Remove a challenge before it expires
    Cleanup {
        /// The name in the certificate, or the name of the TXT record
        name: String,
        /// The text of the TXT record [default: all challenges for the name]
        #[arg(allow_hyphen_values = true)]
        value: Option<String>,
    },
}

pub async fn run(client: &Client, command: Option<AcmeCommand>, output: Output) -> Result<()> {
    let (route, name, value, lasts_seconds) = match command.unwrap_or(AcmeCommand::List) {
        AcmeCommand::Present { name, value, lasts } => ("acme/present", name, Some(value), lasts),
        AcmeCommand::Cleanup { name, value } => ("acme/cleanup", name, value, None),
        AcmeCommand::List => {
            let challenges: Vec<ChallengeStatus> = client.get("acme").await?;
            return output.print(&challenges, || format_challenges(&challenges));
        }
    };

    let request = ChallengeOrder { name, value, lasts_seconds, by: current_user() };
    output.print_done(&client.post(route, &request).await?)
}

fn format_challenges(challenges: &[ChallengeStatus]) -> String {
    if challenges.is_empty() {
        return "there are no active challenges".into();
    }

    let mut rows = vec![header_row(&["NAME", "VALUE", "SECONDS LEFT"])];
    rows.extend(challenges.iter().map(|challenge| {
        vec![challenge.name.clone(), challenge.value.clone(), challenge.seconds_left.to_string()]
    }));
    table("", &rows)
}
