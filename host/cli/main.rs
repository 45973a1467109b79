//! The `windrose` command.

#![forbid(unsafe_code)]

mod acme;
mod agent;
mod arguments;
mod cache;
mod check;
mod client;
mod clusters;
mod demo;
mod dnssec;
mod explain;
mod fleet;
mod import;
mod init;
mod logging;
mod manual;
mod output;
mod page_check;
mod policy;
mod push;
mod serve;
mod sim;
mod status;
mod token;
mod trial;
mod usage;

use std::process::ExitCode;

use windrose_config::is_agent_file;
use windrose_control::api::{Drain, Reload, Upgrade, ZoneOrder};

use arguments::{Arguments, Command, DrainArguments};
use client::Client;
use output::Output;

fn main() -> ExitCode {
    let arguments = Arguments::read();
    let output = Output { json: arguments.json };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let result = runtime.map_err(Into::into).and_then(|runtime| {
        let result = runtime.block_on(run(arguments, output));
        // A reload may still be reading a large zone.
        runtime.shutdown_background();
        result
    });
    result.map_or_else(|error| output.fail(error), |()| ExitCode::SUCCESS)
}

async fn run(arguments: Arguments, output: Output) -> anyhow::Result<()> {
    let client = || Client::find(&arguments.server);
    let config = &arguments.server.config;
    let drain = async |route, DrainArguments { service, endpoint, site }| {
        output.done(
            &client()?.post(route, &Drain { service, endpoint, site, by: policy::user() }).await?,
        )
    };
    match arguments.command {
        Command::Demo(options) => demo::run(options).await,
        Command::Init { zone } => output.done(&init::run(config, &zone)?),
        Command::Import(command) => import::run(command, config, output),
        Command::Check if is_agent_file(config) => agent::check(config, output),
        Command::Check => check::run(config, output),
        Command::Serve { log_level, take_over } => serve::run(config, log_level, take_over).await,
        Command::Upgrade => {
            output.done(&client()?.post("upgrade", &Upgrade { by: policy::user() }).await?)
        }
        Command::Dnssec { command } => dnssec::run(&client()?, command, output).await,
        Command::Transfer { zone } => {
            output.done(&client()?.post("transfer", &ZoneOrder { zone, by: policy::user() }).await?)
        }
        Command::Acme { command } => acme::run(&client()?, command, output).await,
        Command::Completions { shell } => {
            manual::print_completions(shell);
            Ok(())
        }
        Command::Man { folder } => output.done(&manual::write_pages(&folder)?),
        Command::Agent { log_level } => agent::run(config, log_level).await,
        Command::Key => agent::print_key(config, output),
        Command::Reload { local } => {
            output.done(&client()?.post("reload", &Reload { local, by: policy::user() }).await?)
        }
        Command::Push { rollback } => output.done(&push::run(&client()?, config, rollback).await?),
        Command::Status { service } => status::run(&client()?, service.as_deref(), output).await,
        Command::Drain(target) => drain("drain", target).await,
        Command::Undrain(target) => drain("undrain", target).await,
        Command::Explain(asked) => explain::run(&client()?, asked, output).await,
        Command::Clusters { command } => clusters::run(&client()?, command, output).await,
        Command::Cache { command } => cache::run(&client()?, command, output).await,
        Command::Usage(asked) => usage::run(&client()?, asked, output).await,
        Command::PageCheck { url, sites } => page_check::run(&client()?, url, sites, output).await,
        Command::Token(command) => token::run(&client()?, command, output).await,
        Command::Sim(command) => sim::run(command, output),
        Command::Policy(command) => policy::run(command, &arguments.server, output).await,
    }
}
