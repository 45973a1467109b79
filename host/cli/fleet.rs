//! `windrose fleet`

use anyhow::Result;
use clap::Subcommand;
use windrose_api::ForgetNode;

use crate::client::Client;
use crate::output::Output;
use crate::user::current_user;

#[derive(Subcommand)]
pub enum FleetCommand {
    /// Have every node forget one that is gone for good, so that nothing waits for it
    Forget {
        /// The node's name
        node: String,
    },
}

pub async fn run(client: &Client, command: FleetCommand, output: Output) -> Result<()> {
    let FleetCommand::Forget { node } = command;
    let request = ForgetNode { node, by: current_user() };
    output.print_done(&client.post("fleet/forget", &request).await?)
}
