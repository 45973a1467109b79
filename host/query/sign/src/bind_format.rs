//! Reads a key from the two files that `dnssec-keygen` writes.

use data_encoding::BASE64;
use windrose_dns::Name;
use windrose_model::DnssecAlgorithm;

use crate::Key;
use crate::key::ZONE_KEY;

/// The REVOKE flag of a DNSKEY record (RFC 5011 §3).
const REVOKE: u16 = 128;
/// The length of a private key, which is the same for both algorithms.
const PRIVATE_KEY_BYTES: usize = 32;

/// Parses the text of a `.key` file and its `.private` file. Returns the zone's name and the key.
pub fn read_bind_key(key_file: &str, private_file: &str) -> Result<(Name, Key), String> {
    let words: Vec<&str> = key_file
        .lines()
        .flat_map(|line| line.split(';').next())
        .flat_map(|line| line.split(|c: char| c.is_whitespace() || "()".contains(c)))
        .filter(|word| !word.is_empty())
        .collect();

    // The first word is the owner name, which could itself be `dnskey`.
    let type_index = (1..words.len()).find(|&index| words[index].eq_ignore_ascii_case("DNSKEY"));
    let no_dnskey = || "the .key file contains no DNSKEY record".to_owned();
    let Some([flags, "3", algorithm, base64 @ ..]) = type_index.map(|index| &words[index + 1..])
    else {
        return Err(no_dnskey());
    };
    let zone = Name::parse(words[0]).map_err(|_| no_dnskey())?;
    let public = BASE64.decode(base64.concat().as_bytes()).map_err(|_| no_dnskey())?;

    let flags: u16 = flags.parse().map_err(|_| no_dnskey())?;
    if flags & (ZONE_KEY | REVOKE) != ZONE_KEY {
        return Err("the key is revoked, or is not a zone key".into());
    }

    let supported =
        DnssecAlgorithm::ALL.into_iter().find(|&known| algorithm.parse() == Ok(known as u8));
    let algorithm = supported.ok_or_else(|| {
        format!(
            "it has algorithm {algorithm:.8}; roll the zone to 13 (ECDSAP256SHA256) or 15 (ED25519) first"
        )
    })?;

    let private =
        parse_private_key(private_file).ok_or("the .private file contains no private key")?;
    let key = Key { algorithm, flags, public, private };
    key.key_pair().ok_or("the .key and the .private file are not of the same key")?;
    Ok((zone, key))
}

fn parse_private_key(file: &str) -> Option<Vec<u8>> {
    let mut fields = file.lines().filter_map(|line| line.split_once(':'));
    let (_, base64) = fields.find(|(name, _)| name.trim().eq_ignore_ascii_case("PrivateKey"))?;
    let bytes = BASE64.decode(base64.trim().as_bytes()).ok()?;

    // Some programs omit leading zeros.
    let padding = vec![0; PRIVATE_KEY_BYTES.checked_sub(bytes.len())?];
    Some([padding, bytes].concat())
}
