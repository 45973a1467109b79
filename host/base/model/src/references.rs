//! Resolves a service's references to sites and checks.

use std::collections::HashMap;
use std::sync::Arc;

use crate::check::Check;
use crate::service::Service;
use crate::settings::Settings;
use crate::site::Site;

/// The sites and checks of a model, by name.
pub(crate) struct References<'a> {
    pub(crate) sites: HashMap<&'a str, &'a Arc<Site>>,
    pub(crate) checks: HashMap<&'a str, &'a Arc<Check>>,
}

impl<'a> References<'a> {
    pub(crate) fn new(settings: &'a Settings) -> Self {
        Self {
            sites: settings.sites.iter().map(|site| (&*site.name, site)).collect(),
            checks: settings.checks.iter().map(|check| (&*check.name, check)).collect(),
        }
    }

    /// Returns a copy of the service that refers to these sites and checks, or none if it does so
    /// already. An unknown name is left for validation to report.
    pub(crate) fn link(&self, service: &Service) -> Option<Service> {
        let mut pool = Arc::clone(&service.pool);
        for (index, check) in service.pool.checks.iter().enumerate() {
            if let Some(&own) = self.checks.get(&*check.name)
                && !is_equal(own, check)
            {
                Arc::make_mut(&mut pool).checks[index] = Arc::clone(own);
            }
        }
        for (index, endpoint) in service.pool.endpoints.iter().enumerate() {
            if let Some(site) = &endpoint.site
                && let Some(&own) = self.sites.get(&*site.name)
                && !is_equal(own, site)
            {
                Arc::make_mut(&mut pool).endpoints[index].site = Some(Arc::clone(own));
            }
        }

        (!Arc::ptr_eq(&pool, &service.pool)).then(|| Service { pool, ..service.clone() })
    }
}

/// Compares the values, unless both are the same allocation.
pub(crate) fn is_equal<T: PartialEq>(a: &Arc<T>, b: &Arc<T>) -> bool {
    Arc::ptr_eq(a, b) || a == b
}
