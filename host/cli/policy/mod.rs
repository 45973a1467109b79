//! `windrose policy`

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use data_encoding::BASE64;
use windrose_config::PolicyChoice;
use windrose_control::api::{Done, LoadPolicy, PolicyList};
use windrose_policy::{Role, Runtime, bundled, limits, to_component};
use windrose_source::read_bytes;

use crate::arguments::{LoadArguments, PolicyCommand, ServerArguments};
use crate::client::Client;
use crate::output::{Output, complain, table};
use crate::status::describe_rule;

pub async fn run(command: PolicyCommand, server: &ServerArguments, output: Output) -> Result<()> {
    match command {
        PolicyCommand::List => list(server, output).await,
        PolicyCommand::Build { folder, out } => output.done(&build(&folder, out)?),
        PolicyCommand::Load(arguments) => {
            output.done(&load(&Client::find(server)?, arguments).await?)
        }
    }
}

/// The bundled policies are worth seeing before there is a server.
async fn list(server: &ServerArguments, output: Output) -> Result<()> {
    let list = match async { Client::find(server)?.get("policies").await }.await {
        Ok(list) => list,
        Err(error) if server.admin.is_some() => return Err(error),
        Err(error) => {
            complain(format!("note: services are not listed: {error:#}"));
            PolicyList::new(Vec::new())
        }
    };
    output.report(&list, || {
        let heading = |words: [&str; 3]| vec![Vec::from(words.map(String::from))];
        let mut bundled = heading(["BUNDLED", "FOR", "CHOOSES"]);
        bundled.extend(
            list.bundled
                .iter()
                .map(|it| vec![it.name.clone(), it.role.key().into(), it.summary.clone()]),
        );
        let mut services = heading(["SERVICE", "SELECT", "TTL"]);
        services.extend(
            list.services
                .iter()
                .map(|it| vec![it.name.clone(), describe_rule(&it.select), describe_rule(&it.ttl)]),
        );
        let tables = [bundled, services].into_iter().filter(|rows| rows.len() > 1);
        tables.map(|rows| table("", &rows)).collect::<Vec<_>>().join("\n\n")
    })
}

fn build(folder: &Path, out: Option<PathBuf>) -> Result<Done> {
    let built = windrose_toolchain::build(folder)?;
    let module = read_module(&built.module)?;
    let unfit = |cause| anyhow!("the build is no policy: {cause}");
    let component = to_component(&module).map_err(unfit)?;
    Runtime::new(1)?.compile(&component).map_err(unfit)?;
    let out = out.unwrap_or_else(|| folder.join(format!("{}.wasm", built.name)));
    std::fs::write(&out, &component).with_context(|| format!("cannot write {}", out.display()))?;
    let message = format!("built {} ({} KiB)", out.display(), component.len().div_ceil(1024));
    Ok(Done { message, warnings: Vec::new() })
}

pub async fn load(client: &Client, arguments: LoadArguments) -> Result<Done> {
    let LoadArguments { service, mut policy, ttl, parameters } = arguments;
    let path = PathBuf::from(&policy);
    let mut wasm = None;
    if PolicyChoice::is_path(&policy) || bundled::find(&policy).is_none() && path.is_file() {
        wasm = Some(BASE64.encode(&read_module(&path)?));
        policy = path.file_name().unwrap_or_default().to_string_lossy().into();
    }
    let role = if ttl { Role::Ttl } else { Role::Select };
    let parameters = parameters.into_iter().collect();
    client.post("policies", &LoadPolicy { service, role, policy, parameters, wasm }).await
}

fn read_module(path: &Path) -> Result<Vec<u8>> {
    read_bytes(path, limits::MODULE_BYTES)
        .with_context(|| format!("cannot read {}", path.display()))
}
