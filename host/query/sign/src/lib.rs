//! Online DNSSEC signing of replies, and TSIG authentication of messages between servers.

#![forbid(unsafe_code)]

mod bind_format;
mod cache;
pub mod denial;
mod generation;
mod key;
mod keyring;
mod signer;
mod tsig;

pub use bind_format::read_bind_key;
pub use generation::{KeyGeneration, KeyHistory, RolloverPhase};
pub use key::{Key, ds_of, ds_refers_to};
pub use keyring::{Keyring, Keyrings};
pub use signer::{RRsetClass, SignRequest, Signer};
pub use tsig::Tsig;
