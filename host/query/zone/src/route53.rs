//! The aliases and routing policies in a zone that cli53 has exported from Route 53.
//!
//! A service does the work of both, so each name that has them is reported with the service to
//! write for it.

use std::collections::{BTreeMap, HashSet};
use std::fmt::Write;
use std::net::IpAddr;

use windrose_dns::{Name, RecordType, name};
use windrose_source::Problems;

use crate::draft::{Draft, ServiceOverlay, Source};
use crate::error::{Result, parse_error};
use crate::lexer::Token;
use crate::numbers::decimal;
use crate::rdata::parse_name;

/// A suggested service lists this many endpoints, so that its message stays readable.
const MAX_SUGGESTED_ENDPOINTS: usize = 6;

/// An alias, or a record with a routing policy.
#[derive(Clone)]
pub(crate) struct RoutedRecord {
    pub(crate) node: u32,
    pub(crate) source: Source,
    pub(crate) data: RoutedData,
    pub(crate) routing: Option<Routing>,
}

/// What a [`RoutedRecord`] answers with.
#[derive(Clone)]
pub(crate) struct RoutedData {
    record_type: RecordType,
    /// The address or host name, if a service can answer with it.
    endpoint: Option<String>,
    is_alias: bool,
}

/// A record's part in a routing policy.
#[derive(Clone)]
pub(crate) enum Routing {
    Failover {
        is_standby: bool,
    },
    Weighted(u32),
    /// It has the record's region.
    Latency(String),
    /// It has the record's country or continent.
    Geolocation(String),
    Other,
}

impl RoutedData {
    /// Describes an ordinary record.
    pub(crate) fn of_record(record_type: RecordType, rdata: &[u8]) -> Self {
        let endpoint = match record_type {
            RecordType::A => {
                rdata.first_chunk::<4>().map(|&octets| IpAddr::from(octets).to_string())
            }
            RecordType::AAAA => {
                rdata.first_chunk::<16>().map(|&octets| IpAddr::from(octets).to_string())
            }
            RecordType::CNAME => Some(name::to_text(rdata)),
            _ => None,
        };
        Self { record_type, endpoint, is_alias: false }
    }

    /// Parses `[TTL] AWS ALIAS TYPE TARGET ZONE-ID EVALUATE-HEALTH`. Returns none if the class is not
    /// AWS.
    pub(crate) fn parse_alias(tokens: &[Token], origin: &[u8]) -> Result<Option<Self>> {
        let is = |token: &Token, word: &[u8]| token.text.eq_ignore_ascii_case(word);
        let rest = match tokens {
            [class, rest @ ..] if is(class, b"AWS") => rest,
            [ttl, class, rest @ ..] if is(class, b"AWS") && decimal::<u32>(ttl.text).is_some() => {
                rest
            }
            _ => return Ok(None),
        };

        if let [alias, record_type, target, ..] = rest
            && is(alias, b"ALIAS")
            && let Some(record_type) = RecordType::parse(record_type.text)
        {
            let target = name::to_text(&parse_name(target.text, origin)?);
            let has_addresses =
                matches!(record_type, RecordType::A | RecordType::AAAA | RecordType::CNAME);
            let endpoint = has_addresses.then_some(target);
            return Ok(Some(Self { record_type, endpoint, is_alias: true }));
        }
        let fix = "write it as a [[service]], with its addresses or its target as `endpoints`";
        Err(parse_error("a record of class AWS works only in Route 53", fix))
    }
}

impl Routing {
    /// Parses a comment such as `; AWS routing="WEIGHTED" weight=10 identifier="a"`.
    pub(crate) fn parse(comment: &[u8]) -> Option<Self> {
        let settings = comment.strip_prefix(b";")?.trim_ascii_start().strip_prefix(b"AWS ")?;
        let settings = String::from_utf8_lossy(settings);
        let value = |key: &str| {
            let mut pairs = settings.split_whitespace().filter_map(|pair| pair.split_once('='));
            pairs.find(|(found, _)| *found == key).map(|(_, value)| value.trim_matches('"'))
        };

        Some(match value("routing")? {
            "FAILOVER" => Self::Failover { is_standby: value("failover") == Some("SECONDARY") },
            "WEIGHTED" => {
                Self::Weighted(value("weight").and_then(|text| text.parse().ok()).unwrap_or(1))
            }
            "LATENCY" => Self::Latency(value("region").unwrap_or("SITE").into()),
            "GEOLOCATION" => {
                let place = value("countryCode").or(value("continentCode"));
                Self::Geolocation(
                    place.filter(|&code| code != "*").unwrap_or("default").to_lowercase(),
                )
            }
            _ => Self::Other,
        })
    }

