//! The whole configuration as one value.

use std::sync::Arc;

use serde::Serialize;

use crate::services::Services;
use crate::settings::Settings;
use crate::zone::Zone;

/// One version of the configuration. A clone costs O(1).
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Model {
    pub settings: Arc<Settings>,
    pub zones: Arc<Vec<Zone>>,
    pub services: Services,
}

impl Model {
    /// Creates a model with no zones and no services.
    pub fn new(settings: Arc<Settings>) -> Self {
        Self { settings, zones: Arc::default(), services: Services::default() }
    }

    /// Returns the zone whose apex is this name, which is in wire form. It costs O(n).
    pub fn zone(&self, apex: &[u8]) -> Option<&Zone> {
        self.zones.iter().find(|zone| *zone.name == *apex)
    }
}
