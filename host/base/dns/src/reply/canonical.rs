//! Reads a reply's records back in the form that is signed (RFC 4034 §6.2).

use std::ops::Range;

use super::{Mark, Reply, compressed_names};
use crate::RecordType;

impl Reply<'_> {
    /// Appends the data of each record since `mark` to `data`, and its place there to `places`. Returns the
    /// last one's type and TTL, if there is any.
    pub fn read_back(
        &self,
        mark: Mark,
        data: &mut Vec<u8>,
        places: &mut Vec<Range<usize>>,
    ) -> Option<(RecordType, u32)> {
        let (mut at, mut last) = (mark.len, None);
        while at < self.len {
            at = self.read_name(at, |_| {})?;
            let &[t0, t1, _, _, ttl @ .., l0, l1] = self.buffer.get(at..)?.first_chunk::<10>()?;
            let record_type = RecordType(u16::from_be_bytes([t0, t1]));
            let ((skip, names), start) = (compressed_names(record_type), data.len());
            let end = at + 10 + usize::from(u16::from_be_bytes([l0, l1]));
            data.extend(self.buffer.get(at + 10..at + 10 + skip)?);
            at += 10 + skip;
            for _ in 0..names {
                // A pointer may lead into the question, which is in the client's letter case.
                at = self.read_name(at, |it| data.extend(it.iter().map(u8::to_ascii_lowercase)))?;
            }
            data.extend(self.buffer.get(at..end)?);
            places.push(start..data.len());
            (at, last) = (end, Some((record_type, u32::from_be_bytes(ttl))));
        }
        last
    }

    /// Gives each label with its length to `take`, and returns where the name ends. Our own pointers only
    /// lead backwards.
    fn read_name(&self, mut at: usize, mut take: impl FnMut(&[u8])) -> Option<usize> {
        let mut end = None;
        loop {
            match *self.buffer.get(at..)? {
                [high @ 0xc0..=0xff, low, ..] => {
                    (end, at) =
                        (end.or(Some(at + 2)), u16::from_be_bytes([high & 0x3f, low]).into())
                }
                [length, ..] => {
                    take(self.buffer.get(at..=at + usize::from(length))?);
                    at += 1 + usize::from(length);
                    if length == 0 {
                        return end.or(Some(at));
                    }
                }
                [] => return None,
            }
        }
    }
}
