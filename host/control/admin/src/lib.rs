//! Serves the admin address: the API, the dashboard, the metrics and the health routes.
//!
//! One table of routes gives both the router and the OpenAPI description. A route's handler checks
//! the token's services, and then calls a subsystem or builds a read-only report.

#![forbid(unsafe_code)]

mod access;
mod admin;
mod connections;
mod explain;
mod handles;
mod listener;
mod metrics;
mod openapi;
mod overview;
mod page;
mod response;
mod route;
mod router;
mod routes;
mod status;
mod tokens;

pub use admin::Admin;
pub use handles::AdminHandles;
