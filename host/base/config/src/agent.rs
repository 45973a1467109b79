//! Reads an agent's own file: `[agent]`, `[fleet]` and `[[log]]`.

use std::path::{Path, PathBuf};

use windrose_model::{AccessLog, AgentConfig, PublicKey, ServerRoute};
use windrose_source::Problems;

use crate::config::DESCRIPTION;
use crate::document::{Document, resolve_path};
use crate::fleet;
use crate::reader::read_file;
use crate::server::{DEFAULT_AGENTS_PORT, DEFAULT_STATE_DIR};
use crate::table::Table;
use crate::value::Value;

const SERVER_FORM: &str = "{ address = \"192.0.2.53:8054\", key = \"KEY\" }";

/// Reads an agent's configuration. Returns none if the file has any error.
pub fn load_agent_config(path: &Path, problems: &mut Problems) -> Option<AgentConfig> {
    let fix = "pass --config FILE, with an [agent] section in it";
    read_file(path, DESCRIPTION, fix, problems, read)
}

/// Returns whether the file has an `[agent]` section, however many errors it has.
pub fn is_agent_file(path: &Path) -> bool {
    Document::read_quietly(path).is_some_and(|document| document.has_section("agent"))
}

/// Returns the state directory for the file of a name server or an agent. The file may be
/// unfinished or missing.
pub fn state_dir_of(path: &Path) -> PathBuf {
    let configured = Document::read_quietly(path).and_then(|document| {
        let entries = document.parse_leniently();
        let mut root = Table::root(&document, &entries);
        let section = root.get("agent").or(root.get("server"))?;
        section.table("")?.get("state_dir")?.path()
    });
    configured.unwrap_or_else(|| resolve_path(path, DEFAULT_STATE_DIR))
}

fn read(mut root: Table) -> Option<AgentConfig> {
    let Some(section) = root.get("agent") else {
        let fix = "give the agent a file of its own, with [agent] and `servers`";
        root.error("there is no [agent] section", fix);
        root.ignore_unknown_keys();
        return None;
    };
    let logs = root.sections("log", read_access_log);
    let broker = root.section("fleet").map(|mut table| fleet::read_broker(&mut table));

    let mut table = section.table("it as an [agent] section")?;
    let state_dir = table.get("state_dir").and_then(Value::path);
    let state_dir = state_dir.unwrap_or_else(|| root.document.resolve(DEFAULT_STATE_DIR));
    let listen = ["reflector", "collector"].map(|key| table.get(key)?.socket_address(53));
    let servers = table.require("servers", &format!("[{SERVER_FORM}]"))?.non_empty();
    let servers = servers.read_items(|item| read_server(item, broker.is_some()));
    Some(AgentConfig { state_dir, servers, broker, logs, listen })
}

fn read_server(item: Value, has_broker: bool) -> Option<(ServerRoute, PublicKey)> {
    let mut table = item.table(&format!("each as {SERVER_FORM}"))?;
    let route = match table.get("node") {
        Some(node) if has_broker => fleet::read_name(node).map(ServerRoute::Broker),
        Some(node) => {
            let fix = "add a [fleet] section with `nats` and this agent's own `node`";
            node.error("a node is reached through NATS", fix);
            None
        }
        None => {
            let address = table.require("address", "\"192.0.2.53:8054\"");
            address
                .and_then(|value| value.socket_address(DEFAULT_AGENTS_PORT))
                .map(ServerRoute::Direct)
        }
    };
    let key = table.require("key", "\"KEY\"").and_then(Value::public_key);
    Some((route?, key?))
}

fn read_access_log(mut table: Table) -> Option<AccessLog> {
    let path = table.require("path", "\"/var/log/nginx/access.log\"").and_then(Value::path);
    let service = table.require("service", "\"www.example.com\"").and_then(Value::name);
    let endpoint = table.get("endpoint").and_then(Value::address);
    let host = table.get("host").and_then(Value::name).map(|name| name.to_string());
    let client_field = table.get("client_field").and_then(Value::text).map(Into::into);
    Some(AccessLog { path: path?, service: service?.to_string(), endpoint, host, client_field })
}
