//! The requests and responses for zones: their keys, transfers and ACME challenges.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ZoneQuery {
    /// Limits the response to this zone.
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
    /// The keys that a DS record may name, oldest first.
    pub keys: Vec<KeyStatus>,
    /// What the operator is to do next.
    pub next: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct KeyStatus {
    pub tag: u16,
    pub algorithm: String,
    /// The key's state: `spreading`, `ready` or `retiring`.
    pub state: String,
    /// When that state ends, in RFC 3339 form.
    pub until: Option<String>,
    /// The DS record. It and `dnskey` are lines of a zone file.
    pub ds: String,
    pub dnskey: String,
}

/// Confirms that the parent's DS RRset names only this key.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ConfirmKey {
    pub zone: String,
    pub tag: u16,
    /// The TTL of the parent's DS RRset. The default is two days.
    pub ds_ttl_seconds: Option<u32>,
    pub by: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ImportKeys {
    /// The keys, which must all belong to one zone.
    pub keys: Vec<BindKey>,
    pub by: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct BindKey {
    /// The name to use for the key in messages.
    pub name: String,
    /// The text of the `.key` file. `private` is that of the `.private` file.
    pub public: String,
    pub private: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct TransferStatus {
    /// The time since the copy was last found to be current.
    pub age_seconds: Option<u64>,
    /// Why the last refresh failed, if it did.
    pub error: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ChallengeOrder {
    /// The domain name of the certificate, or the name of the TXT record.
    pub name: String,
    /// The text of the TXT record. A clean-up without one removes all of the name's challenges.
    pub value: Option<String>,
    /// How long to serve the challenge. The default is ten minutes.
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
