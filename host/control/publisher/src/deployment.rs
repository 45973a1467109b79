//! One version of the model, with everything that was built from it.

use std::sync::Arc;

use windrose_answer::Snapshot;
use windrose_api::{ControlError, Summary};
use windrose_health::SiteHealth;
use windrose_model::{Model, Settings, SharedVec, Zone, parse_name};
use windrose_zone::Catalog;

use crate::ServiceRuntime;

/// What is being served. Two deployments share whatever the change between them did not touch.
pub struct Deployment {
    pub model: Model,
    pub snapshot: Arc<Snapshot>,
    /// In the order of the model's services.
    pub services: SharedVec<ServiceRuntime>,
    pub sites: Arc<SiteHealth>,
}

impl Deployment {
    pub fn settings(&self) -> &Settings {
        &self.model.settings
    }

    /// Returns the service with this name, which is in wire form.
    pub fn service(&self, name: &[u8]) -> Option<&Arc<ServiceRuntime>> {
        self.services.get(self.model.services.position(name)?)
    }

    /// Returns the service with this name, which is in text form.
    pub fn service_named(&self, text: &str) -> Option<&Arc<ServiceRuntime>> {
        self.service(&parse_name(text).ok()?)
    }

    /// Returns the service that an operator has named, or an error that suggests another.
    pub fn find_service(&self, text: &str) -> Result<&Arc<ServiceRuntime>, ControlError> {
        self.service_named(text).ok_or_else(|| {
            ControlError::unknown(
                "service",
                text,
                self.services.iter().map(|service| &service.name),
            )
        })
    }

    /// Returns the zone that an operator has named, or an error that suggests another.
    pub fn find_zone(&self, text: &str) -> Result<&Zone, ControlError> {
        parse_name(text).ok().and_then(|name| self.model.zone(&name)).ok_or_else(|| {
            let names = self.model.zones.iter().map(|zone| zone.name.to_string());
            ControlError::unknown("zone", text, names)
        })
    }

    pub fn summary(&self) -> Summary {
        Self::summarise(&self.model, &self.snapshot.catalog)
    }

    /// Counts what a model and its zones hold.
    pub fn summarise(model: &Model, catalog: &Catalog) -> Summary {
        Summary {
            zones: model.zones.len(),
            records: catalog.zones().map(|zone| zone.record_count()).sum(),
            services: model.services.len(),
            endpoints: model.services.iter().map(|service| service.pool.endpoints.len()).sum(),
            checks: model.settings.checks.len(),
        }
    }
}
