//! Drains: takes endpoints and sites out of the answers, and puts them back.
//!
//! A drain takes effect before it is written, so that a slow disk cannot keep clients on a machine
//! that is going away. It is acknowledged only once it is on disk, and undone if that fails. An
//! undrain is written first.

#![forbid(unsafe_code)]

mod manager;
mod request;

pub use manager::DrainManager;
