//! An agent's own file, with `[agent]`, `[fleet]` and `[[log]]`. The name servers tell it what to
//! probe, but have no say in which files it reads.

use std::path::{Path, PathBuf};

use windrose_model::ServerRoute;
use windrose_model::{AccessLog, AgentConfig};
use windrose_source::Problems;

use crate::document::Document;
use crate::server::{AGENTS_PORT, socket_address};
use crate::service::read_address;
use crate::table::Table;
use crate::value::Value;
use crate::{fleet, key};

pub fn load_agent_config(path: &Path, problems: &mut Problems) -> Option<AgentConfig> {
    let fix = "pass --config FILE, with an [agent] section in it";
    let document = Document::read(path, "the configuration", fix, problems)?;
    let root = document.parse(problems)?;
    let config = read(Table::root(&document, &root)).filter(|_| document.errors() == 0);
    document.report(problems);
    config
}

/// Whether the file is an agent's, however many errors it has.
pub fn is_agent_file(path: &Path) -> bool {
    let document = Document::read(path, "", "", &mut Problems::default());
    document.is_some_and(|it| Table::root(&it, &it.parse_leniently()).get("agent").is_some())
}

/// The state folder of a name server's or an agent's file, which may be unfinished or missing.
pub fn state_dir_of(path: &Path) -> PathBuf {
    let named = Document::read(path, "", "", &mut Problems::default()).and_then(|document| {
        let root = document.parse_leniently();
        let mut root = Table::root(&document, &root);
        root.get("agent").or(root.get("server"))?.table("")?.get("state_dir")?.path()
    });
    named.unwrap_or_else(|| crate::resolve_path(path, "state"))
}

fn read(mut root: Table) -> Option<AgentConfig> {
    let Some(section) = root.get("agent") else {
        root.error(
            "there is no [agent] section",
            "give the agent a file of its own, with [agent] and `servers`",
        );
        drop(root.rest());
        return None;
    };
    let logs = root.get("log").into_iter().flat_map(Value::items).filter_map(read_log).collect();
    let fleet = root.get("fleet");
    let broker = fleet.and_then(|it| fleet::read_broker(&mut it.table("it as a [fleet] section")?));
    const FORM: &str = "{ address = \"192.0.2.53:8054\", key = \"KEY\" }";
    let mut table = section.table("it as an [agent] section")?;
    let state_dir = table.get("state_dir").and_then(Value::path);
    let listen = ["reflector", "collector"].map(|key| socket_address(table.get(key)?, 53));
    let server = |item: Value| {
        let mut table = item.table(&format!("each as {FORM}"))?;
        let route = match table.get("node") {
            Some(node) if fleet.is_none() => {
                node.error(
                    "a node is reached through NATS",
                    "add a [fleet] section with `nats` and this agent's own `node`",
                );
                None
            }
            Some(node) => fleet::read_name(node).map(ServerRoute::Broker),
            None => table
                .require("address", "\"192.0.2.53:8054\"")
                .and_then(|it| socket_address(it, AGENTS_PORT))
                .map(ServerRoute::Direct),
        };
        let key = table.require("key", "\"KEY\"").and_then(key::read);
        Some((route?, key?))
    };
    let servers = table
        .require("servers", &format!("[{FORM}]"))?
        .non_empty_items()
        .filter_map(server)
        .collect();
    Some(AgentConfig {
        state_dir: state_dir.unwrap_or_else(|| root.document.resolve("state")),
        servers,
        broker,
        logs,
        listen,
    })
}

fn read_log(entry: Value) -> Option<AccessLog> {
    let mut table = entry.table("it as a [[log]] section")?;
    let path = table.require("path", "\"/var/log/nginx/access.log\"").and_then(Value::path);
    let service = table.require("service", "\"www.example.com\"").and_then(Value::name);
    let endpoint = table.get("endpoint").and_then(read_address);
    let host = table.get("host").and_then(Value::name).map(|it| it.to_string());
    let client_field = table.get("client_field").and_then(Value::text).map(Into::into);
    Some(AccessLog { path: path?, service: service?.to_string(), endpoint, host, client_field })
}
