//! Reads records back from a reply in the canonical form that DNSSEC signs (RFC 4034 §6.2).

use std::ops::Range;

use super::{Checkpoint, RECORD_FIXED_LEN, Reply, compressible_names};
use crate::RecordType;

impl Reply<'_> {
    /// Appends the canonical RDATA of each record added after `since` to `rdata`, and its range
    /// there to `ranges`. Returns the type and TTL of the last record, if there is one.
    pub fn read_canonical_rdata(
        &self,
        since: Checkpoint,
        rdata: &mut Vec<u8>,
        ranges: &mut Vec<Range<usize>>,
    ) -> Option<(RecordType, u32)> {
        let mut offset = since.len;
        let mut last = None;

        while offset < self.len {
            offset = self.read_name(offset, |_| {})?;
            let fixed = *self.buffer.get(offset..)?.first_chunk::<RECORD_FIXED_LEN>()?;
            let [type_high, type_low, _, _, ttl @ .., len_high, len_low] = fixed;
            let record_type = RecordType(u16::from_be_bytes([type_high, type_low]));
            offset += RECORD_FIXED_LEN;
            let end = offset + usize::from(u16::from_be_bytes([len_high, len_low]));

            let start = rdata.len();
            let (prefix_len, name_count) = compressible_names(record_type);
            rdata.extend(self.buffer.get(offset..offset + prefix_len)?);
            offset += prefix_len;
            for _ in 0..name_count {
                // A pointer may point into the question, which has the client's letter case.
                offset = self.read_name(offset, |label| {
                    rdata.extend(label.iter().map(u8::to_ascii_lowercase));
                })?;
            }
            rdata.extend(self.buffer.get(offset..end)?);
            ranges.push(start..rdata.len());

            offset = end;
            last = Some((record_type, u32::from_be_bytes(ttl)));
        }
        last
    }

    /// Passes each label, with its length byte, to `on_label`, and returns the offset after the
    /// name. The encoder only writes backward pointers, so this cannot loop.
    fn read_name(&self, mut offset: usize, mut on_label: impl FnMut(&[u8])) -> Option<usize> {
        let mut after_first_pointer = None;
        loop {
            match *self.buffer.get(offset..)? {
                [high @ 0xc0..=0xff, low, ..] => {
                    after_first_pointer.get_or_insert(offset + 2);
                    offset = u16::from_be_bytes([high & 0x3f, low]).into();
                }
                [length, ..] => {
                    on_label(self.buffer.get(offset..=offset + usize::from(length))?);
                    offset += 1 + usize::from(length);
                    if length == 0 {
                        return Some(after_first_pointer.unwrap_or(offset));
                    }
                }
                [] => return None,
            }
        }
    }
}
