//! `[[subzone]]`, and a service's `via`.

use std::collections::HashMap;
use std::sync::Arc;

use windrose_dns::Name;
use windrose_dns::name::{self, MAX_NAME};
use windrose_model::{FieldPath, Server, Service, Subzone};

use crate::document::Document;
use crate::table::Table;
use crate::value::Value;
use crate::zone::Zones;

/// Room for the longest label of a name server.
const HOST_BYTES: usize = 36;
/// Stands for `*`, which resolver libraries refuse in an alias.
const WILDCARD: &[u8] = b"\x08wildcard";

pub(crate) fn read_all(root: &mut Table, zones: &Zones) -> Vec<Subzone> {
    let mut subzones: Vec<Subzone> = Vec::new();
    for entry in root.get("subzone").into_iter().flat_map(Value::items) {
        let Some(mut table) = entry.table("it as a [[subzone]] section") else { continue };
        let name = table.require("name", "\"near.example.com\"").and_then(Value::name);
        let servers =
            table.require("servers", "\"ns.example.com\", a service").and_then(Value::name);
        let ttl = table.get("ttl").and_then(Value::ttl).unwrap_or(3600);
        let Some((name, servers)) = name.zip(servers) else { continue };
        let overlaps =
            |it: &Subzone| name::is_within(&it.name, &name) || name::is_within(&name, &it.name);
        if !zones.cover(&name) || name::is_wildcard(&name) || name.len() + HOST_BYTES > MAX_NAME {
            table.error(
                format!("{name} is in none of the zones, or too long"),
                "name an unused subdomain of one",
            );
        } else if subzones.iter().any(overlaps)
            || zones.read.iter().any(|it| name::is_within(&it.name, &name))
        {
            table.error(
                format!("{name} overlaps another zone or subzone"),
                "name an unused subdomain",
            );
        } else {
            table.document.record_line(&FieldPath::subzone(&name), table.line);
            subzones.push(Subzone { name, servers, ttl });
        }
    }
    subzones
}

/// Returns the service's name in the subzone.
pub(crate) fn read_via(via: Value, service: &Name, subzones: &[Subzone]) -> Option<Name> {
    let name = via.name()?;
    if !subzones.iter().any(|it| it.name == name) {
        via.error(format!("there is no subzone {name}"), "add a [[subzone]] with that name");
        return None;
    }
    let parent = name::parent(&name)?;
    let labels = name::is_within(service, parent).then(|| &service[..service.len() - parent.len()]);
    let alias =
        labels.filter(|it| !it.is_empty()).map(|labels| match labels.strip_prefix(b"\x01*") {
            Some(rest) => [WILDCARD, rest, &name].concat(),
            None => [labels, &name].concat(),
        });
    let alias = alias.filter(|it| it.len() <= MAX_NAME);
    if alias.is_none() {
        via.error(
            format!("{service} cannot have an alias in {name}"),
            format!("use it for short names below {}", name::to_text(parent)),
        );
    }
    alias.map(|it| Name::from_wire(&it))
}

pub(crate) fn check(
    document: &Document,
    subzones: &[Subzone],
    services: &[Arc<Service>],
    server: &Server,
) {
    for Subzone { name, servers, .. } in subzones {
        let line = document.line_of(&FieldPath::subzone(name));
        let is_fit = |it: &&Arc<Service>| {
            it.alias.is_none() && !it.pool.endpoints.iter().any(|it| it.is_host())
        };
        if services.iter().find(|it| it.name == *servers).filter(is_fit).is_none() {
            document.error(
                line,
                format!("{servers} is no service of addresses"),
                "add one without `via`, whose endpoints are the subzone's name servers",
            );
        } else if server.public.is_empty() && !server.listen.is_empty() {
            document.error(
                line,
                "this server cannot tell whether it is one of the subzone's",
                "give its addresses as `public` in [server]",
            );
        }
    }
    let mut lines = HashMap::new();
    for (alias, line) in services.iter().filter_map(|it| {
        Some((it.alias.as_ref()?, document.line_of(&FieldPath::service(&it.name))))
    }) {
        if let Some(first) = lines.insert(alias, line) {
            document.error(
                line,
                format!("the service on line {first} also has the alias {alias}"),
                "rename one of them",
            );
        }
    }
}
