//! Checks the values in RDATA whose fields are well formed.
//!
//! BIND and its tools discard a whole message if one record in it breaks one of these rules.

use windrose_dns::{RecordType, name};

use super::{apl, loc, naptr, svcb};

/// The flags of a KEY record that has no key (RFC 2535 §3.1.2).
const NO_KEY: u8 = 0xc0;
/// The algorithms whose keys and signatures start with the real one (RFC 4034, appendix A.1.1).
const PRIVATE_DNS: u8 = 253;
const PRIVATE_OID: u8 = 254;
/// The bytes of an RRSIG record before the signer's name.
const SIGNER_OFFSET: usize = 18;
/// The longest hash whose base32hex fits in a label.
const MAX_NSEC3_HASH: u8 = 39;
const SHA1_BYTES: u8 = 20;

/// Returns what is wrong with the RDATA, as the rest of a sentence about the record.
pub(super) fn check(record_type: RecordType, rdata: &[u8]) -> Option<&'static str> {
    use RecordType as T;
    let unless = |is_valid: bool, problem| (!is_valid).then_some(problem);

    match (record_type, rdata) {
        (T::SVCB | T::HTTPS, [_, _, rest @ ..]) => svcb::check_values(name::split(rest)?.1),
        (T::NAPTR, _) => unless(naptr::has_valid_expression(rdata), "has an invalid expression"),
        (T::APL, _) => unless(apl::has_valid_prefixes(rdata), "has an invalid prefix"),
        (T::LOC, _) => unless(loc::has_valid_sizes(rdata), "has an invalid size"),
        (T::X25, [_, digits @ ..]) => unless(
            digits.len() >= 4 && digits.iter().all(u8::is_ascii_digit),
            "has an address that is not four or more digits",
        ),
        (T::ZONEMD, [_, _, _, _, _, algorithm, digest @ ..]) => {
            let is_valid = match algorithm {
                1 => digest.len() == 48, // SHA-384
                2 => digest.len() == 64, // SHA-512
                _ => digest.len() >= 12,
            };
            unless(is_valid, "has a digest of the wrong length")
        }
        (T::KEY, [flags, _, _, _, key @ ..]) if flags & NO_KEY == NO_KEY => {
            unless(key.is_empty(), "has a key, but its flags say that it has none")
        }
        (T::KEY, [_, _, _, _]) => Some("has no key"),
        (T::RKEY, [high, low, ..]) if [*high, *low] != [0, 0] => Some("has flags other than 0"),
        (T::KEY | T::DNSKEY | T::CDNSKEY | T::RKEY, [_, _, _, algorithm, key @ ..]) => {
            check_private_algorithm(*algorithm, key)
        }
        (T::RRSIG | T::SIG, _) => check_signature(record_type, rdata),
        (T::NSEC, _) => unless(!name::split(rdata)?.1.is_empty(), "has no types"),
        (T::NSEC3, [algorithm, _, _, _, salt_len, rest @ ..]) => {
            let hash_len = *rest.get(usize::from(*salt_len))?;
            let is_valid = match algorithm {
                1 => hash_len == SHA1_BYTES,
                _ => (1..=MAX_NSEC3_HASH).contains(&hash_len),
            };
            unless(is_valid, "has a hash of the wrong length")
        }
        _ => None,
    }
}

fn check_signature(record_type: RecordType, rdata: &[u8]) -> Option<&'static str> {
    let &[high, low, algorithm, label_count] = rdata.first_chunk()?;
    let (signer, signature) = name::split(rdata.get(SIGNER_OFFSET..)?)?;
    let covered = RecordType(u16::from_be_bytes([high, low]));

    // A SIG record for type 0 would be taken for the signature of the message (RFC 2931).
    if covered.0 == 0 || record_type == RecordType::RRSIG && covered.is_meta() {
        return Some("covers a type that no zone can contain");
    }
    if record_type == RecordType::RRSIG && usize::from(label_count) < name::labels(signer).count() {
        return Some("has a label count below that of its signer");
    }
    check_private_algorithm(algorithm, signature)
}

fn check_private_algorithm(algorithm: u8, data: &[u8]) -> Option<&'static str> {
    let rest = match algorithm {
        PRIVATE_DNS => name::split(data).map(|(_, rest)| rest),
        PRIVATE_OID => skip_object_identifier(data),
        _ => return None,
    };
    rest.is_none_or(<[u8]>::is_empty).then_some("does not name its private algorithm")
}

/// Returns what follows a length byte and an object identifier in BER.
fn skip_object_identifier(data: &[u8]) -> Option<&[u8]> {
    const OID_TAG: u8 = 6;
    const CONTINUES: u8 = 0x80;

    let (&length, rest) = data.split_first()?;
    let ([OID_TAG, content_len, content @ ..], rest) = rest.split_at_checked(length.into())? else {
        return None;
    };
    let mut arcs = content.split_inclusive(|byte| byte & CONTINUES == 0);
    let is_valid = usize::from(*content_len) == content.len()
        && content.last()? & CONTINUES == 0
        && arcs.all(|arc| arc[0] != CONTINUES);
    is_valid.then_some(rest)
}
