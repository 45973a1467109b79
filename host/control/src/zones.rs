//! Reads the zones, lays the services over them, and makes the records that subzones need.

use std::collections::HashMap;
use std::net::IpAddr;

use data_encoding::HEXLOWER;
use windrose_answer::Tier;
use windrose_config::{Address, Config, Service, Subzone};
use windrose_dns::{Name, RecordType, name};
use windrose_source::{Place, Problems};
use windrose_steer::{families, has_aliases};
use windrose_zone::{Catalog, Draft, Overlay};

/// Of a subzone's own records. Short, so that a name server which is added is soon known.
const TTL: u32 = 300;

/// The zones in the making, each with its services.
struct Drafts<'a> {
    config: &'a Config,
    /// None for one that could not be read.
    zones: HashMap<&'a [u8], Option<(Draft, Vec<Overlay<'a>>)>>,
    problems: &'a mut Problems,
}

pub(crate) fn load(config: &Config, problems: &mut Problems) -> Catalog {
    let place = |line| Place { file: &config.path, line };
    let mut read = |zone: &windrose_config::Zone| {
        Some((
            Draft::read(&zone.name, &zone.file, &config.files, place(zone.line), problems)?,
            Vec::new(),
        ))
    };
    let zones = config.zones.iter().map(|zone| (&*zone.name, read(zone))).collect();
    let mut drafts = Drafts { config, zones, problems };
    let mut referred = Vec::new();
    for (subzone, tier) in config.subzones.iter().filter_map(|it| Some((it, tier(config, it)?))) {
        drafts.delegate(subzone, &tier);
        if !config.server.is_among(&config.services[tier.servers]) {
            referred.push(&*subzone.name);
        }
    }
    for (index, service) in (0..).zip(&config.services) {
        drafts.lay(index, service);
    }
    let served =
        drafts.zones.into_iter().filter(|(name, _)| !referred.contains(name)).filter_map(|it| it.1);
    Catalog::new(served.map(|(draft, overlays)| draft.finish(&overlays, drafts.problems)))
}

pub(crate) fn tier(config: &Config, subzone: &Subzone) -> Option<Tier> {
    let servers = config.services.iter().position(|it| it.name == subzone.servers)?;
    let host = |address: &Address| {
        let label = format!("ns-{}", HEXLOWER.encode(&record(address)?.1));
        Some(Name::from_wire(&name::parse(label.as_bytes(), &subzone.name).ok()?))
    };
    let hosts: Option<_> =
        config.services[servers].endpoints.iter().map(|it| host(&it.address)).collect();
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
        let (place, apex) = (Place { file: &self.config.path, line: subzone.line }, &*subzone.name);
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
                tier.hosts.iter().zip(&self.config.services[tier.servers].endpoints)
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
        let place = Place { file: &self.config.path, line: service.line };
        let subzone_of =
            |name| self.config.subzones.iter().find(|it| name::is_within(name, &it.name));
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
