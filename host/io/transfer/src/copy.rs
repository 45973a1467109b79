//! The stored copy of a transferred zone. It is a zone file with all RDATA in the generic format of
//! RFC 3597, so that converting to text and back loses nothing.

use data_encoding::HEXLOWER;
use windrose_dns::{MAX_TTL, Name, Record};

/// The first line of every copy. It identifies the format, so its text must not change.
pub(crate) const HEADER: &str =
    "; A transferred zone, format 1. Its time of change is when it was last found current.\n";

/// The most characters of a zone's name that appear in a file name.
const MAX_NAME_CHARS: usize = 200;

/// Returns the file name for a zone's copy.
///
/// A zone's name can contain any byte, and can be too long for a file name. If it has to be
/// altered, a checksum keeps it distinct.
pub fn file_name(zone: &Name) -> String {
    let text = zone.to_string();
    let sanitise = |c: char| if c.is_ascii_alphanumeric() || "-._".contains(c) { c } else { '_' };
    let stem: String = text.chars().take(MAX_NAME_CHARS).map(sanitise).collect();

    if stem == text {
        format!("{stem}.zone")
    } else {
        format!("{stem}+{:08x}.zone", crc32fast::hash(zone))
    }
}

/// Returns whether the text of a copy has the format that this release writes.
pub fn has_supported_format(text: &[u8]) -> bool {
    text.starts_with(HEADER.as_bytes())
}

/// Appends a record as one line. Its type is a number, because an older release may not know the
/// mnemonic.
pub(crate) fn append_record(text: &mut String, record: &Record) {
    let Record { owner, record_type, .. } = record;
    // RFC 2181 §8: a TTL with its top bit set counts as zero.
    let ttl = if record.ttl > MAX_TTL { 0 } else { record.ttl };
    let dot = if owner.len() > 1 { "." } else { "" };
    let length = record.rdata.len();
    let hex = HEXLOWER.encode(&record.rdata);

    *text += &format!("{owner}{dot} {ttl} TYPE{} \\# {length} {hex}\n", record_type.0);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn altered_file_names_are_safe_and_distinct() {
        let name_of = |zone| file_name(&Name::parse(zone).unwrap());

        assert_eq!(name_of("example.com"), "example.com.zone");
        assert!(name_of("0/25.example").starts_with("0_25.example+"));
        assert_ne!(name_of("0/25.example"), name_of("0:25.example"));
    }
}
