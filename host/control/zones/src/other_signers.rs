//! Prepares what another signer has left in a zone that we sign.

use std::collections::BTreeSet;

use windrose_dns::RecordType;
use windrose_model::Zone;
use windrose_sign::{ds_of, ds_refers_to};
use windrose_source::{Problems, SourceLocation};
use windrose_zone::Draft;

/// The algorithm number that asks the parent to delete its DS RRset (RFC 8078 §4).
const DELETE_ALGORITHM: u8 = 0;
const CDS_ALGORITHM_OFFSET: usize = 2;
const CDNSKEY_ALGORITHM_OFFSET: usize = 3;
/// The records are served with the TTL of our own keys, so this one has no effect.
const UNUSED_TTL: u32 = 0;

/// Returns whether a zone's records were signed elsewhere.
pub(crate) fn is_presigned(records: &Draft) -> bool {
    !records.apex_rdata(RecordType::RRSIG).is_empty()
}

/// Removes another signer's signatures, and completes its CDS and CDNSKEY records.
///
/// A parent may read either type, and may know only SHA-256. So each key that the zone names in
/// any way gets both a CDNSKEY record and a CDS record with that digest.
pub(crate) fn prepare(
    zone: &Zone,
    records: &mut Draft,
    location: SourceLocation,
    problems: &mut Problems,
) {
    let was_presigned = is_presigned(records);
    records.strip_signatures();

    let mut take = |record_type| {
        let taken = BTreeSet::from_iter(records.apex_rdata(record_type));
        records.remove_at_apex(record_type);
        taken
    };
    let mut digests = take(RecordType::CDS);
    let mut keys = take(RecordType::CDNSKEY);
    if !zone.publishes_cds {
        return records.disable_cds();
    }

    let listed = digests.len() + keys.len();
    digests.retain(|cds| cds.get(CDS_ALGORITHM_OFFSET) != Some(&DELETE_ALGORITHM));
    keys.retain(|key| key.get(CDNSKEY_ALGORITHM_OFFSET) != Some(&DELETE_ALGORITHM));
    if digests.len() + keys.len() < listed {
        let message = format!(
            "{} is signed, so its CDS or CDNSKEY record that deletes the parent's DS is not served",
            zone.name
        );
        problems.warn(location, message, "remove it; to stop signing, ask the parent directly");
    }

    let dnskeys = records.apex_rdata(RecordType::DNSKEY);
    if !dnskeys.is_empty() && digests.is_empty() && keys.is_empty() && !was_presigned {
        let message = format!(
            "{} has DNSKEY records but no CDS; if they are another signer's, no CDS is published",
            zone.name
        );
        problems.warn(location, message, "add that signer's CDS records, or set cds = false");
    }

    let is_named = |key: &Vec<u8>| digests.iter().any(|cds| ds_refers_to(cds, key));
    keys.extend(dnskeys.into_iter().filter(is_named));
    digests.extend(keys.iter().map(|key| ds_of(&zone.name, key)));

    for (record_type, rrset) in [(RecordType::CDS, digests), (RecordType::CDNSKEY, keys)] {
        for rdata in rrset {
            records.insert(&zone.name, (record_type, UNUSED_TTL, &rdata), location, problems);
        }
    }
}
