//! The stored form of a transferred zone: a zone file whose data is all in the generic form of RFC 3597, so
//! that nothing is lost on the way to text and back.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use data_encoding::HEXLOWER;
use windrose_dns::{MAX_TTL, Name, Record};

pub(crate) const HEAD: &str =
    "; A transferred zone, format 1. Its time of change is when it was last found current.\n";

/// A name may hold any byte, and be as long as a file's may.
pub fn file_name(zone: &Name) -> String {
    let plain = |it: char| if it.is_ascii_alphanumeric() || "-._".contains(it) { it } else { '_' };
    let (text, checksum) = (zone.to_string(), crc32fast::hash(zone));
    match String::from_iter(text.chars().take(200).map(plain)) {
        name if name == text => format!("{name}.zone"),
        name => format!("{name}+{checksum:08x}.zone"),
    }
}

/// Whether the file has the format that this release writes.
pub fn is_readable(path: &Path) -> io::Result<bool> {
    let mut head = Vec::new();
    File::open(path)?.take(HEAD.len() as u64).read_to_end(&mut head)?;
    Ok(head == HEAD.as_bytes())
}

pub(crate) fn append(text: &mut String, Record { owner, record_type, ttl, data, .. }: &Record) {
    // RFC 2181 §8.
    let (ttl, dot) =
        (if *ttl > MAX_TTL { 0 } else { *ttl }, if owner.len() > 1 { "." } else { "" });
    *text +=
        &format!("{owner}{dot} {ttl} {record_type} \\# {} {}\n", data.len(), HEXLOWER.encode(data));
}
