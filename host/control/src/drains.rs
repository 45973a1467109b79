//! What operators have drained, which outlives reloads and restarts.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use windrose_config::Endpoint;

use crate::stored::Stored;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Drains {
    /// Addresses by service. A drain stays when its endpoint leaves the file, so that a machine
    /// under repair is not answered when a slip in the file is put right.
    pub(crate) endpoints: BTreeMap<String, BTreeSet<String>>,
    pub(crate) sites: BTreeSet<String>,
}

impl Stored for Drains {
    const FILE: &str = "drains.msgpack";
    const HOLDS: &str = "drains";
    const VERSION: u32 = 1;
}

impl Drains {
    pub(crate) fn has(&self, service: &str, endpoint: &Endpoint) -> bool {
        let addresses = self.endpoints.get(service);
        endpoint.site.as_ref().is_some_and(|site| self.sites.contains(&site.name))
            || addresses.is_some_and(|it| it.contains(&endpoint.address.to_string()))
    }
}
