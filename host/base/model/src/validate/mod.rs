//! The rules that every model must keep.
//!
//! A zone, subzone or service that is unusable in itself is reported and then left out of the rules
//! that relate it to others, so that one fault gives one error. An item whose id repeats an earlier
//! one has its position in its path, in place of the id.

mod check;
mod client;
mod colouring;
mod fleet;
mod forward;
mod latency;
mod scope;
mod server;
mod service;
mod site;
mod subzone;
mod zone;

use std::cell::LazyCell;
use std::sync::Arc;

use windrose_dns::Name;

pub use scope::Findings;
use scope::Scope;
use zone::Apexes;

use crate::client::ClientRule;
use crate::limits;
use crate::model::Model;
use crate::references::References;
use crate::service::Service;
use crate::settings::Settings;
use crate::site::Site;
use crate::subzone::Subzone;
use crate::violation::Violation;
use crate::zone::Zone;

impl Model {
    /// Returns every rule that the model breaks.
    pub fn validate(&self) -> Vec<Violation> {
        let (_, findings) = Findings::collect(|root| check_model(root, self));
        findings.errors
    }

    /// Checks every rule, and returns the model without its unusable zones, subzones and services.
    ///
    /// This lets a front end go on to check the files that the rest name, and so report all
    /// problems in one run. The result is fit to serve only if there are no errors.
    pub fn salvage(self) -> (Self, Findings) {
        let (usable, findings) = Findings::collect(|root| check_model(root, &self));
        if findings.errors.is_empty() {
            return (self, findings);
        }

        let subzones = usable.subzones.into_iter().cloned().collect();
        let model = Self {
            settings: Arc::new(Settings { subzones, ..Settings::clone(&self.settings) }),
            zones: Arc::new(usable.zones.into_iter().cloned().collect()),
            services: usable.services.into_iter().cloned().collect(),
        };
        (model, findings)
    }

    /// Returns the rules that the model breaks, given that it was made from the valid model
    /// `before` by putting zones, putting the `touched` services and removing services.
    pub(crate) fn validate_change(&self, before: &Model, touched: &[Name]) -> Vec<Violation> {
        let ((), findings) = Findings::collect(|root| check_change(root, before, self, touched));
        findings.errors
    }
}

/// Validation of parts of a model, for a front end that has no whole one.
impl Findings {
    /// Checks the rules that need nothing but the service.
    pub fn of_service(service: &Service) -> Self {
        Self::collect(|root| service::check_alone(&root.service(service), service)).1
    }

    /// Checks the rules that need nothing but the sites.
    pub fn of_sites(sites: &[Arc<Site>]) -> Self {
        Self::collect(|root| site::check_all(root, sites)).1
    }

    /// Checks client rules, given the number of sites and whether resolvers are probed.
    pub fn of_clients(rules: &[ClientRule], site_count: usize, is_probing: bool) -> Self {
        Self::collect(|root| client::check_all(root, rules, site_count, is_probing)).1
    }
}

/// The items of a model that are usable in themselves.
struct Usable<'a> {
    zones: Vec<&'a Zone>,
    subzones: Vec<&'a Subzone>,
    services: Vec<&'a Arc<Service>>,
}

fn check_model<'a>(root: &Scope, model: &'a Model) -> Usable<'a> {
    let settings = &*model.settings;
    let references = References::new(settings);
    let apexes = Apexes::new(&model.zones);
    check_settings(root, settings, &references);
    let (zones, subzones) = check_zones(root, model, &apexes);

    check_service_count(root, model);
    let context = service::Context { settings, references, subzones: &subzones };
    let list = root.field("service");
    let mut services = Vec::with_capacity(model.services.len());
    for (position, service) in model.services.iter().enumerate() {
        let scope = root.service(service);
        if model.services.position(&service.name) != Some(position) {
            let message = format!("service {} is given twice", service.name);
            list.index(position).duplicate(&scope, message, "join their endpoints");
            service::check_alone(&list.index(position), service);
        } else if service::check(&scope, service, &context, Some(&apexes)) {
            services.push(service);
        }
    }

    subzone::check_servers(root, &subzones, model);
    subzone::check_unique_aliases(root, services.iter().copied());
    colouring::check_unique_spares(root, &model.services, services.iter().copied());
    Usable { zones, subzones, services }
}

fn check_change(root: &Scope, before: &Model, model: &Model, touched: &[Name]) {
    let settings = &*model.settings;
    let apexes = LazyCell::new(|| Apexes::new(&model.zones));
    if !Arc::ptr_eq(&before.zones, &model.zones) {
        check_zones(root, model, &apexes);
    }

    check_service_count(root, model);
    let subzones = Vec::from_iter(&settings.subzones);
    let references = References::new(settings);
    let context = service::Context { settings, references, subzones: &subzones };
    let mut has_new_alias = false;
    let mut may_share_spares = false;
    for service in touched.iter().filter_map(|name| model.services.get(name)) {
        // No zone was removed, so a name that was in a zone still is.
        let old = before.services.get(&service.name);
        let apexes = old.is_none().then(|| &*apexes);
        service::check(&root.service(service), service, &context, apexes);

        has_new_alias |=
            service.alias.is_some() && old.is_none_or(|old| old.alias != service.alias);
        may_share_spares |= colouring::may_share_spares(service, &before.services, &model.services);
    }

    subzone::check_servers(root, &subzones, model);
    if has_new_alias {
        subzone::check_unique_aliases(root, model.services.iter());
    }
    if may_share_spares {
        colouring::check_unique_spares(root, &model.services, model.services.iter());
    }
}

/// Checks the settings, but for the rules that relate them to zones or services.
fn check_settings(root: &Scope, settings: &Settings, references: &References) {
    site::check_all(root, &settings.sites);
    server::check(root, settings);
    forward::check(root, settings);
    fleet::check(root, settings);
    check::check_all(root, settings, references);
    latency::check(root, settings);
    client::check_all(root, &settings.clients, settings.sites.len(), settings.latency.active);
    client::check_demand(root, &settings.demand);
    colouring::check_settings(root, &settings.colouring);
}

/// Checks the zones and the settings that depend on them. Returns the usable zones and subzones.
fn check_zones<'a>(
    root: &Scope,
    model: &'a Model,
    apexes: &Apexes,
) -> (Vec<&'a Zone>, Vec<&'a Subzone>) {
    let zones = zone::check_all(root, model, apexes);
    let subzones = subzone::check_all(root, &model.settings.subzones, &zones, apexes);
    fleet::check_secret(root, &model.settings, &zones);
    latency::check_reflect_zone(root, &model.settings.latency, apexes);
    (zones, subzones)
}

fn check_service_count(root: &Scope, model: &Model) {
    if model.services.len() > limits::SERVICES {
        root.report(Violation::too_many_services());
    }
}
