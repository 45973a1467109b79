//! Traces in text: our query log, and CSV.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::time::UNIX_EPOCH;

use serde::Deserialize;
use windrose_dns::{Name, RecordType};
use windrose_model::{parse_name, parse_ttl};

use super::trace::{Query, Trace};

/// The names that each column may go by, in the order that they have without a heading.
const COLUMNS: [&[&str]; 5] = [
    &["time", "timestamp", "ts"],
    &["client", "ip", "source"],
    &["name", "qname", "query", "domain"],
    &["ttl"],
    &["type", "qtype"],
];
const SHAPE: &str = "the columns are time, client, name and ttl, and optionally type";

#[derive(Deserialize)]
struct Line {
    time: String,
    client: String,
    name: Option<String>,
    #[serde(rename = "type")]
    record_type: Option<String>,
    ttl: Option<u32>,
}

pub(super) fn read(text: &[u8], trace: &mut Trace) -> Result<(), String> {
    // A client may be named by anything, so each gets a number for an address.
    let mut clients = HashMap::new();
    let mut add = |time: &str, client: &str, name: Name, record_type: &str, ttl| {
        let record_type = if record_type.is_empty() {
            Some(RecordType::A)
        } else {
            RecordType::parse(record_type.as_bytes()).or(record_type.parse().ok().map(RecordType))
        };
        let record_type = record_type.ok_or("its type is not known; write one such as A")?;
        let count = clients.len() as u128;
        let client = IpAddr::from(Ipv6Addr::from_bits(
            *clients.entry(client.to_lowercase()).or_insert(count),
        ));
        let (time, question) = (read_time(time)?, trace.question(name, record_type, ttl));
        trace.queries.push(Query { time, client, question });
        Ok(())
    };
    if text.trim_ascii_start().starts_with(b"{") {
        let lines =
            (1..).zip(text.split(|&it| it == b'\n')).filter(|it| !it.1.trim_ascii().is_empty());
        return lines.into_iter().try_for_each(|(number, line)| {
            let mut read = || {
                let Line { time, client, name, record_type, ttl } =
                    serde_json::from_slice(line).map_err(|it| it.to_string())?;
                let name =
                    name.map(|it| Name::parse(&it)).transpose().map_err(|it| it.to_string())?;
                name.map_or(Ok(()), |name| {
                    add(&time, &client, name, &record_type.unwrap_or_default(), ttl)
                })
            };
            read().map_err(|cause: String| format!("line {number}: {cause}"))
        });
    }

    let delimiter = delimiter(text);
    let mut reader = csv::ReaderBuilder::new();
    reader.has_headers(false).flexible(true).delimiter(delimiter);
    let mut places = None::<[Option<usize>; 5]>;
    for record in reader.from_reader(text).byte_records() {
        let record = record.map_err(|it| it.to_string())?;
        let cells =
            record.iter().map(|it| String::from_utf8_lossy(it).trim().trim_matches('"').to_owned());
        let cells: Vec<_> = cells.filter(|it| delimiter != b' ' || !it.is_empty()).collect();
        let headings =
            COLUMNS.map(|names| cells.iter().position(|it| names.contains(&&*it.to_lowercase())));
        let filled = cells.iter().filter(|it| !it.is_empty()).count();
        if headings[0].is_some() && headings[2].is_some() {
            places = Some(headings);
            continue;
        } else if filled == 0 || filled == 1 && places.is_none() || is_comment(&cells) {
            // An empty row, a title or a comment.
            continue;
        }
        let [time, client, name, ttl, record_type] = places
            .get_or_insert([0, 1, 2, 3, 4].map(Some))
            .map(|it| cells.get(it?).map(String::as_str));
        let mut read = || {
            let ((time, client), name) = time.zip(client).zip(name).ok_or(SHAPE)?;
            let name = parse_name(name)
                .map_err(|cause| format!("{name:?} is not a domain name: {cause}; {SHAPE}"))?;
            let ttl = ttl.filter(|it| !it.is_empty()).map(|it| {
                parse_ttl(it)
                    .filter(|_| !is_grouped(it))
                    .ok_or(format!("{it:?} is not a TTL; write whole seconds"))
            });
            let time = if delimiter == b',' { time.into() } else { time.replace(',', ".") };
            add(&time, client, name, record_type.unwrap_or_default(), ttl.transpose()?)
        };
        read().map_err(|cause: String| {
            format!("line {}: {cause}", record.position().map_or(0, csv::Position::line))
        })?;
    }
    Ok(())
}

/// A spreadsheet's errors, such as #N/A and #REF!, are none.
fn is_comment(cells: &[String]) -> bool {
    let first = cells.first().and_then(|it| it.strip_prefix('#'));
    first.is_some_and(|it| it != "N/A" && (it.contains(' ') || !it.ends_with(['!', '?'])))
}

/// Whether it may be thousands, written as 3.000.
fn is_grouped(number: &str) -> bool {
    number.split_once('.').is_some_and(|it| it.1.len() == 3)
}

/// The first of the usual ones that some early line has twice, and that a decimal comma cannot be taken for.
fn delimiter(text: &[u8]) -> u8 {
    let lines = || text.split(|&it| it == b'\n').filter(|it| !it.starts_with(b"#")).take(20);
    let is_used = |&delimiter: &u8| {
        lines().any(|line| line.iter().filter(|&&it| it == delimiter).count() >= 2)
    };
    [b'\t', b';', b'|', b','].into_iter().find(is_used).unwrap_or(b' ')
}

/// In milliseconds, from seconds or from RFC 3339.
fn read_time(text: &str) -> Result<u64, String> {
    let (local, offset) = match text.len().checked_sub(6).and_then(|it| text.split_at_checked(it)) {
        Some((local, zone)) if local.len() >= 19 && zone.starts_with(['+', '-']) => {
            (local, zone.replace(':', "").parse::<i64>().ok())
        }
        _ => (text, Some(0)),
    };
    let date =
        humantime::parse_rfc3339_weak(local).ok().and_then(|it| it.duration_since(UNIX_EPOCH).ok());
    let date = date.zip(offset).and_then(|(it, zone)| {
        (it.as_millis() as u64).checked_add_signed(-(zone / 100 * 60 + zone % 100) * 60_000)
    });
    // Larger numbers are milliseconds or less, which would stretch the trace over centuries.
    let seconds = text.parse::<f64>().ok().filter(|it| (0.0..1e11).contains(it));
    seconds.map(|it| (it * 1000.0).round() as u64).or(date).ok_or_else(|| {
        format!("{text:?} is not a time; write seconds, or one such as 2026-03-01T12:00:00.250Z")
    })
}
