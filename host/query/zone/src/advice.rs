//! Warnings about what is valid in a zone file but seldom meant.

use std::net::Ipv4Addr;

use windrose_dns::{RecordType, name};
use windrose_source::Problems;

use crate::draft::Draft;
use crate::lexer::Token;
use crate::slip::{Slip, quote, slip};
use crate::{Found, Zone, target};

/// Looks at an owner or an origin, written as `text` and followed by `rest`.
pub(crate) fn on_owner(text: &[u8], full: &[u8], zone: &[u8], rest: &[Token]) -> Option<Box<Slip>> {
    let looks_whole = || name::parse(text, name::ROOT).is_ok_and(|it| name::is_within(&it, zone));
    if !text.ends_with(b".")
        && text.len() + 2 >= zone.len()
        && zone != name::ROOT
        && text != b"@"
        && looks_whole()
    {
        let message =
            format!("{} has no final dot, so it means {}", quote(text), name::to_text(full));
        return Some(slip(message, "add the dot"));
    }
    let has_class = || rest.iter().take(2).any(|token| token.text.eq_ignore_ascii_case(b"IN"));
    if text.eq_ignore_ascii_case(b"IN") && !rest.is_empty() && !has_class() {
        let message = format!("this record is named {}", name::to_text(full));
        return Some(slip(message, "if IN is its class, put a name or white space before it"));
    }
    let is_comment = text.starts_with(b"#") || text.starts_with(b"//");
    is_comment.then(|| {
        slip(
            format!("this record is served, as {}", name::to_text(full)),
            "start a comment with `;`",
        )
    })
}

/// Outside quotes a space splits a mail policy into strings that are joined without one, and a
/// semicolon ends it.
pub(crate) fn on_data(record_type: RecordType, tokens: &[Token]) -> Option<Box<Slip>> {
    let first = tokens.first().filter(|it| record_type == RecordType::TXT && !it.quoted)?;
    first.text.starts_with(b"v=").then(|| {
        slip(
            format!(
                "the text that starts with {} loses its spaces, and all after a `;`",
                quote(first.text)
            ),
            "put it in quotes",
        )
    })
}

/// Bytes beyond ASCII are served as they are, which is right only for UTF-8 text.
pub(crate) fn odd_characters(tokens: &[Token]) -> Option<Box<Slip>> {
    tokens.iter().filter(|token| !token.text.is_ascii()).find_map(|token| {
        let (what, fix) = match str::from_utf8(token.text) {
            Err(_) => {
                ("bytes that are not UTF-8", "save the file as UTF-8, or write them as \\DDD")
            }
            Ok(_) if token.quoted => return None,
            Ok(text) if text.contains(['“', '”']) => ("curly quotes", "use straight quotes"),
            Ok(text) if text.contains(char::is_whitespace) => {
                ("a no-break space", "replace the no-break space with a plain one")
            }
            Ok(_) => (
                "characters beyond ASCII",
                "write a name in punycode (xn--), and put text in quotes",
            ),
        };
        Some(slip(format!("{} holds {what}", quote(token.text)), fix))
    })
}

/// Looks at how the records of a finished zone fit together.
pub(crate) fn on_zone(draft: &Draft, zone: &Zone, problems: &mut Problems) {
    let mut told_of_signatures = false;
    for record in &draft.records {
        let (kind, data, node) = (record.record_type, draft.data(record), zone.node(record.node));
        let advice = match kind {
            RecordType::RRSIG if !std::mem::replace(&mut told_of_signatures, true) => Some(slip(
                "the zone is signed, but its signatures are not sent with answers, so validating \
                 resolvers will refuse them",
                "import its keys and set dnssec = true, or remove its DS record from the parent",
            )),
            RecordType::SOA if data[..data.len().saturating_sub(20)].contains(&b'@') => {
                Some(slip("the SOA's mailbox holds `@`", "write a dot in its place"))
            }
            RecordType::PTR => on_target(zone, draft.whole, kind, data),
            RecordType::CNAME if node.service().is_none() => {
                on_target(zone, draft.whole, kind, data)
            }
            _ => target(kind, data).and_then(|host| on_target(zone, draft.whole, kind, host)),
        };
        let hidden = || {
            let (what, barrier) = match zone.hidden_by(record.node)? {
                barrier if !barrier.is_delegation() => ("DNAME", barrier),
                _ if matches!(kind, RecordType::A | RecordType::AAAA) => return None,
                barrier if barrier.name() != node.name() => ("delegation", barrier),
                _ if matches!(
                    kind,
                    RecordType::NS | RecordType::DS | RecordType::NSEC | RecordType::RRSIG
                ) =>
                {
                    return None;
                }
                barrier => ("delegation", barrier),
            };
            let at = name::to_text(barrier.name());
            Some(slip(
                format!("this record is hidden by the {what} at {at}"),
                "remove one of the two",
            ))
        };
        if let Some(advice) = hidden().or(advice) {
            problems.warn(draft.place(record.source), advice.message, advice.fix);
        }
    }
}

fn on_target(zone: &Zone, whole: bool, kind: RecordType, host: &[u8]) -> Option<Box<Slip>> {
    let origin = zone.apex().name();
    if host == name::ROOT || !name::is_within(host, origin) {
        return None;
    }
    let full = || name::to_text(host);
    let written = || name::to_text(&[&host[..host.len() - origin.len()], name::ROOT].concat());
    // The zone's name twice over is a missing dot, even where a wildcard answers for it.
    let stem = &origin[..origin.len() - 1];
    let is_doubled = !stem.is_empty() && host[..host.len() - origin.len()].ends_with(stem);
    let found =
        if is_doubled && zone.get(host).is_none() { Found::Missing } else { zone.find(host) };
    let (message, fix) = match found {
        Found::Missing => {
            let fix = match written() {
                text if text.parse::<Ipv4Addr>().is_ok() => "name a host, not an address".into(),
                text if text.contains("://") => "name a host, not a URL".into(),
                text if text.contains('.') => format!("if you meant {text}, add the final dot"),
                _ if whole => "add it, or correct the name".into(),
                _ => return None,
            };
            (format!("the {kind} target {} does not exist", full()), fix)
        }
        Found::Node(node) if node.set(RecordType::CNAME).is_some() => {
            // RFC 2181 §10.3 and RFC 2782.
            if !matches!(kind, RecordType::NS | RecordType::MX | RecordType::SRV) {
                return None;
            }
            (
                format!("the {kind} target {} is a CNAME", full()),
                "name the host that it points to".into(),
            )
        }
        Found::Delegation(_) if whole && kind == RecordType::NS && zone.get(host).is_none() => {
            (format!("the name server {} has no glue", full()), "add its A or AAAA record".into())
        }
        _ => return None,
    };
    Some(slip(message, fix))
}
