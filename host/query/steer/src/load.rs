//! The load of a service, as estimated by demand accounting.

use crate::EndpointState;

/// The estimated load of a service.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ServiceLoad {
    /// The load of each endpoint, in the service's order.
    pub endpoints: Vec<EndpointLoad>,
    /// Metrics of the pool as a whole.
    pub metrics: Vec<(&'static str, f64)>,
}

/// The estimated load of one endpoint.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct EndpointLoad {
    /// Whether its average utilisation is above the alarm threshold.
    pub alarm: bool,
    /// The utilisation according to its access logs.
    pub utilisation: Option<f64>,
    /// The demand that unexpired answers direct to it.
    pub assigned_demand: Option<f64>,
    pub metrics: Vec<(&'static str, f64)>,
}

impl EndpointLoad {
    /// Returns the higher of the utilisation from access logs and that from health checks.
    pub fn combined_utilisation(&self, state: &EndpointState) -> Option<f64> {
        self.utilisation.into_iter().chain(state.utilisation).reduce(f64::max)
    }
}
