//! Encodes a reply into the caller's buffer.

mod canonical;

use std::net::IpAddr;

use arrayvec::ArrayVec;

use crate::edns::{self, Cookie, Edns, ExtendedError, ServerCookie};
use crate::{BufferFull, CLASS_IN, HEADER_LEN, Query, Rcode, RecordType, Section, header, name};

/// The most compression targets kept for one reply, which keeps the search short. Later names
/// are still compressed against the earlier ones.
const MAX_COMPRESSION_TARGETS: usize = 96;
/// The first offset that a 14-bit compression pointer cannot reach.
const POINTER_LIMIT: usize = 1 << 14;
/// The length of a record's TYPE, CLASS, TTL and RDLENGTH fields.
const RECORD_FIXED_LEN: usize = 10;
/// The length of an OPT record without options.
const EMPTY_OPT_LEN: usize = 1 + RECORD_FIXED_LEN;
/// The length of an EDNS option's code and length fields.
const OPTION_HEADER_LEN: usize = 4;

/// A position that a reply can be rewound to.
#[derive(Clone, Copy)]
pub struct Checkpoint {
    len: usize,
    counts: [u16; 3],
}

/// A name in the reply that later names can point to.
struct CompressionTarget {
    offset: u16,
    /// The uncompressed length, which rules out most candidates without reading them.
    len: u8,
}

/// A reply that is being built. Records must be added in section order.
pub struct Reply<'a> {
    query: &'a Query<'a>,
    buffer: &'a mut [u8],
    len: usize,
    /// The offset at which records must end, to leave room for the OPT record.
    limit: usize,
    /// The number of records in each section.
    counts: [u16; 3],
    /// Filled on first use, because most replies contain no name except the QNAME.
    compression_targets: ArrayVec<CompressionTarget, MAX_COMPRESSION_TARGETS>,
    truncated: bool,
    /// The AA flag.
    pub authoritative: bool,
    /// The RA flag.
    pub recursion_available: bool,
    /// The ECS scope prefix length.
    pub ecs_scope: u8,
    /// The server cookie. It is sent only if the query had a COOKIE option.
    pub cookie: Option<ServerCookie>,
    /// The CO flag, which marks NXDOMAIN with a compact denial of existence (RFC 9824 §5.1).
    pub is_compact_denial: bool,
}

impl<'a> Reply<'a> {
    /// Starts a reply that may fill `buffer`, which should hold at least 512 bytes. `nsid` must
    /// be the value that will be passed to [`Reply::finish`].
    #[inline]
    pub fn new(query: &'a Query<'a>, buffer: &'a mut [u8], nsid: &[u8]) -> Option<Self> {
        let len = HEADER_LEN + query.question.len();
        buffer.get_mut(HEADER_LEN..len)?.copy_from_slice(query.question);

        let opt_len = query.edns.as_ref().map_or(0, |edns| reserved_opt_len(edns, nsid));
        let limit = buffer.len().checked_sub(opt_len).filter(|&limit| limit >= len)?;
        Some(Self {
            query,
            buffer,
            len,
            limit,
            counts: [0; 3],
            compression_targets: ArrayVec::new(),
            truncated: false,
            authoritative: false,
            recursion_available: false,
            ecs_scope: 0,
            cookie: None,
            is_compact_denial: false,
        })
    }

    /// Adds a record of class IN. Names in `rdata` must be uncompressed.
    #[inline]
    pub fn add(
        &mut self,
        section: Section,
        owner: &[u8],
        record_type: RecordType,
        ttl: u32,
        rdata: &[u8],
    ) -> Result<(), BufferFull> {
        if owner == self.query.name && owner.len() > 1 {
            self.put(&[0xc0, HEADER_LEN as u8])?;
        } else {
            self.put_name(owner)?;
        }
        self.put(&fixed_fields(record_type, CLASS_IN, ttl.to_be_bytes()))?;

        let rdata_start = self.len;
        match compressible_names(record_type) {
            (_, 0) => self.put(rdata)?,
            (prefix_len, name_count) => self.put_compressed_rdata(rdata, prefix_len, name_count)?,
        }
        self.set_rdlength(rdata_start);

        self.counts[section as usize] += 1;
        Ok(())
    }

    /// Adds an A or AAAA record.
    #[inline]
    pub fn add_address(
        &mut self,
        section: Section,
        owner: &[u8],
        ttl: u32,
        address: IpAddr,
    ) -> Result<(), BufferFull> {
        match address {
            IpAddr::V4(v4) => self.add(section, owner, RecordType::A, ttl, &v4.octets()),
            IpAddr::V6(v6) => self.add(section, owner, RecordType::AAAA, ttl, &v6.octets()),
        }
    }

