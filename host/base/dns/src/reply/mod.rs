//! Encodes a reply into a caller's buffer.

mod canonical;

use std::net::IpAddr;

use arrayvec::ArrayVec;

use crate::edns::{self, Cookie, ExtendedError, ServerCookie};
use crate::{CLASS_IN, HEADER_LEN, Query, Rcode, RecordType, name};

/// How many places are remembered for compression. Later names are still compressed against
/// the earlier ones, and the search stays short.
const TARGETS: usize = 96;
/// A pointer has 14 bits.
const POINTER_REACH: usize = 1 << 14;
const OPT_LEN: usize = 11;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Section {
    Answer,
    Authority,
    Additional,
}

/// A record did not fit. The reply holds part of it until it is rewound or truncated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Full;

/// A point in a reply to rewind to.
#[derive(Clone, Copy)]
pub struct Mark {
    len: usize,
    counts: [u16; 3],
}

/// A name in the reply that later ones can point to.
struct Target {
    offset: u16,
    /// Uncompressed, which rules most candidates out without reading them.
    len: u8,
}

/// A reply in the making. Records must be added section by section.
pub struct Reply<'a> {
    query: &'a Query<'a>,
    buffer: &'a mut [u8],
    len: usize,
    /// Where records must end, to leave room for the OPT record.
    limit: usize,
    counts: [u16; 3],
    /// Filled when first needed: most replies hold no name but the question's.
    targets: ArrayVec<Target, TARGETS>,
    truncated: bool,
    pub authoritative: bool,
    pub offers_recursion: bool,
    /// The scope prefix length for the client subnet option.
    pub scope: u8,
    /// Sent only to a client that has sent a cookie.
    pub cookie: Option<ServerCookie>,
    /// Whether it is NXDOMAIN with a compact denial.
    pub is_compact: bool,
}

impl<'a> Reply<'a> {
    /// Starts a reply that may fill `buffer`, which should hold at least 512 bytes. `nsid` is
    /// the one that will be given to [`Reply::finish`].
    #[inline]
    pub fn new(query: &'a Query<'a>, buffer: &'a mut [u8], nsid: &[u8]) -> Option<Self> {
        let len = HEADER_LEN + query.question.len();
        buffer.get_mut(HEADER_LEN..len)?.copy_from_slice(query.question);
        let opt_len = query.edns.as_ref().map_or(0, |edns| {
            let nsid_len = if edns.wants_nsid && !nsid.is_empty() { 4 + nsid.len() } else { 0 };
            let cookie_len = if edns.cookie.is_some() { 4 + Cookie::LEN } else { 0 };
            OPT_LEN
                + edns.subnet.as_ref().map_or(0, |subnet| 4 + subnet.len())
                + nsid_len
                + cookie_len
        });
        let limit = buffer.len().checked_sub(opt_len).filter(|&limit| limit >= len)?;
        Some(Self {
            query,
            buffer,
            len,
            limit,
            counts: [0; 3],
            targets: ArrayVec::new(),
            truncated: false,
            authoritative: false,
            offers_recursion: false,
            scope: 0,
            cookie: None,
            is_compact: false,
        })
    }

    /// Adds a record of class IN. Names in `data` are uncompressed.
    #[inline]
    pub fn add(
        &mut self,
        section: Section,
        owner: &[u8],
        record_type: RecordType,
        ttl: u32,
        data: &[u8],
    ) -> Result<(), Full> {
        if owner == self.query.name && owner.len() > 1 {
            self.put(&[0xc0, HEADER_LEN as u8])?;
        } else {
            self.put_name(owner)?;
        }
        let ([t0, t1], [c0, c1]) = (record_type.0.to_be_bytes(), CLASS_IN.to_be_bytes());
        let [s0, s1, s2, s3] = ttl.to_be_bytes();
        self.put(&[t0, t1, c0, c1, s0, s1, s2, s3, 0, 0])?;
        let start = self.len;
        match compressed_names(record_type) {
            (_, 0) => self.put(data)?,
            (skip, count) => self.put_names(data, skip, count)?,
        }
        let length = (self.len - start) as u16;
        self.buffer[start - 2..start].copy_from_slice(&length.to_be_bytes());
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
    ) -> Result<(), Full> {
        match address {
            IpAddr::V4(it) => self.add(section, owner, RecordType::A, ttl, &it.octets()),
            IpAddr::V6(it) => self.add(section, owner, RecordType::AAAA, ttl, &it.octets()),
        }
    }