    /// Returns whether Route 53 answers with the record only when the others have failed.
    fn is_standby(&self) -> bool {
        matches!(self, Self::Failover { is_standby: true } | Self::Weighted(0))
    }
}

impl RoutedRecord {
    fn is_standby(&self) -> bool {
        self.routing.as_ref().is_some_and(Routing::is_standby)
    }

    /// Returns it as an item of a service's `endpoints`.
    fn endpoint(&self) -> Option<String> {
        let address = self.data.endpoint.as_ref()?;
        let key = match &self.routing {
            Some(Routing::Failover { is_standby: true }) => "tier = 1".into(),
            Some(Routing::Weighted(weight)) => format!("weight = {weight}"),
            Some(Routing::Latency(site) | Routing::Geolocation(site)) => format!("site = {site:?}"),
            _ => return Some(format!("{address:?}")),
        };
        Some(format!("{{ address = {address:?}, {key} }}"))
    }
}

/// Reports each name that relies on Route 53, and removes the standby records from the draft.
pub(crate) fn resolve(draft: &mut Draft, overlays: &[ServiceOverlay], problems: &mut Problems) {
    let routed = std::mem::take(&mut draft.routed);
    if routed.is_empty() {
        return;
    }
    let services: HashSet<_> = overlays.iter().map(|overlay| overlay.name).collect();

    // The records that one service can replace are reported together.
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for record in &routed {
        let other_type = record.data.endpoint.is_none().then_some(record.data.record_type);
        groups.entry((record.node, other_type)).or_default().push(record);
    }
    for ((node, other_type), records) in groups {
        let owner = draft.names.name(node);
        let has_service = other_type.is_none() && services.contains(owner);
        report(draft, &Name::from_wire(owner), &records, has_service, problems);
    }

    let rrset_of = |record: &RoutedRecord| (record.node, record.data.record_type);
    let active: HashSet<_> =
        routed.iter().filter(|record| !record.is_standby()).map(rrset_of).collect();
    let standbys =
        routed.iter().filter(|record| record.is_standby() && active.contains(&rrset_of(record)));
    let standbys: HashSet<_> = standbys.map(|record| record.source).collect();
    draft.records.retain(|record| !standbys.contains(&record.source));
}

fn report(
    draft: &Draft,
    owner: &Name,
    records: &[&RoutedRecord],
    has_service: bool,
    problems: &mut Problems,
) {
    let alias = records.iter().find(|record| record.data.is_alias);
    let location = draft.location(alias.unwrap_or(&records[0]).source);
    let record_type = records[0].data.record_type;
    let service = suggest_service(owner, records);

    match (alias, has_service) {
        // The builder reports ordinary records beside a service.
        (None, true) => {}
        (Some(_), true) => {
            let message = format!("the service {owner} replaces this Route 53 alias");
            problems.warn(location, message, "remove the record");
        }
        (Some(_), false) => {
            let fix = service.unwrap_or(format!("write the target's {record_type} records here"));
            problems.error(
                location,
                format!("{owner} is an alias, which only Route 53 can follow"),
                fix,
            );
        }
        (None, false) => {
            let message = format!(
                "the Route 53 routing policy of {owner} is not applied, so all its records but any \
                 standby are served, without health checks"
            );
            let fix = service.unwrap_or("keep the records that every client should get".into());
            problems.warn(location, message, fix);
        }
    }
}

/// Returns the advice to write a service, if one can answer as the records do.
fn suggest_service(owner: &Name, records: &[&RoutedRecord]) -> Option<String> {
    // The A and AAAA aliases of a name usually have one target.
    let mut seen = HashSet::new();
    let endpoints = records.iter().filter_map(|record| record.endpoint());
    let mut endpoints: Vec<_> =
        endpoints.filter(|endpoint| seen.insert(endpoint.clone())).collect();
    if endpoints.is_empty() {
        return None;
    }
    if endpoints.len() > MAX_SUGGESTED_ENDPOINTS {
        let unlisted = endpoints.drain(MAX_SUGGESTED_ENDPOINTS..).count();
        endpoints.push(format!("and {unlisted} more"));
    }

    let mut advice = format!("write a [[service]] with name = \"{owner}\"");
    let is_flattened = |record: &&RoutedRecord| {
        record.data.is_alias && record.data.record_type != RecordType::CNAME
    };
    if records.iter().any(is_flattened) {
        advice += ", flatten = true";
    }
    let _ = write!(advice, ", endpoints = [{}]", endpoints.join(", "));

    advice += match records.iter().find_map(|record| record.routing.as_ref()) {
        None => "",
        Some(Routing::Latency(_)) => ", select = \"fastest\" and a `check`",
        Some(Routing::Geolocation(_)) => ", the policy geo-map and a `check`",
        Some(_) => " and a `check`",
    };
    Some(advice)
}
