//! `windrose policy`

mod arguments;
mod list;
mod project;
mod test;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
pub use arguments::{LoadArguments, PolicyCommand};
use data_encoding::BASE64;
use windrose_api::{Done, LoadPolicy, Step};
use windrose_model::PolicyRef;
use windrose_policy::{Role, bundled, limits};
use windrose_source::read_once;

use self::arguments::SwitchArguments;
use crate::arguments::ConnectionArguments;
use crate::client::Client;
use crate::output::Output;
use crate::user::current_user;

pub async fn run(
    command: PolicyCommand,
    connection: &ConnectionArguments,
    output: Output,
) -> Result<()> {
    let client = || Client::from_arguments(connection);
    let done = match command {
        PolicyCommand::New { name, ttl } => project::create(&name, ttl)?,
        PolicyCommand::Build { directory, out } => project::build(&directory, out)?.1,
        PolicyCommand::Test { policy, scenarios } => return test::run(&policy, scenarios, output),
        PolicyCommand::List { service } => {
            return list::run(connection, service.as_deref(), output).await;
        }
        PolicyCommand::Load(arguments) => load(&client()?, arguments).await?,
        PolicyCommand::Promote(arguments) => {
            switch(&client()?, "policies/promote", arguments).await?
        }
        PolicyCommand::Rollback(arguments) => {
            switch(&client()?, "policies/rollback", arguments).await?
        }
    };
    output.print_done(&done)
}

/// Promotes or rolls back a policy, depending on `route`.
async fn switch(client: &Client, route: &str, arguments: SwitchArguments) -> Result<Done> {
    let SwitchArguments { service, select, ttl, rollout } = arguments;
    let role = select.then_some(Role::Select).or(ttl.then_some(Role::Ttl));
    let request = Step { service, role, soak_seconds: rollout.soak_seconds(), by: current_user() };
    client.post(route, &request).await
}

/// Loads a policy into the running server, uploading its module if it is a file.
pub async fn load(client: &Client, arguments: LoadArguments) -> Result<Done> {
    let mut policy = arguments.policy;
    let mut wasm = None;
    if let Some(path) = as_path(&policy) {
        ensure!(
            !path.is_dir(),
            "{policy} is a directory; name the .wasm that `policy build` writes there"
        );
        wasm = Some(BASE64.encode(&read_module(&path)?));
        policy = file_name(&path);
    }

    let request = LoadPolicy {
        service: arguments.service,
        role: if arguments.ttl { Role::Ttl } else { Role::Select },
        policy,
        parameters: arguments.parameters.into_iter().collect(),
        wasm,
        shadow: arguments.shadow,
        canary: arguments.canary,
        max_faults: arguments.max_faults,
        soak_seconds: arguments.rollout.soak_seconds(),
        by: current_user(),
    };
    client.post("policies", &request).await
}

/// Returns the path that a policy argument names, if it names one. A bundled policy takes
/// precedence over a file or directory of the same name, unless that is written `./NAME`.
fn as_path(policy: &str) -> Option<PathBuf> {
    let is_path = PolicyRef::is_path(policy)
        || (bundled::find(policy).is_none() && Path::new(policy).exists());
    is_path.then(|| policy.into())
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into()
}

fn read_module(path: &Path) -> Result<Vec<u8>> {
    read_once(path, limits::MAX_MODULE_BYTES)
        .with_context(|| format!("cannot read {}", path.display()))
}
