//! Works out what the model adds to each zone: its services, and the records that subzones need.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;

use data_encoding::HEXLOWER;
use windrose_answer::SteeredSubzone;
use windrose_config::Config;
use windrose_dns::{Name, RecordType, name};
use windrose_model::{Address, FieldPath, Model, Service, Subzone};
use windrose_source::{Problems, SourceLocation};
use windrose_steer::{families, has_aliases};
use windrose_zone::{Draft, ServiceOverlay, Zone};

/// The TTL of a subzone's own records. It is short, so that a new name server is soon known.
const SUBZONE_TTL: u32 = 300;
/// The serial, refresh, retry, expire and minimum of a subzone's SOA.
const SUBZONE_TIMERS: [u32; 5] = [1, 7200, 900, 1_209_600, SUBZONE_TTL];

/// What the model adds to one zone.
#[derive(Default)]
pub(crate) struct ZonePlan<'a> {
    /// The subzones that it delegates. Their names must not be in its file.
    delegations: Vec<(&'a Name, SourceLocation<'a>)>,
    records: Vec<Record<'a>>,
    services: Vec<ServiceOverlay<'a>>,
}

struct Record<'a> {
    name: Name,
    record_type: RecordType,
    ttl: u32,
    rdata: Vec<u8>,
    location: SourceLocation<'a>,
}

/// The plans of all zones and subzones, by their apex.
pub(crate) struct Plans<'a> {
    pub(crate) zones: HashMap<&'a [u8], ZonePlan<'a>>,
    pub(crate) tiers: Vec<SteeredSubzone>,
    model: &'a Model,
    source: &'a Config,
}

impl<'a> Plans<'a> {
    pub(crate) fn new(model: &'a Model, source: &'a Config) -> Self {
        let zones = model.zones.iter().map(|zone| (&*zone.name, ZonePlan::default())).collect();
        let mut plans = Self { zones, tiers: Vec::new(), model, source };
        for subzone in &model.settings.subzones {
            if let Some(tier) = tier_of(model, subzone) {
                plans.add_subzone(subzone, &tier);
                plans.tiers.push(tier);
            }
        }
        for (index, service) in (0..).zip(&model.services) {
            plans.add_service(index, service);
        }
        plans
    }

    /// The parent lists every name server, for when none can be chosen.
    fn add_subzone(&mut self, subzone: &'a Subzone, tier: &SteeredSubzone) {
        let location = self.source.locate(&FieldPath::subzone(&subzone.name));
        let endpoints = &self.model.services[tier.service_index].pool.endpoints;
        let record = |name: &Name, record_type, ttl, rdata: &[u8]| Record {
            name: name.clone(),
            record_type,
            ttl,
            rdata: rdata.into(),
            location,
        };
        let add_name_servers = |plan: &mut ZonePlan<'a>| {
            for (host, endpoint) in tier.hosts.iter().zip(endpoints) {
                plan.records.push(record(&subzone.name, RecordType::NS, SUBZONE_TTL, host));
                if let Some((record_type, rdata)) = address_record(&endpoint.address) {
                    plan.records.push(record(host, record_type, SteeredSubzone::GLUE_TTL, &rdata));
                }
            }
        };

        let Some(parent) = self.enclosing(&subzone.name) else { return };
        parent.delegations.push((&subzone.name, location));
        add_name_servers(parent);

