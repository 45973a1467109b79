//! Runs the server's loading and answering code without sockets.

mod allocations;
mod bind;
mod configuration;
mod lookup;
mod packets;
mod zone_files;
