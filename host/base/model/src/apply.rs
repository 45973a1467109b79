//! Applies a change set to a model.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde::{Deserialize, Deserializer};
use windrose_dns::Name;

use crate::change::{Change, ChangeSet};
use crate::model::Model;
use crate::path::FieldPath;
use crate::pool::{Endpoint, PoolId};
use crate::references::References;
use crate::service::Service;
use crate::settings::Settings;
use crate::violation::Violation;
use crate::zone::Zone;

impl Model {
    /// Returns the model with all the changes made, or else every rule that they break.
    ///
    /// A service keeps its `Arc` unless the set changes it, or changes a site or check that it
    /// refers to. Sites and checks are matched by name, and replaced with the model's own.
    ///
    /// Only the rules that the changes can affect are checked, so `self` must be valid or else have
    /// no services. A change to the settings, or the removal of a zone, affects every service.
    pub fn apply(&self, changes: &ChangeSet) -> Result<Model, Vec<Violation>> {
        let mut draft = Draft { model: self.clone(), zones: None, services: None, touched: vec![] };
        let mut violations: Vec<_> =
            changes.iter().filter_map(|change| draft.apply(change).err()).collect();

        let (mut model, touched) = draft.finish();
        let to_link: Vec<_> = if Arc::ptr_eq(&self.settings, &model.settings) {
            touched.iter().filter_map(|name| model.services.get(name)).cloned().collect()
        } else {
            model.services.iter().cloned().collect()
        };
        let references = References::new(&model.settings);
        for service in to_link {
            if let Some(linked) = references.link(&service) {
                model.services.replace(Arc::new(linked));
            }
        }

        let removes_zone = changes.iter().any(|change| matches!(change, Change::RemoveZone(_)));
        let affects_all = removes_zone
            || !Arc::ptr_eq(&self.settings, &model.settings)
            || self.services.is_empty();
        if affects_all {
            violations.extend(model.validate());
        } else {
            violations.extend(model.validate_change(self, &touched));
        }
        if violations.is_empty() { Ok(model) } else { Err(violations) }
    }
}

/// Deserialises a model by applying its parts to an empty one, which resolves their references.
impl<'de> Deserialize<'de> for Model {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        struct Parts {
            settings: Arc<Settings>,
            zones: Vec<Zone>,
            services: Vec<Arc<Service>>,
        }

        let Parts { settings, zones, services } = Parts::deserialize(deserializer)?;
        let zones = zones.into_iter().map(Change::PutZone);
        let changes = zones.chain(services.into_iter().map(Change::PutService)).collect();
        Model::new(settings).apply(&changes).map_err(|violations| {
            let lines: Vec<_> = violations.iter().map(Violation::to_string).collect();
            serde::de::Error::custom(lines.join("\n"))
        })
    }
}

/// A model while changes are made to it.
struct Draft {
    model: Model,
    /// The zones, once a change has touched any.
    zones: Option<NamedList<Zone>>,
    /// The services, once a change has added, removed or moved any.
    services: Option<NamedList<Arc<Service>>>,
    /// The names of the services that were put or edited.
    touched: Vec<Name>,
}

impl Draft {
    fn apply(&mut self, change: &Change) -> Result<(), Violation> {
        match change {
            Change::SetSettings(settings) => self.model.settings = Arc::clone(settings),
            Change::PutZone(zone) => self.zones().put(&zone.name, zone.clone()),
            Change::RemoveZone(name) => {
                self.zones().remove(name).ok_or_else(|| unknown(FieldPath::zone(name), "zone"))?;
            }
            Change::PutService(service) => self.put_service(Arc::clone(service)),
            Change::RemoveService(name) => {
                let removed = self.services().remove(name);
                removed.ok_or_else(|| unknown(FieldPath::service(name), "service"))?;
            }
            Change::PutEndpoint { pool, endpoint } => self.edit_pool(pool, |endpoints| {
                match endpoints.iter_mut().find(|other| other.is_same(endpoint)) {
                    Some(slot) => *slot = endpoint.clone(),
                    None => {
                        let end =
                            endpoints.partition_point(|other| endpoint.fallback || !other.fallback);
                        endpoints.insert(end, endpoint.clone());
                    }
                }
                Ok(())
            })?,
            Change::RemoveEndpoint { pool, address } => self.edit_pool(pool, |endpoints| {
                let position = endpoints.iter().position(|other| other.address == *address);
                let missing = || unknown(FieldPath::endpoint(pool.service(), address), "endpoint");
                endpoints.remove(position.ok_or_else(missing)?);
                Ok(())
            })?,
            Change::OrderZones(names) => self.zones().reorder(names, "zone")?,
            Change::OrderServices(names) => self.services().reorder(names, "service")?,
        }
        Ok(())
    }

