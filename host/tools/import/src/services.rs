//! A DYNA or DYNC record becomes a service.

use crate::pool::{Member, Pool};
use crate::resources::Resources;
use crate::zones::Dynamic;
use crate::{list, quote};

/// The most that a service takes.
const ANSWERS: usize = 64;
const WEIGHT: u32 = 1_000_000;

pub(crate) fn convert(record: &Dynamic, resources: &mut Resources) -> Option<String> {
    let Dynamic { name, reference, ttls: [shortest, longest] } = record;
    let found = resources.find(reference).and_then(|it| {
        if it.members.is_empty() { Err("it has no address".into()) } else { Ok(it) }
    });
    let Pool { members, answers, select } = found
        .map_err(|cause| resources.notes.add(name, format!("THE NAME IS LEFT OUT: {cause}")))
        .ok()?;
    let mut endpoints = Vec::<Member>::new();
    for member in members {
        match endpoints.iter_mut().find(|it| it.address == member.address) {
            Some(same) if (same.tier, &same.site) == (member.tier, &member.site) => {
                same.weight = same.weight.saturating_add(member.weight)
            }
            Some(_) => resources
                .notes
                .add(name, format!("{} stands only in the first of its places", member.address)),
            None => endpoints.push(member),
        }
    }

    // A last resort that is not checked is what `all_down` is for.
    let checks = endpoints
        .iter()
        .map(|it| &it.checks)
        .find(|it| !it.is_empty())
        .cloned()
        .unwrap_or_default();
    let last = endpoints.iter().map(|it| it.tier).max().unwrap_or(0);
    let is_fallback =
        !checks.is_empty() && endpoints.iter().all(|it| it.tier < last || it.checks.is_empty());
    let fallback = Vec::from_iter(
        endpoints.extract_if(.., |it| is_fallback && it.tier == last).map(|it| it.address),
    );
    if endpoints.iter().any(|it| it.checks != checks) {
        resources
            .notes
            .add(name, format!("all its endpoints get the same checks: {}", checks.join(", ")));
    }

    let mut text = format!("[[service]]\nname = {}\n", quote(name.to_string()));
    let to_fall =
        checks.iter().filter_map(|it| Some(resources.checks.get(it)?.seconds_to_fall)).min();
    text += &match to_fall.map(|it| it.min(*longest).max(*shortest)) {
        Some(max) if max > *shortest => {
            format!("ttl = {{ policy = \"health-ttl\", min = {shortest}, max = {max} }}\n")
        }
        ttl => format!("ttl = {}\n", ttl.unwrap_or(*longest)),
    };
    text.extend((!checks.is_empty()).then(|| format!("check = {}\n", list(&checks))));
    text.extend((answers > 1).then(|| format!("answers = {}\n", answers.min(ANSWERS))));
    text.extend(is_fallback.then(|| format!("all_down = {{ fallback = {} }}\n", list(&fallback))));
    text.extend(select);
    text += "endpoints = [\n";
    let divisor = endpoints.iter().map(|it| it.weight.div_ceil(WEIGHT)).max().unwrap_or(1).max(1);
    for Member { address, weight, tier, site, .. } in endpoints {
        text += &format!("  {{ address = {}", quote(address));
        text.extend(site.map(|it| format!(", site = {}", quote(it))));
        text.extend((weight != 1).then(|| format!(", weight = {}", weight.div_ceil(divisor))));
        text.extend((tier > 0).then(|| format!(", tier = {tier}")));
        text += " },\n";
    }
    Some(text + "]\n")
}
