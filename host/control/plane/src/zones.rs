//! Reads the zones, lays the services over them, and makes the records that subzones need.

use std::collections::HashMap;
use std::net::IpAddr;
use std::path::Path;

use data_encoding::HEXLOWER;
use windrose_answer::Tier;
use windrose_config::Config;
use windrose_dns::{Name, RecordType, name};
use windrose_model::{Address, FieldPath, Service, Subzone, Zone};
use windrose_source::{Files, Problem, Problems, Severity};
use windrose_steer::{families, has_aliases};
use windrose_zone::{Catalog, Draft, Found, Overlay};

use crate::copies;
use crate::state_dir::ZONES;

/// Of a subzone's own records. Short, so that a name server which is added is soon known.
const TTL: u32 = 300;
/// Logged for one transfer.
const WARNINGS: usize = 5;

/// The zones in the making, each with its services.
struct Drafts<'a> {
    config: &'a Config,
    /// None for one that could not be read.
    zones: HashMap<&'a [u8], Option<(Draft, Vec<Overlay<'a>>)>>,
    problems: &'a mut Problems,
}

/// Without a `state_dir`, no copy of a secondary is read.
pub(crate) fn load(config: &Config, state_dir: Option<&Path>, problems: &mut Problems) -> Catalog {
    let catalog = Catalog::new(build(
        config,
        |zone, problems| read(config, state_dir, zone, problems),
        problems,
    ));
    // No one is to edit a copy. What is odd in one is logged when it comes.
    if let Some(copies) = state_dir.map(|it| it.join(ZONES)) {
        let is_in_copy = |it: &mut Problem| {
            it.severity == Severity::Warning && Path::new(&it.file).starts_with(&copies)
        };
        problems.warnings -= problems.problems.extract_if(.., is_in_copy).count();
    }
    for zone in config.model.zones.iter() {
        let parent = name::parent(&zone.name).and_then(|it| catalog.zone_of(it)).filter(|parent| {
            let is_signed = |it: &Zone| it.is_signed && *it.name == *parent.apex().name();
            !parent.is_void()
                && !matches!(parent.find(&zone.name), Found::Delegation(_))
                && config.model.zones.iter().any(is_signed)
        });
        if let Some(parent) = parent.map(|it| name::to_text(it.apex().name())) {
            let message = format!(
                "{parent} is signed but does not delegate {}, so validating resolvers will refuse its answers",
                zone.name
            );
            problems.warn(
                config.locate(&FieldPath::zone(&zone.name)),
                message,
                format!("add its NS records to {parent}"),
            );
        }
    }
    catalog
}

/// A secondary alone, from the `transfer` that has just been written or else as [`load`] would. An error is the
/// first problem in it.
pub(crate) fn load_one(
    config: &Config,
    state_dir: &Path,
    zone: &Zone,
    transfer: Option<&Path>,
) -> Result<windrose_zone::Zone, String> {
    let (place, mut problems) = (config.locate(&FieldPath::zone(&zone.name)), Problems::default());
    let read = |it: &Zone, problems: &mut Problems| match transfer {
        _ if it.name != zone.name => None,
        Some(path) => Draft::read(&zone.name, path, &Files::Disk, place, problems),
        None => read(config, Some(state_dir), zone, problems),
    };
    let built =
        build(config, read, &mut problems).into_iter().find(|it| it.apex().name() == &*zone.name);
    let (errors, warnings): (Vec<_>, _) =
        problems.problems.into_iter().partition(|it| it.severity == Severity::Error);
    match (built, errors.into_iter().next()) {
        (Some(built), None) => {
            warnings.iter().take(WARNINGS).for_each(|it| {
                tracing::info!(
                    "zone {}, as the primary has it: {}; {}",
                    zone.name,
                    it.message,
                    it.fix
                )
            });
            Ok(built)
        }
        (_, error) => Err(error.map(|it| it.message).unwrap_or_default()),
    }
}

fn read(
    config: &Config,
    state_dir: Option<&Path>,
    zone: &Zone,
    problems: &mut Problems,
) -> Option<Draft> {
    let place = config.locate(&FieldPath::zone(&zone.name));
    let state_dir = state_dir.filter(|_| zone.secondary.is_some());
    match (state_dir.and_then(|it| copies::read(it, zone, place, problems)), &zone.file) {
        (Some(copy), _) => Some(copy),
        (None, Some(file)) => Draft::read(&zone.name, file, &config.files, place, problems),
        (None, None) => Some(Draft::void(&zone.name)),
    }
}

