//! What the tests are set up with.

mod agent;
mod backend;
mod browser;
mod daemon;
mod fleet;
pub mod fleet_lab;
mod forwarder;
mod heirs;
mod lab;
mod named;
mod nats;
mod network;
mod nginx;
mod prometheus;
pub mod reflection;
mod resolver;
mod traffic;

pub use agent::Agent;
pub use backend::Backend;
pub use browser::Browser;
pub use daemon::Daemon;
pub use fleet::{Fleet, agree, have_one_state};
pub use forwarder::{Scripted, answer, recursive};
pub use heirs::Heirs;
pub use lab::{Lab, WINDROSE, WWW, addresses, outputs, scope, uring_is_blocked};
pub use named::Named;
pub use nats::Nats;
pub use network::{Host, Network, skip};
pub use nginx::{Nginx, certify};
pub use prometheus::Prometheus;
pub use resolver::{PATIENT, Resolver};
pub use traffic::{browse, under_load, under_tcp_load};

pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");
/// The policy `policies/examples/every-call`, as built for the first interface.
pub const FIXTURE: &[u8] = include_bytes!("../../fixtures/interface-1.0.0.wasm");

/// The fenced blocks of one language in a Markdown file of the project.
pub fn blocks(page: impl AsRef<std::path::Path>, language: &str) -> Vec<String> {
    let text = std::fs::read_to_string(std::path::Path::new(ROOT).join(page)).unwrap();
    let fence = format!("```{language}\n");
    text.split(&fence).skip(1).map(|rest| rest.split_once("```").unwrap().0.into()).collect()
}

/// The service www.example.com. Each endpoint is an address, then optionally its further keys.
pub fn service(keys: &str, endpoints: &[&str]) -> String {
    named_service(WWW, keys, endpoints)
}

pub fn named_service(name: &str, keys: &str, endpoints: &[&str]) -> String {
    let entry = |endpoint: &&str| match endpoint.split_once(' ') {
        Some((address, keys)) => format!("{{ address = \"{address}\", {keys} }}"),
        None => format!("{{ address = \"{endpoint}\" }}"),
    };
    let entries: Vec<_> = endpoints.iter().map(entry).collect();
    format!("[[service]]\nname = \"{name}\"\n{keys}\nendpoints = [{}]\n", entries.join(", "))
}

/// A quick HTTP check named `web`, with a time-out that a busy machine will not reach.
pub fn web_check(port: u16, keys: &str) -> String {
    format!(
        "[check.web]\ntype = \"http\"\nport = {port}\ninterval = \"100ms\"\ntimeout = \"10s\"\n{keys}\n"
    )
}

/// Asserts that a text holds each of some others.
#[macro_export]
macro_rules! assert_holds {
    ($text:expr, $($part:expr),+ $(,)?) => {{
        let text = &$text;
        $(assert!(text.contains($part), "{:?} is not in:\n{text}", $part);)+
    }};
}