    /// Adds records that another reply has encoded after the same question, as its only ones. `counts` are
    /// those of the answer and the authority section, and `ttl` gives each record's from the one that it has.
    #[inline]
    pub fn add_encoded(
        &mut self,
        records: &[u8],
        counts: [u16; 2],
        ttl: impl Fn(u32) -> u32,
    ) -> Result<(), Full> {
        let mut at = self.len;
        self.put(records)?;
        self.counts = [counts[0], counts[1], 0];
        while at < self.len {
            while let length @ 1..0xc0 = self.buffer[at] {
                at += 1 + usize::from(length);
            }
            at += if self.buffer[at] == 0 { 1 } else { 2 };
            let [_, _, _, _, field @ .., l0, l1] =
                self.buffer[at..].first_chunk_mut::<10>().ok_or(Full)?;
            *field = ttl(u32::from_be_bytes(*field)).to_be_bytes();
            at += 10 + usize::from(u16::from_be_bytes([*l0, *l1]));
        }
        Ok(())
    }

    #[inline]
    pub fn mark(&self) -> Mark {
        Mark { len: self.len, counts: self.counts }
    }

    /// Takes back everything added since `mark`.
    pub fn rewind(&mut self, mark: Mark) {
        (self.len, self.counts) = (mark.len, mark.counts);
        self.targets.retain(|target| usize::from(target.offset) < mark.len);
    }

    /// Takes back every record.
    pub fn clear(&mut self) {
        self.rewind(Mark { len: HEADER_LEN + self.query.question.len(), counts: [0; 3] });
    }

    /// Tells the client to ask again over TCP. It would discard any records (RFC 2181 §9).
    pub fn truncate(&mut self) {
        self.clear();
        self.truncated = true;
    }

    /// Writes the header and the OPT record, and returns the reply's length. Nothing may be added
    /// afterwards. `payload` is the largest UDP query that the server takes.
    #[inline]
    pub fn finish(
        &mut self,
        rcode: Rcode,
        error: Option<ExtendedError>,
        payload: u16,
        nsid: &[u8],
    ) -> usize {
        self.limit = self.buffer.len();
        if self.put_opt(rcode, error, payload, nsid) == Ok(true) {
            self.counts[Section::Additional as usize] += 1;
        }
        let asked = self.query.header;
        // The opcode and RD are copied (RFC 1035 §4.1.1), and CD too (RFC 4035 §3.1.6).
        let flags = u8::from(self.authoritative) << 2 | u8::from(self.truncated) << 1;
        let [[a0, a1], [n0, n1], [x0, x1]] = self.counts.map(u16::to_be_bytes);
        self.buffer[..HEADER_LEN].copy_from_slice(&[
            asked[0],
            asked[1],
            0x80 | asked[2] & 0x79 | flags,
            u8::from(self.offers_recursion) << 7 | asked[3] & 0x10 | rcode as u8 & 0x0f,
            0,
            u8::from(!self.query.question.is_empty()),
            a0,
            a1,
            n0,
            n1,
            x0,
            x1,
        ]);
        self.len
    }

    #[inline]
    fn put_opt(
        &mut self,
        rcode: Rcode,
        error: Option<ExtendedError>,
        payload: u16,
        nsid: &[u8],
    ) -> Result<bool, Full> {
        let Some(edns) = &self.query.edns else { return Ok(false) };
        let ([t0, t1], [p0, p1]) = (RecordType::OPT.0.to_be_bytes(), payload.to_be_bytes());
        // RFC 3225 §3: DO is copied.
        let flags = u8::from(edns.dnssec_ok) << 7 | u8::from(self.is_compact) << 6;
        self.put(&[0, t0, t1, p0, p1, rcode as u8 >> 4, 0, flags, 0, 0, 0])?;
        let start = self.len;
        if let Some(subnet) = &edns.subnet {
            self.put_option(edns::SUBNET, &subnet.echo(self.scope)[..subnet.len()], &[])?;
        }
        if let (Some(theirs), Some(ours)) = (&edns.cookie, self.cookie) {
            self.put_option(edns::COOKIE, &theirs.client, &ours)?;
        }
        if edns.wants_nsid && !nsid.is_empty() {
            self.put_option(edns::NSID, nsid, &[])?;
        }
        // RFC 8914 §3: the explanation is the first thing to leave out for want of room.
        if let Some(error) = error.filter(|error| self.len + 6 + error.text.len() <= self.limit) {
            let code = (error.code as u16).to_be_bytes();
            self.put_option(edns::EXTENDED_ERROR, &code, error.text.as_bytes())?;
        }
        let length = (self.len - start) as u16;
        self.buffer[start - 2..start].copy_from_slice(&length.to_be_bytes());
        Ok(true)
    }

