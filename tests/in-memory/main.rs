//! Runs the server's loading and answering code without sockets.

mod allocations;
mod bind;
mod cache;
mod client_facts;
mod colouring;
mod configuration;
mod history;
mod lookup;
mod packets;
mod probing;
mod signing;
mod zone_files;
