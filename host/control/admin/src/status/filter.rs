//! Chooses the services that a report covers.

use windrose_api::{ControlError, Identity};
use windrose_publisher::Deployment;

pub(super) enum ServiceFilter {
    /// The service that the request names, which its token covers.
    Only(String),
    /// Every service that the token covers.
    VisibleTo(Identity),
}

impl ServiceFilter {
    /// `only` is a service's name as a client has written it.
    pub(super) fn new(
        identity: Identity,
        only: Option<&str>,
        deployment: &Deployment,
    ) -> Result<Self, ControlError> {
        let Some(name) = only else { return Ok(Self::VisibleTo(identity)) };
        identity.require_service(name)?;
        Ok(Self::Only(deployment.find_service(name)?.name.clone()))
    }

    pub(super) fn accepts(&self, service: &str) -> bool {
        match self {
            Self::Only(name) => name == service,
            Self::VisibleTo(identity) => identity.may_see(service),
        }
    }
}
