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
mod new_file;
mod output;
mod page_check;
mod policy;
mod push;
mod serve;
mod sim;
mod status;
mod token;
mod usage;
mod user;
mod values;

use std::process::ExitCode;

use windrose_api::{Drain, Reload, Upgrade, ZoneOrder};
use windrose_config::is_agent_file;

use arguments::{Arguments, Command, DrainArguments};
use client::Client;
use logging::with_log;
use output::Output;
use user::current_user;

fn main() -> ExitCode {
    let arguments = Arguments::from_command_line();
    let output = Output { json: arguments.json };
    let runtime = match tokio::runtime::Builder::new_current_thread().enable_all().build() {
        Ok(runtime) => runtime,
        Err(error) => return output.print_error(error.into()),
    };

    let result = runtime.block_on(run(arguments, output));
    // Do not wait for blocking tasks: a reload may still be reading a large zone.
    runtime.shutdown_background();

    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => output.print_error(error),
    }
}

async fn run(arguments: Arguments, output: Output) -> anyhow::Result<()> {
    let client = || Client::from_arguments(&arguments.connection);
    let config = &arguments.connection.config;
    let drain = async |route, DrainArguments { service, endpoint, site }| {
        let request = Drain { service, endpoint, site, by: current_user() };
        output.print_done(&client()?.post(route, &request).await?)
    };

    match arguments.command {
        Command::Demo(options) => demo::run(options).await,
        Command::Init { zone } => output.print_done(&init::run(config, &zone)?),
        Command::Import(command) => import::run(command, config, output),
        Command::Check if is_agent_file(config) => agent::check(config, output),
        Command::Check => check::run(config, output),
        Command::Serve { log, take_over } => with_log(log, serve::run(config, take_over)).await,
        Command::Upgrade => {
            output.print_done(&client()?.post("upgrade", &Upgrade { by: current_user() }).await?)
        }
        Command::Dnssec { command } => dnssec::run(&client()?, command, output).await,
        Command::Transfer { zone } => {
            let request = ZoneOrder { zone, by: current_user() };
            output.print_done(&client()?.post("transfer", &request).await?)
        }
        Command::Acme { command } => acme::run(&client()?, command, output).await,
        Command::Completions { shell } => {
            manual::print_completions(shell);
            Ok(())
        }
        Command::Man { directory } => output.print_done(&manual::write_pages(&directory)?),
        Command::Agent { log } => with_log(log, agent::run(config)).await,
        Command::Key => agent::print_key(config, output),
        Command::Reload { local } => {
            let request = Reload { local, by: current_user() };
            output.print_done(&client()?.post("reload", &request).await?)
        }
        Command::Push { rollback } => {
            output.print_done(&push::run(&client()?, config, rollback).await?)
        }
        Command::Fleet(command) => fleet::run(&client()?, command, output).await,
        Command::Status { service } => status::run(&client()?, service.as_deref(), output).await,
        Command::Drain(target) => drain("drain", target).await,
        Command::Undrain(target) => drain("undrain", target).await,
        Command::Explain(options) => explain::run(&client()?, options, output).await,
        Command::Clusters { command } => clusters::run(&client()?, command, output).await,
        Command::Cache { command } => cache::run(&client()?, command, output).await,
        Command::Usage(options) => usage::run(&client()?, options, output).await,
        Command::PageCheck { url, sites } => page_check::run(&client()?, url, sites, output).await,
        Command::Token(command) => token::run(&client()?, command, output).await,
        Command::Sim(command) => sim::run(command, output),
        Command::Policy(command) => policy::run(command, &arguments.connection, output).await,
    }
}
