//! Reads traces in text form: Windrose's JSON query log, and CSV.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::time::UNIX_EPOCH;

use serde::Deserialize;
use windrose_dns::{Name, RecordType};
use windrose_model::{parse_name, parse_ttl};

use super::trace::{Query, Trace};

const COLUMNS_HELP: &str = "the columns are time, client, name and ttl, and optionally type";

/// The fields of a query log line that a trace needs.
#[derive(Deserialize)]
struct LogLine {
    time: String,
    client: String,
    name: Option<String>,
    #[serde(rename = "type")]
    record_type: Option<String>,
    ttl: Option<u32>,
}

/// The position of each column in a CSV file.
#[derive(Clone, Copy)]
struct Columns {
    time: usize,
    client: Option<usize>,
    name: usize,
    ttl: Option<usize>,
    record_type: Option<usize>,
}

impl Columns {
    const WITHOUT_HEADER: Self =
        Self { time: 0, client: Some(1), name: 2, ttl: Some(3), record_type: Some(4) };

    /// Returns `None` if the row is not a header.
    fn from_header(cells: &[String]) -> Option<Self> {
        let find = |headings: &[&str]| {
            cells.iter().position(|cell| headings.contains(&cell.to_lowercase().as_str()))
        };

        Some(Self {
            time: find(&["time", "timestamp", "ts"])?,
            client: find(&["client", "ip", "source"]),
            name: find(&["name", "qname", "query", "domain"])?,
            ttl: find(&["ttl"]),
            record_type: find(&["type", "qtype"]),
        })
    }
}

/// Adds the queries in a text file to `trace`.
pub(super) fn read(text: &[u8], trace: &mut Trace) -> Result<(), String> {
    let mut reader = Reader { trace, client_numbers: HashMap::new() };

    if text.trim_ascii_start().starts_with(b"{") {
        reader.read_log(text)
    } else {
        reader.read_csv(text)
    }
}

struct Reader<'a> {
    trace: &'a mut Trace,
    /// A client may be identified by any text, so each is given a number to use as its address.
    client_numbers: HashMap<String, u128>,
}

impl Reader<'_> {
    fn read_log(&mut self, text: &[u8]) -> Result<(), String> {
        for (number, line) in (1..).zip(lines(text)) {
            if !line.trim_ascii().is_empty() {
                self.read_log_line(line).map_err(|cause| format!("line {number}: {cause}"))?;
            }
        }
        Ok(())
    }

    fn read_log_line(&mut self, line: &[u8]) -> Result<(), String> {
        let line: LogLine = serde_json::from_slice(line).map_err(|error| error.to_string())?;
        let Some(name) = line.name else { return Ok(()) };
        let name = Name::parse(&name).map_err(|error| error.to_string())?;

        let record_type = line.record_type.unwrap_or_default();
        self.add_query(&line.time, &line.client, name, &record_type, line.ttl)
    }

    fn read_csv(&mut self, text: &[u8]) -> Result<(), String> {
        let delimiter = detect_delimiter(text);
        let mut reader = csv::ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .delimiter(delimiter)
            .from_reader(text);

        let mut columns = None;
        for record in reader.byte_records() {
            let record = record.map_err(|error| error.to_string())?;
            let cells: Vec<_> = record
                .iter()
                .map(|cell| String::from_utf8_lossy(cell).trim().trim_matches('"').to_owned())
                .filter(|cell| delimiter != b' ' || !cell.is_empty())
                .collect();

            if let Some(header) = Columns::from_header(&cells) {
                columns = Some(header);
                continue;
            }
            let filled = cells.iter().filter(|cell| !cell.is_empty()).count();
            let is_title = filled == 1 && columns.is_none();
            if filled == 0 || is_title || is_comment(&cells) {
                continue;
            }

            let columns = *columns.get_or_insert(Columns::WITHOUT_HEADER);
            let line = record.position().map_or(0, csv::Position::line);
            self.read_row(&cells, columns, delimiter)
                .map_err(|cause| format!("line {line}: {cause}"))?;
        }
        Ok(())
    }

    fn read_row(
        &mut self,
        cells: &[String],
        columns: Columns,
        delimiter: u8,
    ) -> Result<(), String> {
        let cell = |index: usize| cells.get(index).map(String::as_str);
        let time = cell(columns.time).ok_or(COLUMNS_HELP)?;
        let client = columns.client.and_then(cell).ok_or(COLUMNS_HELP)?;
        let name = cell(columns.name).ok_or(COLUMNS_HELP)?;
        let ttl = columns.ttl.and_then(cell).filter(|text| !text.is_empty());
        let record_type = columns.record_type.and_then(cell).unwrap_or_default();

        let name = parse_name(name)
            .map_err(|cause| format!("{name:?} is not a domain name: {cause}; {COLUMNS_HELP}"))?;
        let ttl = ttl.map(parse_ttl_cell).transpose()?;
        // With any other delimiter, a comma is a decimal separator.
        let time = if delimiter == b',' { time.into() } else { time.replace(',', ".") };

        self.add_query(&time, client, name, record_type, ttl)
    }

    fn add_query(
        &mut self,
        time: &str,
        client: &str,
        name: Name,
        record_type: &str,
        ttl: Option<u32>,
    ) -> Result<(), String> {
        let record_type = parse_record_type(record_type)?;
        let time = parse_time(time)?;

        let next_number = self.client_numbers.len() as u128;
        let number = *self.client_numbers.entry(client.to_lowercase()).or_insert(next_number);
        let client = IpAddr::from(Ipv6Addr::from_bits(number));

        let question = self.trace.add_question(name, record_type, ttl);
        self.trace.queries.push(Query { time, client, question });
        Ok(())
    }
}

fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| byte == b'\n')
}

/// A row that starts with a spreadsheet error, such as `#N/A` or `#REF!`, is not a comment.
fn is_comment(cells: &[String]) -> bool {
    let Some(text) = cells.first().and_then(|cell| cell.strip_prefix('#')) else { return false };

    let is_spreadsheet_error = text == "N/A" || !text.contains(' ') && text.ends_with(['!', '?']);
    !is_spreadsheet_error
}

/// Returns the first of the usual delimiters that occurs twice in one of the early lines.
///
/// The comma is tried last, since it may be a decimal separator.
fn detect_delimiter(text: &[u8]) -> u8 {
    let is_used = |delimiter: &u8| {
        let mut early_lines = lines(text).filter(|line| !line.starts_with(b"#")).take(20);
        early_lines.any(|line| line.iter().filter(|&byte| byte == delimiter).count() >= 2)
    };

    [b'\t', b';', b'|', b','].into_iter().find(is_used).unwrap_or(b' ')
}

/// Parses a mnemonic or a number. The default is A.
fn parse_record_type(text: &str) -> Result<RecordType, String> {
    if text.is_empty() {
        return Ok(RecordType::A);
    }

    RecordType::parse(text.as_bytes())
        .or(text.parse().ok().map(RecordType))
        .ok_or_else(|| format!("{text:?} is not a record type; write one such as A"))
}

fn parse_ttl_cell(text: &str) -> Result<u32, String> {
    // "3.000" may mean three thousand.
    let is_ambiguous = text.split_once('.').is_some_and(|(_, fraction)| fraction.len() == 3);

    parse_ttl(text)
        .filter(|_| !is_ambiguous)
        .ok_or_else(|| format!("{text:?} is not a TTL; write whole seconds"))
}

/// Parses a number of seconds or an RFC 3339 time into milliseconds.
fn parse_time(text: &str) -> Result<u64, String> {
    // A larger number is in milliseconds or a smaller unit, and would stretch over centuries.
    if let Ok(seconds) = text.parse::<f64>()
        && (0.0..1e11).contains(&seconds)
    {
        return Ok((seconds * 1000.0).round() as u64);
    }

    parse_rfc3339(text).ok_or_else(|| {
        format!("{text:?} is not a time; write seconds, or one such as 2026-03-01T12:00:00.250Z")
    })
}

fn parse_rfc3339(text: &str) -> Option<u64> {
    const DATE_TIME_LEN: usize = "2026-03-01T12:00:00".len();
    const OFFSET_LEN: usize = "+01:00".len();

    let parts = text.len().checked_sub(OFFSET_LEN).and_then(|end| text.split_at_checked(end));
    let (local, offset_hhmm) = match parts {
        Some((local, offset)) if local.len() >= DATE_TIME_LEN && offset.starts_with(['+', '-']) => {
            (local, offset.replace(':', "").parse::<i64>().ok()?)
        }
        _ => (text, 0),
    };

    let local = humantime::parse_rfc3339_weak(local).ok()?.duration_since(UNIX_EPOCH).ok()?;
    let offset_minutes = offset_hhmm / 100 * 60 + offset_hhmm % 100;
    (local.as_millis() as u64).checked_add_signed(-offset_minutes * 60_000)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_is_seconds_or_rfc3339_with_any_offset() {
        for text in ["86400.25", "1970-01-02T00:00:00.250Z", "1970-01-02 01:30:00.250+01:30"] {
            assert_eq!(parse_time(text), Ok(86_400_250), "{text}");
        }
        assert!(parse_time("1700000000000").is_err());
    }
}