    /// Copies in the encoded records of another reply to the same question. They must be this
    /// reply's only records.
    ///
    /// `counts` holds the sizes of the answer and authority sections. `adjust_ttl` maps each
    /// record's stored TTL to the one to send.
    #[inline]
    pub fn add_encoded(
        &mut self,
        records: &[u8],
        counts: [u16; 2],
        adjust_ttl: impl Fn(u32) -> u32,
    ) -> Result<(), BufferFull> {
        let mut offset = self.len;
        self.put(records)?;
        self.counts = [counts[0], counts[1], 0];

        while offset < self.len {
            // Skip the owner name, which ends in the root label or in a pointer.
            while let length @ 1..0xc0 = self.buffer[offset] {
                offset += 1 + usize::from(length);
            }
            offset += if self.buffer[offset] == 0 { 1 } else { 2 };

            let [_, _, _, _, ttl @ .., len_high, len_low] =
                self.buffer[offset..].first_chunk_mut::<RECORD_FIXED_LEN>().ok_or(BufferFull)?;
            *ttl = adjust_ttl(u32::from_be_bytes(*ttl)).to_be_bytes();
            offset += RECORD_FIXED_LEN + usize::from(u16::from_be_bytes([*len_high, *len_low]));
        }
        Ok(())
    }

