//! Bandwidth meters and packet loss probes: the `[[meter]]` and `[loss]` sections.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::address::Address;
use crate::check::{Check, Observers};
use crate::site::Site;

/// A check whose value describes a site, and affects no endpoint's health.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SiteCheck {
    pub site: Arc<Site>,
    pub check: Arc<Check>,
    /// The address that is probed.
    pub address: Address,
    pub observers: Observers,
}
