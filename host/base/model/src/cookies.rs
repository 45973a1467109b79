//! DNS cookies (RFC 7873): the `[cookies]` section.

use serde::{Deserialize, Serialize};

use crate::secret::Secret;

/// The settings for DNS cookies.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Cookies {
    /// The server secrets, of 16 bytes each. The first signs new cookies, and all are accepted. If
    /// there are none, the server uses one of its own.
    pub secrets: Vec<Secret>,
}
