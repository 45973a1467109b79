//! The bodies that concern zones: their keys, transfers and ACME challenges.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ZoneQuery {
    /// Leaves the others out.
    pub zone: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ZoneOrder {
    pub zone: String,
    pub by: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ZoneKeys {
    pub zone: String,
    /// Whether `dnssec` is on.
    pub signed: bool,
    /// Those that a DS may name, oldest first.
    pub keys: Vec<KeyStatus>,
    /// What the operator is to do next.
    pub next: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct KeyStatus {
    pub tag: u16,
    pub algorithm: String,
    /// `spreading`, `ready` or `retiring`.
    pub state: String,
    /// When that ends, in RFC 3339.
    pub until: Option<String>,
    /// As lines of a zone file.
    pub ds: String,
    pub dnskey: String,
}

/// Says that the parent's DS names this key alone.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ConfirmKey {
    pub zone: String,
    pub tag: u16,
    /// The TTL of the parent's DS records; two days if it is left out.
    pub ds_ttl_seconds: Option<u32>,
    pub by: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ImportKeys {
    /// All are of one zone.
    pub keys: Vec<BindKey>,
    pub by: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct BindKey {
    /// What messages call it.
    pub name: String,
    /// The text of its `.key` and its `.private` file.
    pub public: String,
    pub private: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct TransferStatus {
    /// Since the copy was last found current.
    pub age_seconds: Option<u64>,
    /// Why the last attempt has failed, if it has.
    pub error: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ChallengeOrder {
    /// The certificate's name, or the record's.
    pub name: String,
    /// The record's text. A clean-up without one removes all of the name's.
    pub value: Option<String>,
    /// Ten minutes if it is left out.
    pub lasts_seconds: Option<u32>,
    pub by: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ChallengeStatus {
    pub name: String,
    pub value: String,
    pub seconds_left: u64,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Upgrade {
    pub by: Option<String>,
}