    /// Returns the current position.
    #[inline]
    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint { len: self.len, counts: self.counts }
    }

    /// Removes everything added after `checkpoint`.
    #[inline]
    pub fn rewind(&mut self, checkpoint: Checkpoint) {
        self.len = checkpoint.len;
        self.counts = checkpoint.counts;
        self.compression_targets.retain(|target| usize::from(target.offset) < checkpoint.len);
    }

    /// Removes all records.
    #[inline]
    pub fn clear(&mut self) {
        self.rewind(Checkpoint { len: HEADER_LEN + self.query.question.len(), counts: [0; 3] });
    }

    /// Sets the TC flag, and removes all records, which the client would discard (RFC 2181 §9).
    #[inline]
    pub fn truncate(&mut self) {
        self.clear();
        self.truncated = true;
    }

    /// Writes the header and the OPT record, and returns the length of the reply. Nothing may be
    /// added afterwards. `udp_payload` is the UDP payload size that the server advertises.
    #[inline]
    pub fn finish(
        &mut self,
        rcode: Rcode,
        error: Option<ExtendedError>,
        udp_payload: u16,
        nsid: &[u8],
    ) -> usize {
        self.limit = self.buffer.len();
        let query = self.query;
        if let Some(edns) = &query.edns
            && self.put_opt(edns, rcode, error, udp_payload, nsid).is_ok()
        {
            self.counts[Section::Additional as usize] += 1;
        }

        // The opcode and RD (RFC 1035 §4.1.1) and CD (RFC 4035 §3.1.6) are copied from the query.
        let copied = query.header.flags() & (header::OPCODE | header::RD | header::CD);
        let flag_if = |condition: bool, flag: u16| if condition { flag } else { 0 };
        let flags = header::QR
            | copied
            | flag_if(self.authoritative, header::AA)
            | flag_if(self.truncated, header::TC)
            | flag_if(self.recursion_available, header::RA)
            | rcode as u16 & header::RCODE;

        let questions = u16::from(!query.question.is_empty());
        let [answers, authorities, additionals] = self.counts;
        let words = [query.header.id(), flags, questions, answers, authorities, additionals];
        self.buffer[..HEADER_LEN].copy_from_slice(words.map(u16::to_be_bytes).as_flattened());
        self.len
    }

    #[inline]
    fn put_opt(
        &mut self,
        edns: &Edns,
        rcode: Rcode,
        error: Option<ExtendedError>,
        udp_payload: u16,
        nsid: &[u8],
    ) -> Result<(), BufferFull> {
        // RFC 3225 §3: DO is copied from the query.
        let flags = u8::from(edns.dnssec_ok) << 7 | u8::from(self.is_compact_denial) << 6;
        let mut empty_opt = [0; EMPTY_OPT_LEN];
        let ttl = [rcode as u8 >> 4, 0, flags, 0];
        empty_opt[1..].copy_from_slice(&fixed_fields(RecordType::OPT, udp_payload, ttl));
        self.put(&empty_opt)?;

        let rdata_start = self.len;
        if let Some(ecs) = &edns.ecs {
            self.put_option(edns::ECS, &ecs.encode(self.ecs_scope)[..ecs.encoded_len()], &[])?;
        }
        if let (Some(received), Some(server_cookie)) = (&edns.cookie, self.cookie) {
            self.put_option(edns::COOKIE, &received.client, &server_cookie)?;
        }
        if edns.wants_nsid && !nsid.is_empty() {
            self.put_option(edns::NSID, nsid, &[])?;
        }
        // RFC 8914 §3: the extended error is the first thing to omit when space is short.
        if let Some(error) = error
            && self.len + OPTION_HEADER_LEN + size_of::<u16>() + error.text.len() <= self.limit
        {
            let info_code = (error.code as u16).to_be_bytes();
            self.put_option(edns::EXTENDED_ERROR, &info_code, error.text.as_bytes())?;
        }
        self.set_rdlength(rdata_start);
        Ok(())
    }

    /// Writes an EDNS option whose value is `head` followed by `tail`.
    #[inline]
    fn put_option(&mut self, code: u16, head: &[u8], tail: &[u8]) -> Result<(), BufferFull> {
        let length = (head.len() + tail.len()) as u32;
        self.put(&(u32::from(code) << 16 | length).to_be_bytes())?;
        self.put(head)?;
        self.put(tail)
    }

    #[inline]
    fn put(&mut self, bytes: &[u8]) -> Result<(), BufferFull> {
        let end = self.len + bytes.len();
        let space = self.buffer.get_mut(self.len..end).filter(|_| end <= self.limit);
        space.ok_or(BufferFull)?.copy_from_slice(bytes);
        self.len = end;
        Ok(())
    }

    /// Fills in the RDLENGTH of the record that was just written.
    #[inline]
    fn set_rdlength(&mut self, rdata_start: usize) {
        let length = (self.len - rdata_start) as u16;
        self.buffer[rdata_start - 2..rdata_start].copy_from_slice(&length.to_be_bytes());
    }

    /// Writes RDATA that has `name_count` names after its first `prefix_len` bytes.
    fn put_compressed_rdata(
        &mut self,
        rdata: &[u8],
        prefix_len: usize,
        name_count: usize,
    ) -> Result<(), BufferFull> {
        let (prefix, mut rest) = rdata.split_at(prefix_len.min(rdata.len()));
        self.put(prefix)?;

        for _ in 0..name_count {
            let Some((name, after)) = name::split(rest) else { break };
            self.put_name(name)?;
            rest = after;
        }
        self.put(rest)
    }

    /// Writes a name, with a pointer in place of its longest suffix that is already in the reply.
    fn put_name(&mut self, name: &[u8]) -> Result<(), BufferFull> {
        if self.compression_targets.is_empty() {
            self.add_compression_targets(self.query.name, HEADER_LEN, name::ROOT.len());
        }

        let start = self.len;
        let mut suffixes = name::suffixes(name).filter(|suffix| suffix.len() > 1);
        let shared = suffixes.find_map(|suffix| Some((suffix.len(), self.find_target(suffix)?)));
        if let Some((shared_len, offset)) = shared {
            self.put(&name[..name.len() - shared_len])?;
            self.put(&(0xc000 | offset).to_be_bytes())?;
        } else {
            self.put(name)?;
        }

        let known_len = shared.map_or(name::ROOT.len(), |(shared_len, _)| shared_len);
        self.add_compression_targets(name, start, known_len);
        Ok(())
    }

    /// Registers the suffixes of the name written at `start` that are longer than `known_len`.
    fn add_compression_targets(&mut self, name: &[u8], start: usize, known_len: usize) {
        for suffix in name::suffixes(name).take_while(|suffix| suffix.len() > known_len) {
            let offset = start + name.len() - suffix.len();
            let target = CompressionTarget { offset: offset as u16, len: suffix.len() as u8 };
            if offset >= POINTER_LIMIT || self.compression_targets.try_push(target).is_err() {
                break;
            }
        }
    }

    /// Returns the offset at which `name` was already written.
    fn find_target(&self, name: &[u8]) -> Option<u16> {
        self.compression_targets
            .iter()
            .filter(|target| usize::from(target.len) == name.len())
            .map(|target| target.offset)
            .find(|&offset| self.has_name_at(offset.into(), name))
    }

    /// Returns whether the name written at `offset` equals `name`, ignoring case.
    fn has_name_at(&self, mut offset: usize, mut name: &[u8]) -> bool {
        loop {
            match self.buffer.get(offset..) {
                Some(&[0, ..]) => return name == name::ROOT,
                Some(&[high @ 0xc0..=0xff, low, ..]) => {
                    offset = u16::from_be_bytes([high & 0x3f, low]).into();
                }
                Some(written @ &[length, ..]) => {
                    let length = 1 + usize::from(length);
                    let Some(label) = written.get(..length) else { return false };
                    let Some((wanted, rest)) = name.split_at_checked(length) else { return false };
                    if !label.eq_ignore_ascii_case(wanted) {
                        return false;
                    }
                    offset += length;
                    name = rest;
                }
                _ => return false,
            }
        }
    }
}

