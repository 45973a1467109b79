//! `windrose token`

use anyhow::Result;
use clap::Subcommand;
use windrose_control::api::{AccessRole, NewToken, RevokeToken, TokenMade, TokenStatus};

use crate::arguments::word;
use crate::client::Client;
use crate::output::{Output, complain, heading, table};
use crate::policy::user;

#[derive(Subcommand)]
pub enum TokenCommand {
    /// Make a token, and print it this once
    Create {
        /// Who the audit log is to name
        name: String,
        /// A viewer reads; an operator also drains and changes policies; an admin may do all
        #[arg(long, default_value = "viewer", value_parser = word::<AccessRole>(&["viewer", "operator", "admin"]))]
        role: AccessRole,
        /// Limit it to this service; may be repeated
        #[arg(long = "service", value_name = "SERVICE", value_delimiter = ',')]
        services: Vec<String>,
    },
    /// List the tokens
    List,
    /// Make a token useless at once
    Revoke { name: String },
}

pub async fn run(server: &Client, command: TokenCommand, output: Output) -> Result<()> {
    match command {
        TokenCommand::Create { name, role, services } => {
            let services = Some(services).filter(|it| !it.is_empty());
            let made: TokenMade =
                server.post_for("tokens", &NewToken { name, role, services, by: user() }).await?;
            output.report(&made, || {
                complain(format!("{}; it is not shown again", made.done.message));
                made.token.clone()
            })
        }
        TokenCommand::List => {
            let tokens: Vec<TokenStatus> = server.get("tokens").await?;
            output.report(&tokens, || describe(&tokens))
        }
        TokenCommand::Revoke { name } => {
            output.done(&server.post("tokens/revoke", &RevokeToken { name, by: user() }).await?)
        }
    }
}

fn describe(tokens: &[TokenStatus]) -> String {
    if tokens.is_empty() {
        return "there are no named tokens; make one with `windrose token create NAME`".into();
    }
    let mut rows = vec![heading(&["NAME", "ROLE", "CREATED", "BY", "SERVICES"])];
    rows.extend(tokens.iter().map(|TokenStatus { identity, created, by }| {
        let services = identity.services.as_ref().map_or("all".into(), |it| it.join(", "));
        vec![
            identity.name.clone().unwrap_or_default(),
            identity.role.to_string(),
            created.clone(),
            by.clone(),
            services,
        ]
    }));
    table("", &rows)
}
