//! Renders the metrics page a part at a time, so that its size does not decide a scrape's memory.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::ops::Range;

use flate2::Compression;
use flate2::write::GzEncoder;

use super::text::{Metric, SeriesWriter};

/// A part ends with the first service or zone that takes it past this size.
const PART_BYTES: usize = 64 << 10;

/// Writes a metric's series for the service or zone at a position.
type WriteItem = Box<dyn Fn(usize, &mut SeriesWriter) + Send>;

/// What is left to send of one scrape.
pub(super) struct Page {
    /// The metrics that have few series, which are rendered at once.
    head: String,
    /// The others, one after the other, because the series of a metric must stand together.
    lists: VecDeque<List>,
    gzip: Option<GzEncoder<Vec<u8>>>,
}

struct List {
    writer: SeriesWriter,
    positions: Range<usize>,
    write_item: WriteItem,
}

impl Page {
    pub(super) fn new(head: String, is_compressed: bool) -> Self {
        let gzip = is_compressed.then(|| GzEncoder::new(Vec::new(), Compression::fast()));
        Self { head, lists: VecDeque::new(), gzip }
    }

    /// Adds a metric that has series for each of `count` services or zones.
    pub(super) fn add_list(
        &mut self,
        metric: Metric,
        count: usize,
        write_item: impl Fn(usize, &mut SeriesWriter) + Send + 'static,
    ) {
        let writer = SeriesWriter::new(metric);
        self.lists.push_back(List {
            writer,
            positions: 0..count,
            write_item: Box::new(write_item),
        });
    }

    /// Returns the next bytes of the body, which may be none at all, or `None` at its end.
    pub(super) fn next_part(&mut self) -> io::Result<Option<Vec<u8>>> {
        let Some(text) = self.next_text() else {
            return self.gzip.take().map(GzEncoder::finish).transpose();
        };
        let Some(gzip) = &mut self.gzip else { return Ok(Some(text.into_bytes())) };

        gzip.write_all(text.as_bytes())?;
        Ok(Some(std::mem::take(gzip.get_mut())))
    }

    fn next_text(&mut self) -> Option<String> {
        if !self.head.is_empty() {
            return Some(std::mem::take(&mut self.head));
        }

        let list = self.lists.front_mut()?;
        while list.writer.text.len() < PART_BYTES
            && let Some(position) = list.positions.next()
        {
            (list.write_item)(position, &mut list.writer);
        }

        let text = std::mem::take(&mut list.writer.text);
        if list.positions.is_empty() {
            self.lists.pop_front();
        }
        Some(text)
    }
}

#[cfg(test)]
mod tests {
    use flate2::read::GzDecoder;

    use super::*;

    fn parts(is_compressed: bool) -> Vec<Vec<u8>> {
        let mut page = Page::new("head 1\n".into(), is_compressed);
        for (name, count) in [("many", 20_000), ("none", 0), ("one", 1)] {
            page.add_list(Metric::gauge(name, "Help."), count, |position, writer| {
                writer.write(&[("service", &position.to_string())], 1);
            });
        }
        std::iter::from_fn(|| page.next_part().unwrap()).collect()
    }

    #[test]
    fn a_page_comes_in_small_parts_and_is_the_same_when_compressed() {
        let plain = parts(false);
        assert!(plain.iter().all(|part| part.len() < PART_BYTES + 100));

        let text = String::from_utf8(plain.concat()).unwrap();
        assert_eq!(text.lines().count(), 1 + (2 + 20_000) + (2 + 1));
        assert!(text.ends_with("one{service=\"0\"} 1\n"));

        let compressed = parts(true).concat();
        assert!(compressed.len() < text.len() / 4);
        assert!(io::read_to_string(GzDecoder::new(&compressed[..])).unwrap() == text);
    }
}