/// Encodes a record's TYPE, CLASS and TTL, followed by an RDLENGTH of 0.
#[inline]
fn fixed_fields(record_type: RecordType, class: u16, ttl: [u8; 4]) -> [u8; RECORD_FIXED_LEN] {
    let mut fields = [0; RECORD_FIXED_LEN];
    fields[..2].copy_from_slice(&record_type.0.to_be_bytes());
    fields[2..4].copy_from_slice(&class.to_be_bytes());
    fields[4..8].copy_from_slice(&ttl);
    fields
}

/// Returns the space to reserve for the reply's OPT record. An extended error gets none.
#[inline]
fn reserved_opt_len(edns: &Edns, nsid: &[u8]) -> usize {
    let mut length = EMPTY_OPT_LEN;
    if let Some(ecs) = &edns.ecs {
        length += OPTION_HEADER_LEN + ecs.encoded_len();
    }
    if edns.cookie.is_some() {
        length += OPTION_HEADER_LEN + Cookie::REPLY_LEN;
    }
    if edns.wants_nsid && !nsid.is_empty() {
        length += OPTION_HEADER_LEN + nsid.len();
    }
    length
}

/// Returns the number of RDATA bytes before the first name, and the number of names to compress.
/// RFC 3597 §4 allows compression only in the types of RFC 1035.
#[inline]
fn compressible_names(record_type: RecordType) -> (usize, usize) {
    match record_type {
        RecordType::NS | RecordType::CNAME | RecordType::PTR => (0, 1),
        RecordType::MX => (2, 1),
        RecordType::SOA => (0, 2),
        _ => (0, 0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Message, NameBuf, append_additional, encode_question};

    const QNAME: &[u8] = b"\x07example\0";

    /// Builds a reply of at most 512 bytes to an EDNS query with RD set and a mixed-case QNAME.
    fn encode(rcode: Rcode, fill: impl FnOnce(&mut Reply)) -> Vec<u8> {
        let mut message = encode_question(7, header::RD, b"\x07ExAmPlE\0", RecordType::NS);
        append_additional(&mut message, name::ROOT, (RecordType::OPT, 512, 0), &[]);
        let mut name_buffer = NameBuf::new();
        let query = Query::decode(&message, &mut name_buffer).unwrap();

        let mut buffer = [0; 512];
        let mut reply = Reply::new(&query, &mut buffer, &[]).unwrap();
        fill(&mut reply);
        let length = reply.finish(rcode, None, 1232, &[]);
        buffer[..length].to_vec()
    }

    #[test]
    fn extended_rcode_is_split_between_header_and_opt() {
        let bytes = encode(Rcode::BadCookie, |reply| reply.authoritative = true);
        assert_eq!(bytes[..HEADER_LEN], [0, 7, 0x85, 0x07, 0, 1, 0, 0, 0, 0, 0, 1]);

        let message = Message::decode(&bytes).unwrap();
        assert_eq!(message.rcode(), 23);
        assert_eq!(message.opt().unwrap().class, 1232);
    }

    #[test]
    fn compressed_rdata_reads_back_in_canonical_form() {
        let host = b"\x02ns\x07example\0";
        let bytes = encode(Rcode::NoError, |reply| {
            let checkpoint = reply.checkpoint();
            reply.add(Section::Answer, QNAME, RecordType::NS, 60, host).unwrap();

            let mut rdata = Vec::new();
            let last = reply.read_canonical_rdata(checkpoint, &mut rdata, &mut Vec::new());
            assert_eq!(last, Some((RecordType::NS, 60)));
            assert_eq!(rdata, host);
        });
        assert!(bytes.windows(5).any(|window| window == b"\x02ns\xc0\x0c"));
    }

    #[test]
    fn full_reply_keeps_room_for_opt() {
        let bytes = encode(Rcode::NoError, |reply| {
            let mut checkpoint = reply.checkpoint();
            while reply.add(Section::Answer, QNAME, RecordType::A, 60, &[0; 4]).is_ok() {
                checkpoint = reply.checkpoint();
            }
            reply.rewind(checkpoint);
        });

        let message = Message::decode(&bytes).unwrap();
        assert_eq!(message.section(Section::Answer).count(), 29);
        assert!(message.opt().is_some());
    }
}
