//! What the demand accounts say of a service.

use crate::EndpointState;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Outlook {
    /// In the order of the service's.
    pub endpoints: Vec<Burden>,
    /// For the pool.
    pub metrics: Vec<(&'static str, f64)>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Burden {
    pub alarm: bool,
    /// By its access logs.
    pub utilisation: Option<f64>,
    pub assigned: Option<f64>,
    pub metrics: Vec<(&'static str, f64)>,
}

impl Burden {
    /// The higher of what its logs and its checks say.
    pub fn utilisation_with(&self, state: &EndpointState) -> Option<f64> {
        self.utilisation.into_iter().chain(state.utilisation).reduce(f64::max)
    }
}
