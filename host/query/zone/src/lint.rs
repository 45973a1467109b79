//! Warnings about zone data that is valid but probably a mistake.

use std::borrow::Cow;
use std::net::Ipv4Addr;

use data_encoding::BASE32HEX_NOPAD;
use windrose_dns::{RecordType, name};
use windrose_source::Problems;

use crate::draft::{Draft, Record};
use crate::error::quote;
use crate::lexer::Token;
use crate::soa::TIMER_BYTES;
use crate::{LookupResult, Zone, additional_target};

/// A warning and its suggested fix.
pub(crate) struct Warning {
    pub(crate) message: String,
    pub(crate) fix: Cow<'static, str>,
}

impl Warning {
    pub(crate) fn new(message: impl Into<String>, fix: impl Into<Cow<'static, str>>) -> Self {
        Self { message: message.into(), fix: fix.into() }
    }

    /// Returns the warning for a record that would make resolvers discard a reply.
    pub(crate) fn not_served(problem: &str) -> Self {
        Self::new(format!("{problem}, so it is not served"), "correct it, or remove it")
    }
}

/// Checks an owner name or an origin that is written as `text`, expands to `fqdn`, and is followed
/// by the tokens in `rest`.
pub(crate) fn check_owner(
    text: &[u8],
    fqdn: &[u8],
    zone: &[u8],
    rest: &[Token],
) -> Option<Warning> {
    let is_relative = !text.ends_with(b".") && text != b"@";
    let ends_with_zone = || {
        text.len() + 2 >= zone.len()
            && name::parse(text, name::ROOT).is_ok_and(|absolute| name::is_within(&absolute, zone))
    };
    if is_relative && zone != name::ROOT && ends_with_zone() {
        let message =
            format!("{} has no trailing dot, so it means {}", quote(text), name::to_text(fqdn));
        return Some(Warning::new(message, "add the dot"));
    }

    let has_class = || rest.iter().take(2).any(|token| token.text.eq_ignore_ascii_case(b"IN"));
    if text.eq_ignore_ascii_case(b"IN") && !rest.is_empty() && !has_class() {
        let message = format!("this record is named {}", name::to_text(fqdn));
        return Some(Warning::new(
            message,
            "if IN is its class, put a name or white space before it",
        ));
    }

    // Route 53 writes `*` in octal.
    if text == b"\\052" || text.starts_with(b"\\052.") {
        let message = format!("this record is named {}", name::to_text(fqdn));
        return Some(Warning::new(message, "if it is a wildcard, write `*` in place of `\\052`"));
    }

    looks_like_comment(text).then(|| {
        let message = format!("this record is served, as {}", name::to_text(fqdn));
        Warning::new(message, "start a comment with `;`")
    })
}

/// Checks that an NSEC3 record's owner starts with a hash, without which BIND discards a reply.
pub(crate) fn check_hashed_owner(record_type: RecordType, owner: &[u8]) -> Option<Warning> {
    if record_type != RecordType::NSEC3 {
        return None;
    }
    let is_hash = |label: &[u8]| BASE32HEX_NOPAD.decode(&label.to_ascii_uppercase()).is_ok();
    let is_hashed = name::labels(owner).next().is_some_and(is_hash);
    (!is_hashed).then(|| Warning::not_served("the NSEC3 record's name does not start with a hash"))
}

/// Returns whether `text` starts with another language's comment marker.
pub(crate) fn looks_like_comment(text: &[u8]) -> bool {
    text.starts_with(b"#") || text.starts_with(b"//")
}

/// Checks for an unquoted SPF, DKIM or DMARC record. Outside quotes, a space splits the text into
/// strings that are later joined without it, and a semicolon starts a comment.
pub(crate) fn check_rdata(record_type: RecordType, tokens: &[Token]) -> Option<Warning> {
    let first = tokens.first()?;
    if record_type != RecordType::TXT || first.quoted || !first.text.starts_with(b"v=") {
        return None;
    }

    let message = format!(
        "the text that starts with {} loses its spaces, and everything after a `;`",
        quote(first.text)
    );
    Some(Warning::new(message, "put it in quotes"))
}

/// Checks for non-ASCII bytes. They are served as they are, which is right only for UTF-8 text.
pub(crate) fn check_non_ascii(tokens: &[Token]) -> Option<Warning> {
    tokens.iter().filter(|token| !token.text.is_ascii()).find_map(|token| {
        let (found, fix) = match str::from_utf8(token.text) {
            Err(_) => {
                ("bytes that are not UTF-8", "save the file as UTF-8, or write them as \\DDD")
            }
            Ok(_) if token.quoted => return None,
            Ok(text) if text.contains(['“', '”']) => ("curly quotes", "use straight quotes"),
            Ok(text) if text.contains(char::is_whitespace) => {
                ("a no-break space", "replace the no-break space with a plain one")
            }
            Ok(_) => {
                ("non-ASCII characters", "write a name in punycode (xn--), and put text in quotes")
            }
        };
        Some(Warning::new(format!("{} contains {found}", quote(token.text)), fix))
    })
}

