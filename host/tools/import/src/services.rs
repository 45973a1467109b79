//! Converts a DYNA or DYNC record to a service.

use crate::pool::{Endpoint, Pool};
use crate::resources::Resolver;
use crate::zones::DynamicRecord;
use crate::{Notes, toml_array, toml_string};

/// The largest value of `answers` that Windrose accepts.
const MAX_ANSWERS: usize = 64;
/// The largest weight that Windrose accepts.
const MAX_WEIGHT: u32 = 1_000_000;

/// Returns the text of the `[[service]]` section, or `None` if the record cannot be converted.
pub(crate) fn convert(record: &DynamicRecord, resolver: &mut Resolver) -> Option<String> {
    let name = &record.name;
    let resolved = resolver.resolve(&record.reference).and_then(|pool| {
        if pool.endpoints.is_empty() { Err("it has no address".into()) } else { Ok(pool) }
    });
    let Pool { endpoints, answers, select } = resolved
        .inspect_err(|cause| resolver.notes.add(name, format!("THE NAME IS LEFT OUT: {cause}")))
        .ok()?;
    let mut endpoints = merge_duplicates(endpoints, record, resolver.notes);

    let first_checked = endpoints.iter().find(|endpoint| !endpoint.checks.is_empty());
    let checks = first_checked.map_or(Vec::new(), |endpoint| endpoint.checks.clone());
    let fallback = if checks.is_empty() { Vec::new() } else { take_fallback(&mut endpoints) };
    if endpoints.iter().any(|endpoint| endpoint.checks != checks) {
        resolver
            .notes
            .add(name, format!("all its endpoints get the same checks: {}", checks.join(", ")));
    }

    let mut text = format!("[[service]]\nname = {}\n", toml_string(name.to_string()));
    let seconds_to_fall =
        checks.iter().filter_map(|check| Some(resolver.checks.get(check)?.seconds_to_fall)).min();
    text += &format!("ttl = {}\n", ttl_value(record, seconds_to_fall));
    if !checks.is_empty() {
        text += &format!("check = {}\n", toml_array(&checks));
    }
    if answers > 1 {
        text += &format!("answers = {}\n", answers.min(MAX_ANSWERS));
    }
    if !fallback.is_empty() {
        text += &format!("all_down = {{ fallback = {} }}\n", toml_array(&fallback));
    }
    text.extend(select);
    text += &format_endpoints(endpoints);
    Some(text)
}

/// Keeps one endpoint per address. Duplicates in the same tier and site add up their weights.
fn merge_duplicates(
    endpoints: Vec<Endpoint>,
    record: &DynamicRecord,
    notes: &mut Notes,
) -> Vec<Endpoint> {
    let mut unique = Vec::<Endpoint>::new();
    for endpoint in endpoints {
        match unique.iter_mut().find(|earlier| earlier.address == endpoint.address) {
            Some(earlier) if earlier.tier == endpoint.tier && earlier.site == endpoint.site => {
                earlier.weight = earlier.weight.saturating_add(endpoint.weight);
            }
            Some(_) => {
                let note = format!("{} is kept only in its first tier and site", endpoint.address);
                notes.add(&record.name, note);
            }
            None => unique.push(endpoint),
        }
    }
    unique
}

/// Removes the last tier and returns its addresses, if it has no checks. Such a last resort is what
/// `all_down` is for.
fn take_fallback(endpoints: &mut Vec<Endpoint>) -> Vec<String> {
    let last_tier = endpoints.iter().map(|endpoint| endpoint.tier).max().unwrap_or(0);
    if endpoints.iter().any(|endpoint| endpoint.tier == last_tier && !endpoint.checks.is_empty()) {
        return Vec::new();
    }

    endpoints
        .extract_if(.., |endpoint| endpoint.tier == last_tier)
        .map(|endpoint| endpoint.address)
        .collect()
}

/// Returns the TOML value of `ttl`. Like gdnsd, it caps the TTL at the time that a failure takes to
/// be detected.
fn ttl_value(record: &DynamicRecord, seconds_to_fall: Option<u32>) -> String {
    let Some(seconds_to_fall) = seconds_to_fall else { return record.max_ttl.to_string() };
    let min = record.min_ttl;
    let max = seconds_to_fall.min(record.max_ttl).max(min);

    if max > min {
        format!("{{ policy = \"health-ttl\", min = {min}, max = {max} }}")
    } else {
        max.to_string()
    }
}

/// Formats the `endpoints` array, scaling the weights down if any is too large.
fn format_endpoints(endpoints: Vec<Endpoint>) -> String {
    let max_weight = endpoints.iter().map(|endpoint| endpoint.weight).max().unwrap_or(0);
    let divisor = max_weight.div_ceil(MAX_WEIGHT).max(1);

    let mut text = String::from("endpoints = [\n");
    for Endpoint { address, weight, tier, site, .. } in endpoints {
        text += &format!("  {{ address = {}", toml_string(address));
        if let Some(site) = site {
            text += &format!(", site = {}", toml_string(site));
        }
        if weight != 1 {
            text += &format!(", weight = {}", weight.div_ceil(divisor));
        }
        if tier > 0 {
            text += &format!(", tier = {tier}");
        }
        text += " },\n";
    }
    text + "]\n"
}