        let parent_name = name::parent(&subzone.name).unwrap_or(name::ROOT);
        let timers = SUBZONE_TIMERS.map(u32::to_be_bytes);
        let soa =
            [&tier.hosts[0], &b"\x0ahostmaster"[..], parent_name, timers.as_flattened()].concat();
        let mut own = ZonePlan::default();
        own.records.push(record(&subzone.name, RecordType::SOA, SUBZONE_TTL, &soa));
        add_name_servers(&mut own);
        self.zones.insert(&subzone.name, own);
    }

    fn add_service(&mut self, index: u32, service: &'a Service) {
        let location = self.source.locate(&FieldPath::service(&service.name));
        let subzones = &self.model.settings.subzones;
        let subzone_of =
            |name| subzones.iter().find(|subzone| name::is_within(name, &subzone.name));

        if let Some(alias) = &service.alias
            && let Some(subzone) = subzone_of(alias)
            && let Some(plan) = self.enclosing(&service.name)
        {
            plan.records.push(Record {
                name: service.name.clone(),
                record_type: RecordType::CNAME,
                ttl: subzone.ttl,
                rdata: alias.to_vec(),
                location,
            });
        }

        let name = service.alias.as_ref().unwrap_or(&service.name);
        if let Some(plan) = self.enclosing(name) {
            plan.services.push(ServiceOverlay {
                name,
                service: index,
                families: families(service),
                may_be_cname: has_aliases(service),
                location,
            });
        }
    }

    /// Returns the plan of the closest zone that encloses a name.
    fn enclosing(&mut self, name: &[u8]) -> Option<&mut ZonePlan<'a>> {
        let apex =
            name::suffixes(name).find_map(|suffix| Some(*self.zones.get_key_value(suffix)?.0))?;
        self.zones.get_mut(apex)
    }
}

impl ZonePlan<'_> {
    pub(crate) fn is_empty(&self) -> bool {
        self.records.is_empty() && self.services.is_empty()
    }

    /// Returns a hash of all that decides what the zone serves.
    pub(crate) fn content_hash(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        for Record { name, record_type, ttl, rdata, .. } in &self.records {
            (name, record_type, ttl, rdata).hash(&mut hasher);
        }
        for ServiceOverlay { name, service, families: addresses, may_be_cname: aliases, .. } in
            &self.services
        {
            (name, service, addresses, aliases).hash(&mut hasher);
        }
        hasher.finish()
    }

    /// Returns a hash of the lines that the zone's warnings may point to.
    pub(crate) fn location_hash(&self, zone: SourceLocation) -> u64 {
        let mut hasher = DefaultHasher::new();
        (zone.file, zone.line).hash(&mut hasher);
        self.records.iter().for_each(|record| record.location.line.hash(&mut hasher));
        self.services.iter().for_each(|service| service.location.line.hash(&mut hasher));
        hasher.finish()
    }

    /// Adds the plan to the records of a zone's file, and builds the zone.
    pub(crate) fn build(&self, mut records: Draft, problems: &mut Problems) -> Zone {
        let mut conflicts = Vec::new();
        for &(subzone, location) in
            self.delegations.iter().filter(|(name, _)| records.contains(name))
        {
            let message = format!("{subzone} has records in its zone's file");
            problems.error(location, message, "name an unused subdomain");
            conflicts.push(subzone);
        }

        for Record { name, record_type, ttl, rdata, location } in &self.records {
            if !conflicts.iter().any(|subzone| name::is_within(name, subzone)) {
                records.insert(name, (*record_type, *ttl, rdata), *location, problems);
            }
        }
        records.finish(&self.services, problems)
    }
}

/// Returns whether replacing a service in place can change any zone.
pub fn changes_zones(model: &Model, old: &Service, new: &Service) -> bool {
    old.name != new.name
        || old.alias != new.alias
        || families(old) != families(new)
        || has_aliases(old) != has_aliases(new)
        || model.settings.subzones.iter().any(|subzone| subzone.servers == new.name)
}

fn tier_of(model: &Model, subzone: &Subzone) -> Option<SteeredSubzone> {
    let servers = model.services.position(&subzone.servers)?;
    let host_name = |address: &Address| {
        let (_, rdata) = address_record(address)?;
        let label = format!("ns-{}", HEXLOWER.encode(&rdata));
        Some(Name::from_wire(&name::parse(label.as_bytes(), &subzone.name).ok()?))
    };
    let endpoints = model.services[servers].pool.endpoints.iter();
    let hosts: Vec<_> =
        endpoints.map(|endpoint| host_name(&endpoint.address)).collect::<Option<_>>()?;
    (!hosts.is_empty()).then(|| SteeredSubzone {
        name: subzone.name.clone(),
        service_index: servers,
        hosts,
    })
}

fn address_record(address: &Address) -> Option<(RecordType, Vec<u8>)> {
    match address {
        Address::Ip(IpAddr::V4(address)) => Some((RecordType::A, address.octets().into())),
        Address::Ip(IpAddr::V6(address)) => Some((RecordType::AAAA, address.octets().into())),
        Address::Host(_) => None,
    }
}
