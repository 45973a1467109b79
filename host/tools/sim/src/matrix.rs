//! Reads a file of RTTs between hosts: a square matrix of milliseconds.

use std::io::Read;
use std::path::Path;

use flate2::read::MultiGzDecoder;
use windrose_source::{decode_text, read_bytes};

const MAX_TEXT_BYTES: usize = 1 << 30;
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// The RTT between each pair of hosts, in milliseconds.
pub struct RttMatrix {
    hosts: usize,
    /// The RTTs in row-major order, with NaN where there is none.
    rtts: Vec<f32>,
}

impl RttMatrix {
    /// Reads a file, which may be compressed with gzip.
    ///
    /// An error starts with the file's name, and with a line number if one applies.
    pub fn read(path: &Path) -> Result<Self, String> {
        let text = read_bytes(path, MAX_TEXT_BYTES)
            .and_then(decompress)
            .and_then(decode_text)
            .map_err(|error| format!("{}: cannot read it: {error}", path.display()))?;

        Self::parse(&String::from_utf8_lossy(&text))
            .map_err(|suffix| format!("{}{suffix}", path.display()))
    }

    /// An error is the text that follows the file's name in the message.
    fn parse(text: &str) -> Result<Self, String> {
        let mut rtts = Vec::new();
        let mut columns = None;
        let mut rows = 0;

        for (number, line) in (1..).zip(text.lines()).filter(|(_, line)| is_data(line)) {
            let mut cells = split_cells(line);
            // A row may end with a separator.
            if columns.is_none_or(|columns| cells.len() > columns) {
                cells.pop_if(|cell| cell.trim().is_empty());
            }

            for cell in &cells {
                let rtt = parse_rtt(cell).ok_or_else(|| {
                    let cell = format!("{cell:?}");
                    format!(
                        ":{number}: {cell:.40} is not an RTT; write only numbers, without headings"
                    )
                })?;
                rtts.push(rtt);
            }

            let count = cells.len();
            let expected = *columns.get_or_insert(count);
            if count != expected {
                return Err(format!(
                    ":{number}: the row has {count} values, and the first has {expected}"
                ));
            }
            rows += 1;
        }

        let hosts = columns.unwrap_or(0);
        if hosts < 2 || hosts != rows {
            return Err(format!(
                ": it has {rows} rows of {hosts} values; write a row and a column for each host"
            ));
        }
        Ok(Self { hosts, rtts })
    }

    /// Returns the number of hosts.
    pub fn hosts(&self) -> usize {
        self.hosts
    }

    pub(crate) fn get(&self, from: usize, to: usize) -> Option<f32> {
        let rtt = self.rtts[from * self.hosts + to];
        (!rtt.is_nan()).then_some(rtt)
    }
}

/// Returns whether a line is not a comment, and has something besides separators.
fn is_data(line: &str) -> bool {
    let is_separator = |character: char| character.is_whitespace() || ",;".contains(character);
    !line.trim_start().starts_with('#') && !line.chars().all(is_separator)
}

fn split_cells(line: &str) -> Vec<&str> {
    // The comma is tried last, since next to another separator it is a decimal separator.
    match ['\t', ';', ','].into_iter().find(|&separator| line.contains(separator)) {
        Some(separator) => line.split(separator).collect(),
        None => line.split_whitespace().collect(),
    }
}

/// Returns NaN for a failed measurement, which data sets mark with 0, a negative number, a word or
/// an empty cell.
fn parse_rtt(cell: &str) -> Option<f32> {
    let text = cell.trim().trim_matches('"').replace(',', ".");
    if ["", "-", "na", "n/a", "null"].contains(&text.to_lowercase().as_str()) {
        return Some(f32::NAN);
    }

    let rtt: f32 = text.parse().ok()?;
    Some(if rtt > 0.0 && rtt.is_finite() { rtt } else { f32::NAN })
}

fn decompress(bytes: Vec<u8>) -> std::io::Result<Vec<u8>> {
    if !bytes.starts_with(&GZIP_MAGIC) {
        return Ok(bytes);
    }

    let mut text = Vec::new();
    MultiGzDecoder::new(&bytes[..]).take(MAX_TEXT_BYTES as u64).read_to_end(&mut text)?;
    if text.len() == MAX_TEXT_BYTES {
        return Err(std::io::Error::other("it decompresses to over 1 GiB"));
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_separator_gives_the_same_rtts() {
        let texts = [
            "0\t1.5\n2\t0\n",
            "# ms\n0  1.5\n\n 2 -1",
            "0,1.5,\n2,,\n,,",
            "0;1,5\n\"2\";NaN",
            "-\t1,5\t\n2\t\n",
        ];

        for text in texts {
            let matrix = RttMatrix::parse(text).unwrap();
            let rtts = [(0, 0), (0, 1), (1, 0), (1, 1)].map(|(from, to)| matrix.get(from, to));
            assert_eq!(rtts, [None, Some(1.5), Some(2.0), None], "{text:?}");
        }
    }

    #[test]
    fn anything_but_a_square_of_numbers_is_rejected() {
        let cases = [
            ("", "0 rows"),
            ("0 1", "1 rows of 2"),
            ("0 1\n1", ":2: the row has 1"),
            ("a b\n0 1", ":1: \"a\" is not an RTT"),
        ];

        for (text, cause) in cases {
            assert!(RttMatrix::parse(text).err().unwrap().contains(cause), "{text:?}");
        }
    }
}
