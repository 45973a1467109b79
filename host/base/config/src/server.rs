//! `[server]`

use std::net::SocketAddr;
use std::num::NonZero;
use std::time::Duration;

use windrose_model::IoBackend;
use windrose_model::{DEFAULT_ADMIN, FieldPath, Server, limits};

use crate::site::Sites;
use crate::table::Table;
use crate::value::Value;

pub(crate) const AGENTS_PORT: u16 = 8054;
/// Fits an IPv6 packet of 1280 bytes, which no path fragments.
const DEFAULT_PAYLOAD: u32 = 1232;
/// With the longest question and a client subnet, a reply of 512 bytes still has room for it.
const NSID_BYTES: usize = 128;

pub(crate) fn read<'a>(root: &mut Table<'a>, sites: Option<&mut Sites>) -> Server {
    let mut server = Server {
        listen: Vec::new(),
        public: Vec::new(),
        threads: std::thread::available_parallelism().map_or(1, NonZero::get),
        admin: None,
        admin_tls: None,
        agents: None,
        state_dir: root.document.resolve("state"),
        user: None,
        site: None,
        io: IoBackend::Auto,
        udp_payload: DEFAULT_PAYLOAD as u16,
        nsid: String::new(),
        tcp_connections: 4096,
        tcp_idle_timeout: Duration::from_secs(10),
        persist_entries: 1_000_000,
    };
    let Some(section) = root.get("server") else {
        root.error("there is no [server] section", "add [server] with listen = [\"0.0.0.0:53\"]");
        return server;
    };
    let Some(mut table) = section.table("it as a [server] section") else { return server };

    if let Some(listen) = table.require("listen", "[\"0.0.0.0:53\"]") {
        server.listen = read_listen(listen);
    }
    let port = server.listen.first().map_or(53, SocketAddr::port);
    server.public = match table.get("public") {
        Some(list) => list.non_empty_items().filter_map(|it| socket_address(it, port)).collect(),
        None => server.listen.clone(),
    };
    server.public.retain(|it| !it.ip().is_unspecified());
    if let Some(threads) = table.get("threads").and_then(|it| it.whole(1..=limits::THREADS)) {
        server.threads = threads as usize;
    }
    server.admin = table.get("admin").and_then(|it| socket_address(it, DEFAULT_ADMIN.port()));
    server.admin_tls = table.get("admin_tls").and_then(|value| {
        let mut files = value.table("{ certificate = \"admin.pem\", key = \"admin.key\" }")?;
        let [certificate, key] =
            ["certificate", "key"].map(|key| files.require(key, "\"PATH\"").and_then(Value::path));
        files.document.record_line(&FieldPath::admin_tls(), value.line());
        Some([certificate?, key?])
    });
    let agents = match sites
        .as_ref()
        .is_some_and(|it| !it.are_in_fleet && it.iter().any(|site| !site.agents.is_empty()))
    {
        true => table.require("agents", "\"0.0.0.0:8054\", where the sites' agents are to connect"),
        false => table.get("agents"),
    };
    server.agents = agents.and_then(|it| socket_address(it, AGENTS_PORT));
    if let Some(path) = table.get("state_dir").and_then(Value::path) {
        server.state_dir = path;
    }
    server.user = table.get("user").and_then(Value::text).map(Into::into);
    server.site = table.get("site").and_then(|it| Some(sites?.find(it)?.name.clone()));
    let ways = [
        ("auto", IoBackend::Auto),
        ("io-uring", IoBackend::Uring),
        ("threads", IoBackend::Threads),
    ];
    server.io = table.get("io").and_then(|it| it.choice(&ways)).unwrap_or(IoBackend::Auto);
    if let Some(payload) = table.get("udp_payload").and_then(|it| it.whole(512..=4096)) {
        server.udp_payload = payload as u16;
    }
    let nsid = table.get("nsid").and_then(|value| match value.exact_text()? {
        text if text.len() <= NSID_BYTES => Some(text),
        _ => value.expected(format!("at most {NSID_BYTES} bytes")),
    });
    server.nsid = nsid.unwrap_or_default().into();
    if let Some(cap) = table.get("tcp_connections").and_then(|it| it.whole(1..=100_000)) {
        server.tcp_connections = cap as usize;
    }
    let idle = Duration::from_millis(500)..=Duration::from_secs(3600);
    if let Some(timeout) = table.get("tcp_idle_timeout").and_then(|it| it.duration(idle)) {
        server.tcp_idle_timeout = timeout;
    }
    if let Some(entries) = table.get("persist_entries").and_then(|it| it.whole(1..=limits::GROUPS))
    {
        server.persist_entries = entries as usize;
    }
    server
}

fn read_listen(listen: Value) -> Vec<SocketAddr> {
    if listen.items().next().is_none() {
        listen.error("`listen` is empty", "add an address, such as \"0.0.0.0:53\"");
    }
    let mut addresses: Vec<SocketAddr> = Vec::new();
    for item in listen.items() {
        let Some(address) = socket_address(item, 53) else { continue };
        let overlapping = addresses.iter().find(|other| {
            let either_is_any = address.ip().is_unspecified() || other.ip().is_unspecified();
            (other.port(), other.is_ipv4()) == (address.port(), address.is_ipv4())
                && (either_is_any || **other == address)
        });
        match overlapping {
            _ if address.port() == 0 => {
                item.error("port 0 cannot be asked", "name a port, such as 53")
            }
            Some(other) => item.error(format!("{address} overlaps {other}"), "remove one of them"),
            None => addresses.push(address),
        }
    }
    addresses
}

pub(crate) fn socket_address(value: Value, default_port: u16) -> Option<SocketAddr> {
    let text = value.toml.as_str().unwrap_or_default().trim();
    let bare = || text.trim_matches(['[', ']']).parse().map(|ip| SocketAddr::new(ip, default_port));
    text.parse().or_else(|_| bare()).ok().or_else(|| {
        let port = default_port;
        value.expected(format!(
            "an IP address and port, such as \"127.0.0.1:{port}\" or \"[::1]:{port}\""
        ))
    })
}
