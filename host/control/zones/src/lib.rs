//! Zones and keys: builds the zones that are served from their files and the model, and keeps their
//! DNSSEC keys and ACME challenges.

#![forbid(unsafe_code)]

mod acme;
mod copy;
mod first_keys;
mod key_distribution;
mod key_status;
mod key_store;
mod loader;
mod other_signers;
mod plan;
mod rollover;
mod zone_file;

pub use acme::AcmeChallenges;
pub use copy::ZoneCopy;
pub use key_store::{KeyStore, Keys, StagedKeys, add_key};
pub use loader::{Reread, ZoneLoader, ZoneSet};
pub use plan::changes_zones;