fn build(
    config: &Config,
    read: impl Fn(&Zone, &mut Problems) -> Option<Draft>,
    problems: &mut Problems,
) -> Vec<windrose_zone::Zone> {
    let mut read = |zone: &Zone| {
        let mut draft = read(zone, problems)?;
        if zone.is_signed {
            draft.unsign();
        }
        Some((draft, Vec::new()))
    };
    let zones = config.model.zones.iter().map(|zone| (&*zone.name, read(zone))).collect();
    let mut drafts = Drafts { config, zones, problems };
    let mut referred = Vec::new();
    for (subzone, tier) in
        config.model.settings.subzones.iter().filter_map(|it| Some((it, tier(config, it)?)))
    {
        drafts.delegate(subzone, &tier);
        if !config.model.settings.server.is_endpoint_of(&config.model.services[tier.servers]) {
            referred.push(&*subzone.name);
        }
    }
    for (index, service) in (0..).zip(&config.model.services) {
        drafts.lay(index, service);
    }
    let served =
        drafts.zones.into_iter().filter(|(name, _)| !referred.contains(name)).filter_map(|it| it.1);
    served.map(|(draft, overlays)| draft.finish(&overlays, drafts.problems)).collect()
}

pub(crate) fn tier(config: &Config, subzone: &Subzone) -> Option<Tier> {
    let servers = config.model.services.iter().position(|it| it.name == subzone.servers)?;
    let host = |address: &Address| {
        let label = format!("ns-{}", HEXLOWER.encode(&record(address)?.1));
        Some(Name::from_wire(&name::parse(label.as_bytes(), &subzone.name).ok()?))
    };
    let hosts: Option<_> =
        config.model.services[servers].pool.endpoints.iter().map(|it| host(&it.address)).collect();
    Some(Tier { name: subzone.name.clone(), servers, hosts: hosts? })
}

fn record(address: &Address) -> Option<(RecordType, Vec<u8>)> {
    match address {
        Address::Ip(IpAddr::V4(it)) => Some((RecordType::A, it.octets().into())),
        Address::Ip(IpAddr::V6(it)) => Some((RecordType::AAAA, it.octets().into())),
        Address::Host(_) => None,
    }
}

impl<'a> Drafts<'a> {
    /// The parent lists every name server, for when none can be chosen.
    fn delegate(&mut self, subzone: &'a Subzone, tier: &Tier) {
        let (place, apex) =
            (self.config.locate(&FieldPath::subzone(&subzone.name)), &*subzone.name);
        let Some((parent, _)) = holder(&mut self.zones, apex) else { return };
        if parent.has(apex) {
            return self.problems.error(
                place,
                format!("{} has records in its zone's file", subzone.name),
                "name an unused subdomain",
            );
        }
        let mut own = Draft::new(apex);
        let timers = [1, 7200, 900, 1_209_600, TTL].map(u32::to_be_bytes);
        let soa = [
            &tier.hosts[0],
            &b"\x0ahostmaster"[..],
            name::parent(apex).unwrap_or(name::ROOT),
            timers.as_flattened(),
        ]
        .concat();
        own.insert(apex, (RecordType::SOA, TTL, &soa), place, self.problems);
        for draft in [parent, &mut own] {
            for (host, endpoint) in
                tier.hosts.iter().zip(&self.config.model.services[tier.servers].pool.endpoints)
            {
                draft.insert(apex, (RecordType::NS, TTL, host), place, self.problems);
                record(&endpoint.address).iter().for_each(|(kind, data)| {
                    draft.insert(host, (*kind, Tier::HOST_TTL, data), place, self.problems)
                });
            }
        }
        self.zones.insert(apex, Some((own, Vec::new())));
    }

    fn lay(&mut self, index: u32, service: &'a Service) {
        let place = self.config.locate(&FieldPath::service(&service.name));
        let subzone_of = |name| {
            self.config.model.settings.subzones.iter().find(|it| name::is_within(name, &it.name))
        };
        if let Some(subzone) = subzone_of(&service.name) {
            let message =
                format!("the service {} is inside the subzone {}", service.name, subzone.name);
            return self.problems.error(place, message, "name it outside, and give it `via`");
        }
        if let Some(alias) = &service.alias
            && let (Some(subzone), Some((draft, _))) =
                (subzone_of(alias), holder(&mut self.zones, &service.name))
        {
            draft.insert(
                &service.name,
                (RecordType::CNAME, subzone.ttl, alias),
                place,
                self.problems,
            );
        }
        let name = service.alias.as_ref().unwrap_or(&service.name);
        if let Some((_, overlays)) = holder(&mut self.zones, name) {
            overlays.push(Overlay {
                name,
                service: index,
                addresses: families(service),
                aliases: has_aliases(service),
                place,
            });
        }
    }
}

/// The closest zone around a name.
fn holder<'z, T>(zones: &'z mut HashMap<&[u8], Option<T>>, name: &[u8]) -> Option<&'z mut T> {
    let apex = name::suffixes(name).find_map(|it| Some(*zones.get_key_value(it)?.0))?;
    zones.get_mut(apex)?.as_mut()
}
