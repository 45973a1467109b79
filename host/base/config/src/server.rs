//! Reads the `[server]` section.

use std::net::SocketAddr;
use std::path::PathBuf;

use windrose_model::{DEFAULT_ADMIN, FieldPath, Server, constraints};

use crate::site::Sites;
use crate::table::Table;
use crate::value::Value;

pub(crate) const DEFAULT_AGENTS_PORT: u16 = 8054;
pub(crate) const DEFAULT_STATE_DIR: &str = "state";

/// Reads the section. Without `sites`, the server's `site` is left out.
pub(crate) fn read(root: &mut Table, sites: Option<&mut Sites>) -> Server {
    let default = Server::new(root.document.resolve(DEFAULT_STATE_DIR));
    let Some(section) = root.get("server") else {
        let fix = "add [server] with listen = [\"0.0.0.0:53\"]";
        root.report_missing("server", "there is no [server] section", fix);
        return default;
    };
    let Some(mut table) = section.table("it as a [server] section") else { return default };
    table.document.record_line(&FieldPath::section("server"), table.line);

    let listen = table.require_list("listen", "[\"0.0.0.0:53\"]", |item| item.socket_address(53));
    Server {
        public: read_public(&mut table, &listen),
        listen,
        threads: table.integer("threads", constraints::THREADS).unwrap_or(default.threads),
        admin: table.get("admin").and_then(|value| value.socket_address(DEFAULT_ADMIN.port())),
        admin_tls: table.get("admin_tls").and_then(read_admin_tls),
        agents: table.get("agents").and_then(|value| value.socket_address(DEFAULT_AGENTS_PORT)),
        state_dir: table.get("state_dir").and_then(Value::path).unwrap_or(default.state_dir),
        user: table.get("user").and_then(Value::text).map(Into::into),
        site: table.get("site").and_then(|value| Some(sites?.find(value)?.name.clone())),
        io: table.get("io").and_then(Value::variant).unwrap_or(default.io),
        udp_payload: table
            .integer("udp_payload", constraints::UDP_PAYLOAD)
            .unwrap_or(default.udp_payload),
        nsid: table.get("nsid").and_then(read_nsid).unwrap_or(default.nsid),
        tcp_connections: table
            .integer("tcp_connections", constraints::TCP_CONNECTIONS)
            .unwrap_or(default.tcp_connections),
        tcp_idle_timeout: table
            .duration("tcp_idle_timeout", constraints::TCP_IDLE_TIMEOUT)
            .unwrap_or(default.tcp_idle_timeout),
        persist_entries: table
            .integer("persist_entries", constraints::GROUPS)
            .unwrap_or(default.persist_entries),
        endpoint_metrics: table.boolean("endpoint_metrics").unwrap_or(default.endpoint_metrics),
    }
}

/// Reads `public`, whose default is `listen`. Wildcard addresses are left out.
fn read_public(table: &mut Table, listen: &[SocketAddr]) -> Vec<SocketAddr> {
    let default_port = listen.first().map_or(53, SocketAddr::port);
    let mut public = match table.get("public") {
        Some(list) => list.non_empty().read_items(|item| item.socket_address(default_port)),
        None => listen.to_vec(),
    };
    public.retain(|address| !address.ip().is_unspecified());
    public
}

fn read_admin_tls(value: Value) -> Option<[PathBuf; 2]> {
    let mut table = value.table("{ certificate = \"admin.pem\", key = \"admin.key\" }")?;
    table.document.record_line(&FieldPath::admin_tls(), table.line);

    let certificate = table.require("certificate", "\"PATH\"").and_then(Value::path);
    let key = table.require("key", "\"PATH\"").and_then(Value::path);
    Some([certificate?, key?])
}

fn read_nsid(value: Value) -> Option<String> {
    value.check(Some(value.exact_text()?.to_owned()), constraints::NSID)
}
