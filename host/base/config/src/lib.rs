//! The TOML front end to the model. One run reports every problem, each with its line and its fix.
//!
//! This crate checks syntax, types and keys, and resolves names. The rules about values belong to
//! the model: the readers apply its constraints as they convert each value, and the violations that
//! it finds in the result are traced back to their lines.

#![forbid(unsafe_code)]

mod agent;
mod check;
mod client;
mod colouring;
mod config;
mod cookies;
mod demand;
mod document;
mod fleet;
mod forward;
mod geo;
mod history;
mod latency;
mod locator;
mod log;
mod own_sections;
mod parse_cost;
mod partition;
mod policy;
mod push;
mod rate_limit;
pub mod reader;
mod secondary;
mod secret;
mod server;
mod service;
mod site;
mod site_check;
mod source_map;
mod subzone;
mod table;
mod value;
mod zone;

pub use agent::{is_agent_file, load_agent_config, state_dir_of};
pub use config::{Config, load_server_leniently};
pub use document::resolve_path;
pub use policy::parse_parameter;
pub use source_map::SourceMap;
