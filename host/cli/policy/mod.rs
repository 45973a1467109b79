//! `windrose policy`

mod arguments;
mod author;
mod list;
mod test;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
pub use arguments::{LoadArguments, PolicyCommand};
use data_encoding::BASE64;
use windrose_control::api::{Done, LoadPolicy, Step};
use windrose_model::PolicyRef;
use windrose_policy::{Role, bundled, limits};
use windrose_source::read_bytes;

use self::arguments::StepArguments;
use crate::arguments::ServerArguments;
use crate::client::Client;
use crate::output::Output;

pub async fn run(command: PolicyCommand, server: &ServerArguments, output: Output) -> Result<()> {
    let step = async |route, StepArguments { service, select, ttl, pace }| {
        let role = select.then_some(Role::Select).or(ttl.then_some(Role::Ttl));
        Client::find(server)?
            .post(route, &Step { service, role, soak_seconds: pace.soak_seconds(), by: user() })
            .await
    };
    let done = match command {
        PolicyCommand::New { name, ttl } => author::new(&name, ttl)?,
        PolicyCommand::Build { folder, out } => author::build(&folder, out)?.1,
        PolicyCommand::Test { policy, scenarios } => return test::run(&policy, scenarios, output),
        PolicyCommand::List { service } => {
            return list::run(server, service.as_deref(), output).await;
        }
        PolicyCommand::Load(arguments) => load(&Client::find(server)?, arguments).await?,
        PolicyCommand::Promote(arguments) => step("policies/promote", arguments).await?,
        PolicyCommand::Rollback(arguments) => step("policies/rollback", arguments).await?,
    };
    output.done(&done)
}

pub async fn load(client: &Client, arguments: LoadArguments) -> Result<Done> {
    let LoadArguments { service, mut policy, ttl, parameters, shadow, canary, max_faults, pace } =
        arguments;
    let mut wasm = None;
    if let Some(path) = as_path(&policy) {
        ensure!(
            !path.is_dir(),
            "{policy} is a folder; name the .wasm that `policy build` writes there"
        );
        wasm = Some(BASE64.encode(&read_module(&path)?));
        policy = file_name(&path);
    }
    let role = if ttl { Role::Ttl } else { Role::Select };
    let (parameters, by) = (parameters.into_iter().collect(), user());
    let request = LoadPolicy {
        service,
        role,
        policy,
        parameters,
        wasm,
        shadow,
        canary,
        max_faults,
        soak_seconds: pace.soak_seconds(),
        by,
    };
    client.post("policies", &request).await
}

/// A bundled policy's name wins over a file or folder of that name, unless it is written `./NAME`.
fn as_path(policy: &str) -> Option<PathBuf> {
    let exists = || bundled::find(policy).is_none() && Path::new(policy).exists();
    (PolicyRef::is_path(policy) || exists()).then(|| policy.into())
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into()
}

fn read_module(path: &Path) -> Result<Vec<u8>> {
    read_bytes(path, limits::MODULE_BYTES)
        .with_context(|| format!("cannot read {}", path.display()))
}

/// Who the history names.
pub fn user() -> Option<String> {
    let names = ["SUDO_USER", "USER", "LOGNAME"].map(|key| std::env::var(key).unwrap_or_default());
    let by_number = || Some(format!("uid {}", std::fs::metadata("/proc/self").ok()?.uid()));
    names.into_iter().find(|name| !name.is_empty()).or_else(by_number)
}
