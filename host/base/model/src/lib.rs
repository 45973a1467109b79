//! The configuration as plain data: settings, zones, services, pools, endpoints and steering.
//!
//! A front end, such as the TOML reader, builds a [`Model`] or a [`ChangeSet`]. Everything that
//! answers queries depends on this crate, and on no front end.
//!
//! The rules live here too, so that every front end is held to the same ones. [`constraints`] has
//! those about a single value. [`Model::validate`] checks them, and the rules that relate values.

#![forbid(unsafe_code)]

mod address;
mod agent;
mod apply;
mod by_name;
mod change;
mod check;
mod client;
mod colouring;
pub mod constraints;
mod cookies;
mod demand;
mod diff;
mod duration;
mod fleet;
mod forward;
mod history;
mod key;
mod latency;
pub mod limits;
mod log;
mod model;
mod network;
mod partition;
mod path;
mod policy;
mod pool;
mod rate_limit;
mod references;
mod reflect;
mod secondary;
mod secret;
mod server;
mod service;
mod services;
mod settings;
mod shared_vec;
mod site;
mod site_check;
mod steering;
mod subzone;
mod text_form;
mod validate;
mod violation;
mod zone;

#[cfg(test)]
mod tests;

pub use address::{Address, parse_name};
pub use agent::{AccessLog, AgentConfig, ServerRoute};
pub use change::{Change, ChangeSet};
pub use check::{
    Check, CheckMethod, CheckTiming, DnsCheck, FtpCheck, HttpCheck, ObserverSpec, Observers,
    Protocol, SeriesSelector, SnmpAccess, SnmpAuth, SnmpCheck, SnmpPrivacy, TlsOptions, parse_host,
};
pub use client::{ClientRule, ProbeMode, parse_geo_code};
pub use colouring::Colouring;
pub use cookies::Cookies;
pub use demand::Demand;
pub use duration::{duration_to_ttl, parse_duration, parse_ttl};
pub use fleet::{Broker, BrokerLogin, Fleet, parse_nats_url};
pub use forward::{CacheSettings, Forward};
pub use history::History;
pub use key::PublicKey;
pub use latency::{Latency, LatencyMethod};
pub use log::{Dnstap, LogFile, LogOutput, Logs, QueryLog};
pub use model::Model;
pub use network::Network;
pub use partition::Partition;
pub use path::{FieldPath, Segment};
pub use policy::{DEFAULT_TTL, Parameters, PolicyRef, SteeringRule};
pub use pool::{AllDown, Endpoint, Pool, PoolId};
pub use rate_limit::RateLimit;
pub use reflect::Reflect;
pub use secondary::{Secondary, TsigAlgorithm, TsigKey};
pub use secret::Secret;
pub use server::{DEFAULT_ADMIN, IoBackend, Server};
pub use service::Service;
pub use services::Services;
pub use settings::Settings;
pub use shared_vec::SharedVec;
pub use site::{Agent, Site};
pub use site_check::SiteCheck;
pub use steering::{Persist, Steering, SteeringId};
pub use subzone::Subzone;
pub use validate::Findings;
pub use violation::Violation;
pub use zone::{DnssecAlgorithm, Zone};
