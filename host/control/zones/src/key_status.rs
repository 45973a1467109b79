//! Describes a zone's keys, and the next step of its rollover.

use data_encoding::{BASE64, HEXUPPER};
use windrose_api::{KeyStatus, ZoneKeys};
use windrose_dns::{Name, unix_time};
use windrose_model::Zone;
use windrose_sign::{Key, KeyGeneration, KeyHistory, RolloverPhase};
use windrose_state::clock::format_seconds;

/// The bytes before the digest in a DS, and before the public key in a DNSKEY.
const RDATA_HEADER: usize = 4;

/// `awaited` are the nodes that are not known to have a new key.
pub(crate) fn describe(zone: &Zone, lineage: &KeyHistory, awaited: &[String]) -> ZoneKeys {
    let now = unix_time();
    let status = |generation: &KeyGeneration| {
        let phase = generation.phase(now);
        Some((phase, key_status(&zone.name, generation, phase)?))
    };
    let keys: Vec<_> = lineage.active(now).filter_map(status).collect();
    let preferred = lineage.ds_generation(now).and_then(KeyGeneration::ksk).map(Key::tag);

    ZoneKeys {
        zone: zone.name.to_string(),
        signed: zone.is_signed,
        next: next_step(zone, &keys, preferred, awaited),
        keys: keys.into_iter().map(|(_, status)| status).collect(),
    }
}

fn key_status(zone: &Name, generation: &KeyGeneration, phase: RolloverPhase) -> Option<KeyStatus> {
    let key = generation.ksk()?;
    let (state, until) = match phase {
        RolloverPhase::Propagating if generation.awaits_distribution() => ("spreading", None),
        RolloverPhase::Propagating => ("spreading", Some(generation.ready)),
        RolloverPhase::Ready => ("ready", None),
        RolloverPhase::Retiring => ("retiring", generation.retires),
    };

    let tag = key.tag();
    let algorithm = key.algorithm as u8;
    let digest = HEXUPPER.encode(&key.ds(zone)[RDATA_HEADER..]);
    let public_key = BASE64.encode(&key.dnskey()[RDATA_HEADER..]);
    Some(KeyStatus {
        tag,
        algorithm: key.algorithm.name().into(),
        state: state.into(),
        until: until.map(format_seconds),
        ds: format!("{zone}. IN DS {tag} {algorithm} 2 {digest}"),
        dnskey: format!("{zone}. IN DNSKEY 257 3 {algorithm} {public_key}"),
    })
}

/// Says what the operator is to do next. `preferred` is the key that the CDS names.
fn next_step(
    zone: &Zone,
    keys: &[(RolloverPhase, KeyStatus)],
    preferred: Option<u16>,
    awaited: &[String],
) -> String {
    if !zone.is_signed {
        return "set dnssec = true, and reload".into();
    }
    let staying: Vec<_> =
        keys.iter().filter(|(phase, _)| *phase != RolloverPhase::Retiring).collect();
    let Some((phase, KeyStatus { tag, until, .. })) = staying.last() else {
        return "wait until the zone has its first key; `windrose status` says why it has none"
            .into();
    };

    if *phase == RolloverPhase::Propagating && until.is_none() {
        let nodes = if awaited.is_empty() {
            String::new()
        } else {
            format!(" (not yet: {})", awaited.join(", "))
        };
        return format!(
            "wait until every node has key {tag}{nodes}; leave the parent's DS as it is"
        );
    }

    let name = &zone.name;
    match until.as_ref().filter(|_| *phase == RolloverPhase::Propagating) {
        Some(until) => format!(
            "wait until {until}, when every resolver knows key {tag}; leave the parent's DS as it is"
        ),
        None if keys.len() == 1 => format!("nothing, once the parent has the DS of key {tag}"),
        None if staying.len() == 1 => format!("nothing; all keys but {tag} retire by themselves"),
        None if preferred != Some(*tag) => format!(
            "two servers have each made a first key; run `windrose dnssec confirm {name} TAG` with \
             the one that the parent names"
        ),
        None => format!(
            "have the parent replace its DS with that of key {tag}; once all its servers show it, \
             run `windrose dnssec confirm {name} {tag}`"
        ),
    }
}
