//! Puts into words what a policy has read about the client.

use std::collections::BTreeMap;
use std::sync::Arc;

use windrose_clients::{ClientDb, ClientLookup, ClientRtt, LookupContext};
use windrose_policy::Fact;
use windrose_steer::{Trace, salt};

/// Looks a fact up again, and returns a line for it. Latency has a line for each of the service's
/// sites.
pub(super) fn describe(
    fact: Fact,
    trace: &Trace,
    client_db: &Arc<ClientDb>,
    now_ms: u64,
) -> Vec<String> {
    let occasion = LookupContext { now_ms, salt: salt(&trace.service), ..LookupContext::default() };
    let mut lookup = ClientLookup::default();
    lookup.begin(client_db, trace.client, occasion);

    let letters = |code: [u8; 2]| code.escape_ascii().to_string();
    let value = match fact {
        Fact::Group | Fact::Previous => return Vec::new(),
        Fact::Location => {
            lookup.location().map(|[latitude, longitude]| format!("{latitude:.2}, {longitude:.2}"))
        }
        Fact::Country => lookup.country().map(letters),
        Fact::Continent => lookup.continent().map(letters),
        Fact::Asn => lookup.asn().map(|asn| asn.to_string()),
        Fact::Demand => lookup.demand().map(|demand| {
            let groups = demand.groups;
            format!("{:.2} a second, of {:.2} from {groups} groups", demand.rate, demand.total)
        }),
        Fact::Latency => {
            let endpoints = trace.service.pool.endpoints.iter();
            let sites = endpoints.filter_map(|endpoint| endpoint.site.as_ref());
            let ids_by_name: BTreeMap<_, _> = sites.map(|site| (&site.name, site.id)).collect();
            let site_line = |(name, id)| {
                line(&format!("latency to {name}"), lookup.latency(id).map(describe_rtt))
            };
            return ids_by_name.into_iter().map(site_line).collect();
        }
    };
    vec![line(fact.name(), value)]
}

fn describe_rtt(rtt: ClientRtt) -> String {
    let ClientRtt { milliseconds, age, partial, reflected, confidence } = rtt;
    let source = if age == 0 {
        ", by a rule".into()
    } else if partial {
        format!(" to a router on the way, {age} s old")
    } else if reflected {
        format!(" by reflection, {age} s old")
    } else {
        format!(", {age} s old")
    };
    let confidence = confidence.map(|value| format!(", confidence {value:.2}")).unwrap_or_default();
    format!("{milliseconds:.1} ms{source}{confidence}")
}

fn line(label: &str, value: Option<String>) -> String {
    format!("{label}: {}", value.as_deref().unwrap_or("unknown"))
}