/// Checks how the records of a finished zone relate to each other.
pub(crate) fn check_zone(draft: &Draft, zone: &Zone, problems: &mut Problems) {
    let mut seen_rrsig = false;
    for record in &draft.records {
        let record_type = record.record_type;
        let rdata = draft.rdata(record);
        let check_host = |host| check_target(zone, draft.is_complete, record_type, host);

        let warning = match record_type {
            RecordType::RRSIG if !seen_rrsig => {
                seen_rrsig = true;
                Some(Warning::new(
                    "the zone is signed, but its signatures are not sent with answers, so \
                     validating resolvers will refuse them",
                    "import its keys and set dnssec = true, or remove its DS record from the parent",
                ))
            }
            RecordType::SOA if rdata[..rdata.len().saturating_sub(TIMER_BYTES)].contains(&b'@') => {
                Some(Warning::new("the SOA's mailbox contains `@`", "replace it with a dot"))
            }
            RecordType::PTR => check_host(rdata),
            RecordType::CNAME if zone.node(record.node).service().is_none() => check_host(rdata),
            _ => additional_target(record_type, rdata).and_then(check_host),
        };

        if let Some(warning) = check_occluded(zone, record).or(warning) {
            problems.warn(draft.location(record.source), warning.message, warning.fix);
        }
    }
}

/// Checks for a record that a delegation or a DNAME keeps from being served.
fn check_occluded(zone: &Zone, record: &Record) -> Option<Warning> {
    let cut = zone.occluded_by(record.node)?;
    let belongs_to_delegation = match record.record_type {
        // These may be glue.
        RecordType::A | RecordType::AAAA => true,
        RecordType::NS | RecordType::DS | RecordType::NSEC | RecordType::RRSIG => {
            cut.name() == zone.node(record.node).name()
        }
        _ => false,
    };
    if cut.is_delegation() && belongs_to_delegation {
        return None;
    }

    let cause = if cut.is_delegation() { "delegation" } else { "DNAME" };
    let message = format!("this record is hidden by the {cause} at {}", name::to_text(cut.name()));
    Some(Warning::new(message, "remove one of the two"))
}

/// Checks a host name in a record's RDATA, if it is inside the zone. Unless the zone
/// `is_complete`, a missing name may be on a line that could not be parsed.
fn check_target(
    zone: &Zone,
    is_complete: bool,
    record_type: RecordType,
    host: &[u8],
) -> Option<Warning> {
    let origin = zone.apex().name();
    if host == name::ROOT || !name::is_within(host, origin) {
        return None;
    }
    let relative = &host[..host.len() - origin.len()];
    let fqdn = || name::to_text(host);

    // A name that ends with the zone's name twice lacks a trailing dot, even if a wildcard
    // matches it.
    let origin_labels = &origin[..origin.len() - 1];
    let repeats_origin = !origin_labels.is_empty() && relative.ends_with(origin_labels);
    let lookup = if repeats_origin && zone.get(host).is_none() {
        LookupResult::NxDomain
    } else {
        zone.find(host)
    };

    match lookup {
        LookupResult::NxDomain => {
            let written = name::to_text(&[relative, name::ROOT].concat());
            let fix: Cow<str> = if written.parse::<Ipv4Addr>().is_ok() {
                "use a host name, not an address".into()
            } else if written.contains("://") {
                "use a host name, not a URL".into()
            } else if written.contains('.') {
                format!("if you meant {written}, add the trailing dot").into()
            } else if is_complete {
                "add it, or correct the name".into()
            } else {
                return None;
            };
            Some(Warning::new(format!("the {record_type} target {} does not exist", fqdn()), fix))
        }
        // RFC 2181 §10.3 and RFC 2782 forbid an alias as the target of these types.
        LookupResult::Node(node)
            if matches!(record_type, RecordType::NS | RecordType::MX | RecordType::SRV)
                && node.rrset(RecordType::CNAME).is_some() =>
        {
            let message = format!("the {record_type} target {} is a CNAME", fqdn());
            Some(Warning::new(message, "use the name that it points to"))
        }
        LookupResult::Delegation(_)
            if is_complete && record_type == RecordType::NS && zone.get(host).is_none() =>
        {
            let message = format!("the name server {} has no glue", fqdn());
            Some(Warning::new(message, "add its A or AAAA record"))
        }
        _ => None,
    }
}