    #[inline]
    fn put_option(&mut self, code: u16, head: &[u8], tail: &[u8]) -> Result<(), Full> {
        let length = (head.len() + tail.len()) as u32;
        self.put(&(u32::from(code) << 16 | length).to_be_bytes())?;
        self.put(head)?;
        self.put(tail)
    }

    #[inline]
    fn put(&mut self, bytes: &[u8]) -> Result<(), Full> {
        let end = self.len + bytes.len();
        let room = self.buffer.get_mut(self.len..end).filter(|_| end <= self.limit);
        room.ok_or(Full)?.copy_from_slice(bytes);
        self.len = end;
        Ok(())
    }

    /// Writes record data that has `count` names after `skip` other bytes.
    fn put_names(&mut self, data: &[u8], skip: usize, count: usize) -> Result<(), Full> {
        let (head, mut rest) = data.split_at(skip.min(data.len()));
        self.put(head)?;
        for _ in 0..count {
            let Some((name, after)) = name::split(rest) else { break };
            self.put_name(name)?;
            rest = after;
        }
        self.put(rest)
    }

    fn put_name(&mut self, name: &[u8]) -> Result<(), Full> {
        if self.targets.is_empty() {
            self.remember(self.query.name, HEADER_LEN, 1);
        }
        let start = self.len;
        let mut suffixes = name::suffixes(name).filter(|suffix| suffix.len() > 1);
        let shared = suffixes.find_map(|suffix| Some((suffix.len(), self.find(suffix)?)));
        if let Some((length, offset)) = shared {
            self.put(&name[..name.len() - length])?;
            self.put(&(0xc000 | offset).to_be_bytes())?;
        } else {
            self.put(name)?;
        }
        self.remember(name, start, shared.map_or(1, |(length, _)| length));
        Ok(())
    }

    /// Notes the suffixes of a name written at `start`, but for its last `known` bytes.
    fn remember(&mut self, name: &[u8], start: usize, known: usize) {
        for suffix in name::suffixes(name).take_while(|suffix| suffix.len() > known) {
            let offset = start + name.len() - suffix.len();
            let target = Target { offset: offset as u16, len: suffix.len() as u8 };
            if offset >= POINTER_REACH || self.targets.try_push(target).is_err() {
                break;
            }
        }
    }

    fn find(&self, name: &[u8]) -> Option<u16> {
        let candidates = self.targets.iter().filter(|it| usize::from(it.len) == name.len());
        candidates.map(|it| it.offset).find(|&offset| self.holds(offset.into(), name))
    }

    /// Whether the name that we wrote at `offset` is `name`.
    fn holds(&self, mut offset: usize, mut name: &[u8]) -> bool {
        loop {
            match self.buffer.get(offset..) {
                Some(&[0, ..]) => return name == name::ROOT,
                Some(&[high @ 0xc0..=0xff, low, ..]) => {
                    offset = u16::from_be_bytes([high & 0x3f, low]).into();
                }
                Some(written @ &[length, ..]) => {
                    let length = 1 + usize::from(length);
                    match (written.get(..length), name.split_at_checked(length)) {
                        (Some(label), Some((ours, rest))) if label.eq_ignore_ascii_case(ours) => {
                            (offset, name) = (offset + length, rest);
                        }
                        _ => return false,
                    }
                }
                _ => return false,
            }
        }
    }
}

/// After how many bytes a type's data has how many names that we compress. RFC 3597 §4 allows that only
/// in the types of RFC 1035.
#[inline]
fn compressed_names(record_type: RecordType) -> (usize, usize) {
    match record_type {
        RecordType::NS | RecordType::CNAME | RecordType::PTR => (0, 1),
        RecordType::MX => (2, 1),
        RecordType::SOA => (0, 2),
        _ => (0, 0),
    }
}