    fn finish(mut self) -> (Model, Vec<Name>) {
        if let Some(zones) = self.zones {
            self.model.zones = Arc::new(zones.into_items().collect());
        }
        if let Some(services) = self.services {
            self.model.services = services.into_items().collect();
        }
        self.touched.sort_unstable();
        self.touched.dedup();
        (self.model, self.touched)
    }

    fn zones(&mut self) -> &mut NamedList<Zone> {
        let zones = self.model.zones.iter().map(|zone| (zone.name.clone(), zone.clone()));
        self.zones.get_or_insert_with(|| NamedList::new(zones))
    }

    fn services(&mut self) -> &mut NamedList<Arc<Service>> {
        let services = self.model.services.iter();
        let services = services.map(|service| (service.name.clone(), Arc::clone(service)));
        self.services.get_or_insert_with(|| NamedList::new(services))
    }

    fn put_service(&mut self, service: Arc<Service>) {
        let name = service.name.clone();
        if self.services.is_some() || self.model.services.replace(Arc::clone(&service)).is_none() {
            self.services().put(&name, service);
        }
        self.touched.push(name);
    }

    fn edit_pool(
        &mut self,
        pool: &PoolId,
        edit: impl FnOnce(&mut Vec<Endpoint>) -> Result<(), Violation>,
    ) -> Result<(), Violation> {
        let name = pool.service();
        let service = match &self.services {
            Some(services) => services.get(name),
            None => self.model.services.get(name),
        };
        let service = service.ok_or_else(|| unknown(FieldPath::service(name), "pool"))?;

        let mut service = Service::clone(service);
        edit(&mut Arc::make_mut(&mut service.pool).endpoints)?;
        self.put_service(Arc::new(service));
        Ok(())
    }
}

fn unknown(path: FieldPath, kind: &str) -> Violation {
    Violation::new(path, format!("there is no such {kind}"), "name one that exists")
}

/// An ordered list in which an item is found, added or removed by name in O(1).
struct NamedList<T> {
    /// The items in order. A removed item leaves an empty slot.
    slots: Vec<Option<T>>,
    positions: HashMap<Name, usize>,
}

impl<T> NamedList<T> {
    fn new(items: impl Iterator<Item = (Name, T)>) -> Self {
        let mut list = Self { slots: Vec::new(), positions: HashMap::new() };
        for (name, item) in items {
            list.positions.insert(name, list.slots.len());
            list.slots.push(Some(item));
        }
        list
    }

    fn get(&self, name: &Name) -> Option<&T> {
        self.slots[*self.positions.get(name)?].as_ref()
    }

    fn put(&mut self, name: &Name, item: T) {
        match self.positions.get(name) {
            Some(&position) => self.slots[position] = Some(item),
            None => {
                self.positions.insert(name.clone(), self.slots.len());
                self.slots.push(Some(item));
            }
        }
    }

    fn remove(&mut self, name: &Name) -> Option<T> {
        self.slots[self.positions.remove(name)?].take()
    }

    fn reorder(&mut self, names: &[Name], section: &'static str) -> Result<(), Violation> {
        let mut seen = HashSet::new();
        let is_permutation = names.len() == self.positions.len()
            && names.iter().all(|name| self.positions.contains_key(name) && seen.insert(name));
        if !is_permutation {
            return Err(Violation::new(
                FieldPath::section(section),
                format!("the new order does not match the {section}s"),
                format!("list each {section} once"),
            ));
        }

        let items = names.iter().filter_map(|name| Some((name.clone(), self.remove(name)?)));
        *self = Self::new(items);
        Ok(())
    }

    fn into_items(self) -> impl Iterator<Item = T> {
        self.slots.into_iter().flatten()
    }
}
