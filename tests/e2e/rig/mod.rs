//! The test rig: servers, peers and traffic for the end-to-end tests and the benchmarks.

mod agent;
mod backend;
mod browser;
mod daemon;
mod fleet;
pub mod fleet_lab;
mod forwarder;
mod named;
mod nats;
mod network;
mod nginx;
mod prometheus;
pub mod reflection;
mod relay;
mod resolver;
mod server;
mod successors;
mod traffic;

pub use agent::Agent;
pub use backend::Backend;
pub use browser::Browser;
pub use daemon::Daemon;
pub use fleet::{Fleet, fleet_is_healthy, nodes_agree};
pub use forwarder::{ScriptedUpstream, address_reply, recursive_query};
pub use named::Named;
pub use nats::Nats;
pub use network::{Host, Network, skip};
pub use nginx::{Nginx, make_certificate};
pub use prometheus::Prometheus;
pub use relay::Relay;
pub use resolver::{NO_DISCARD_TIMEOUT, Resolver};
pub use server::{TestServer, WINDROSE, WWW, addresses, ecs_scope, run_command, uring_is_blocked};
pub use successors::Successors;
pub use traffic::{browse, under_load, under_tcp_load};

/// The root directory of the repository.
pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");
/// The policy `policies/examples/every-call`, built against version 1.0.0 of the policy interface.
pub const EVERY_CALL_POLICY: &[u8] = include_bytes!("../../fixtures/interface-1.0.0.wasm");

/// Returns the fenced code blocks of one language in a Markdown file of the repository.
pub fn code_blocks(page: impl AsRef<std::path::Path>, language: &str) -> Vec<String> {
    let text = std::fs::read_to_string(std::path::Path::new(ROOT).join(page)).unwrap();
    let fence = format!("```{language}\n");
    text.split(&fence).skip(1).map(|rest| rest.split_once("```").unwrap().0.into()).collect()
}

/// Returns the TOML of the service www.example.com. See [`named_service`].
pub fn service(keys: &str, endpoints: &[&str]) -> String {
    named_service(WWW, keys, endpoints)
}

/// Returns the TOML of a service. Each endpoint is an address, optionally followed by a space and
/// more keys.
pub fn named_service(name: &str, keys: &str, endpoints: &[&str]) -> String {
    let entry = |endpoint: &&str| match endpoint.split_once(' ') {
        Some((address, keys)) => format!("{{ address = \"{address}\", {keys} }}"),
        None => format!("{{ address = \"{endpoint}\" }}"),
    };
    let entries: Vec<_> = endpoints.iter().map(entry).collect();
    format!("[[service]]\nname = \"{name}\"\n{keys}\nendpoints = [{}]\n", entries.join(", "))
}

/// Returns the TOML of a frequent HTTP check named `web`, with a timeout that a busy machine will
/// not reach.
pub fn web_check(port: u16, keys: &str) -> String {
    format!(
        "[check.web]\ntype = \"http\"\nport = {port}\ninterval = \"100ms\"\ntimeout = \"10s\"\n\
         {keys}\n"
    )
}

/// Asserts that a text contains each of the given parts.
#[macro_export]
macro_rules! assert_contains {
    ($text:expr, $($part:expr),+ $(,)?) => {{
        let text = &$text;
        $(assert!(text.contains($part), "{:?} is not in:\n{text}", $part);)+
    }};
}
