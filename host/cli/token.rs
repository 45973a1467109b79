//! `windrose token`

use anyhow::Result;
use clap::Subcommand;
use windrose_api::{AccessRole, NewToken, RevokeToken, TokenMade, TokenStatus};

use crate::client::Client;
use crate::output::{Output, header_row, print_stderr, table};
use crate::user::current_user;
use crate::values::api_enum;

#[derive(Subcommand)]
pub enum TokenCommand {
    /// Create a token and print it; it cannot be shown again
    Create {
        /// The name under which the audit log records its changes
        name: String,
        /// A viewer reads; an operator also drains and changes policies; an admin may do everything
        #[arg(long, default_value = "viewer", value_parser = api_enum::<AccessRole>(&["viewer", "operator", "admin"]))]
        role: AccessRole,
        /// Limit it to this service; may be repeated
        #[arg(long = "service", value_name = "SERVICE", value_delimiter = ',')]
        services: Vec<String>,
    },
    /// List the tokens
    List,
    /// Revoke a token immediately
    Revoke {
        /// The token's name
        name: String,
    },
}

pub async fn run(client: &Client, command: TokenCommand, output: Output) -> Result<()> {
    match command {
        TokenCommand::Create { name, role, services } => {
            let services = (!services.is_empty()).then_some(services);
            let request = NewToken { name, role, services, by: current_user() };
            let created: TokenMade = client.post_json("tokens", &request).await?;
            output.print(&created, || {
                print_stderr(format!("{}; it is not shown again", created.done.message));
                created.token.clone()
            })
        }
        TokenCommand::List => {
            let tokens: Vec<TokenStatus> = client.get("tokens").await?;
            output.print(&tokens, || format_tokens(&tokens))
        }
        TokenCommand::Revoke { name } => {
            let request = RevokeToken { name, by: current_user() };
            output.print_done(&client.post("tokens/revoke", &request).await?)
        }
    }
}

fn format_tokens(tokens: &[TokenStatus]) -> String {
    if tokens.is_empty() {
        return "there are no named tokens; create one with `windrose token create NAME`".into();
    }

    let mut rows = vec![header_row(&["NAME", "ROLE", "CREATED", "BY", "SERVICES"])];
    rows.extend(tokens.iter().map(|TokenStatus { identity, created, by }| {
        let services = identity.services.as_ref().map_or("all".into(), |names| names.join(", "));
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
