//! Holds the binary to the interface of the last release: commands and flags, their JSON output,
//! API routes and fields, metrics and labels, and configuration keys.
//!
//! Each test describes one part of the interface as lines of text, and looks for every line of a
//! file in `tests/fixtures/released` among them. The interface may grow, but may lose nothing.
//!
//! To record a new release, build it and run this as root, so that pings are allowed:
//!
//! ```sh
//! RECORD_INTERFACE=1 WINDROSE_UNDER_TEST=/path/to/released/windrose \
//!     cargo test --test e2e released_interface
//! ```
//!
//! The diff of the fixtures must then only add lines. First give each new configuration table a
//! place in `configuration.rs`, and turn each new feature that has metrics on in `metrics.rs`.

mod api;
mod commands;
mod configuration;
mod fixture;
mod metrics;
