//! A file of round trips between hosts: a square of numbers, in milliseconds.

use std::io::Read;
use std::path::Path;

use flate2::read::MultiGzDecoder;
use windrose_source::{decode, read_bytes};

const TEXT_BYTES: usize = 1 << 30;

pub struct Matrix {
    hosts: usize,
    /// Row after row; not a number where there is no figure.
    figures: Vec<f32>,
}

impl Matrix {
    /// The file may be gzipped. An error begins with its name, and its line if it has one.
    pub fn read(path: &Path) -> Result<Self, String> {
        let text = read_bytes(path, TEXT_BYTES).and_then(unpack).and_then(decode);
        let text = text.map_err(|error| format!("{}: cannot read it: {error}", path.display()))?;
        Self::parse(&String::from_utf8_lossy(&text))
            .map_err(|cause| format!("{}{cause}", path.display()))
    }

    fn parse(text: &str) -> Result<Self, String> {
        let lines = (1..).zip(text.lines()).filter(|(_, line)| !line.trim_start().starts_with('#'));
        let (mut figures, mut hosts, mut rows) = (Vec::new(), None, 0);
        for (number, line) in lines
            .filter(|(_, line)| line.contains(|it: char| !it.is_whitespace() && !",;".contains(it)))
        {
            // Beside another separator a comma is a decimal one.
            let separator = ['\t', ';', ','].into_iter().find(|&it| line.contains(it));
            let mut cells: Vec<_> = separator
                .map_or_else(|| line.split_whitespace().collect(), |it| line.split(it).collect());
            if hosts.is_none_or(|hosts| cells.len() > hosts) {
                cells.pop_if(|it| it.trim().is_empty());
            }
            let hosts = *hosts.get_or_insert(cells.len());
            for cell in &cells {
                figures.push(figure(cell).ok_or_else(|| {
                    format!(
                        ":{number}: {:.40} is no round trip; write only numbers, without headings",
                        format!("{cell:?}")
                    )
                })?);
            }
            if cells.len() != hosts {
                return Err(format!(
                    ":{number}: the row has {} figures, and the first has {hosts}",
                    cells.len()
                ));
            }
            rows += 1;
        }
        match hosts.unwrap_or(0) {
            hosts @ 2.. if hosts == rows => Ok(Self { hosts, figures }),
            hosts => Err(format!(
                ": it has {rows} rows of {hosts} figures; write a row and a column for each host"
            )),
        }
    }

    pub fn hosts(&self) -> usize {
        self.hosts
    }

    pub(crate) fn get(&self, from: usize, to: usize) -> Option<f32> {
        Some(self.figures[from * self.hosts + to]).filter(|it| !it.is_nan())
    }
}

/// Data sets mark a failed measurement with 0, a negative number, a word or nothing.
fn figure(cell: &str) -> Option<f32> {
    let text = cell.trim().trim_matches('"').replace(',', ".");
    if ["", "-", "na", "n/a", "null"].contains(&&*text.to_lowercase()) {
        return Some(f32::NAN);
    }
    text.parse().ok().map(|it: f32| if it > 0.0 && it.is_finite() { it } else { f32::NAN })
}

fn unpack(bytes: Vec<u8>) -> std::io::Result<Vec<u8>> {
    if !bytes.starts_with(&[0x1f, 0x8b]) {
        return Ok(bytes);
    }
    let mut text = Vec::new();
    match MultiGzDecoder::new(&bytes[..]).take(TEXT_BYTES as u64).read_to_end(&mut text)? {
        TEXT_BYTES => Err(std::io::Error::other("it unpacks to over 1 GiB")),
        _ => Ok(text),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_separator_gives_the_same_figures_and_what_is_not_square_is_refused() {
        for text in [
            "0\t1.5\n2\t0\n",
            "# ms\n0  1.5\n\n 2 -1",
            "0,1.5,\n2,,\n,,",
            "0;1,5\n\"2\";NaN",
            "-\t1,5\t\n2\t\n",
        ] {
            let matrix = Matrix::parse(text).unwrap();
            assert_eq!(
                [(0, 0), (0, 1), (1, 0), (1, 1)].map(|(a, b)| matrix.get(a, b)),
                [None, Some(1.5), Some(2.0), None],
                "{text:?}"
            );
        }
        for (text, cause) in [
            ("", "0 rows"),
            ("0 1", "1 rows of 2"),
            ("0 1\n1", ":2: the row has 1"),
            ("a b\n0 1", ":1: \"a\" is no round trip"),
        ] {
            assert!(Matrix::parse(text).err().unwrap().contains(cause), "{text:?}");
        }
    }
}
