//! Decodes a whole message from another server. Unlike a query's decoding this allocates, and it leaves
//! record data as it is but for compression, so that signatures still hold.

use crate::name::{MAX_LABEL, NameBuf};
use crate::{HEADER_LEN, Name, RecordType, Section};

/// More than the longest name can need.
const POINTERS: usize = 128;

#[derive(Debug)]
pub struct Message {
    header: [u8; HEADER_LEN],
    /// The name, the type and the class.
    pub question: Option<(Name, RecordType, u16)>,
    pub records: Vec<Record>,
    /// Where the last of them begins.
    pub last_record_at: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Record {
    pub section: Section,
    pub owner: Name,
    pub record_type: RecordType,
    pub class: u16,
    pub ttl: u32,
    pub data: Vec<u8>,
}

impl Message {
    /// A truncated one may end anywhere after its question, and has no records.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader { bytes, at: 0 };
        let header: [u8; HEADER_LEN] = reader.take(HEADER_LEN)?.try_into().ok()?;
        let count =
            |index: usize| u16::from_be_bytes([header[4 + 2 * index], header[5 + 2 * index]]);
        let question = match count(0) {
            0 => None,
            1 => Some((reader.owner()?, RecordType(reader.word()?), reader.word()?)),
            _ => return None,
        };
        let mut message = Self { header, question, records: Vec::new(), last_record_at: 0 };
        if !(message.is_response() && message.is_truncated()) {
            for section in [Section::Answer, Section::Authority, Section::Additional] {
                for _ in 0..count(1 + section as usize) {
                    message.last_record_at = reader.at;
                    message.records.push(reader.record(section)?);
                }
            }
        }
        Some(message)
    }

    pub fn id(&self) -> u16 {
        u16::from_be_bytes([self.header[0], self.header[1]])
    }

    pub fn is_response(&self) -> bool {
        self.header[2] & 0x80 != 0
    }

    pub fn opcode(&self) -> u8 {
        self.header[2] >> 3 & 0x0f
    }

    pub fn is_authoritative(&self) -> bool {
        self.header[2] & 4 != 0
    }

    pub fn is_truncated(&self) -> bool {
        self.header[2] & 2 != 0
    }

    pub fn offers_recursion(&self) -> bool {
        self.header[3] & 0x80 != 0
    }

    /// With the bits that EDNS adds.
    pub fn rcode(&self) -> u16 {
        self.opt().map_or(0, |it| (it.ttl >> 24) as u16) << 4 | u16::from(self.header[3] & 0x0f)
    }

    pub fn section(&self, section: Section) -> impl Iterator<Item = &Record> + Clone {
        self.records.iter().filter(move |it| it.section == section)
    }

    pub fn opt(&self) -> Option<&Record> {
        self.section(Section::Additional).find(|it| it.record_type == RecordType::OPT)
    }

    /// Each EDNS option's code and value.
    pub fn options(&self) -> impl Iterator<Item = (u16, &[u8])> {
        let mut reader = Reader { bytes: self.opt().map_or(&[], |it| &it.data), at: 0 };
        std::iter::from_fn(move || {
            let (code, length) = (reader.word()?, reader.word()?);
            Some((code, reader.take(length.into())?))
        })
    }

    pub fn option(&self, code: u16) -> Option<&[u8]> {
        self.options().find(|it| it.0 == code).map(|it| it.1)
    }
}

impl Record {
    /// The name that its data begins with, in lower case.
    pub fn target(&self) -> Option<Name> {
        Some(Name::from_wire(&crate::name::split(&self.data)?.0.to_ascii_lowercase()))
    }
}

struct Reader<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl<'a> Reader<'a> {
    fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.at += length;
        self.bytes.get(self.at - length..self.at)
    }

    fn word(&mut self) -> Option<u16> {
        Some(u16::from_be_bytes(self.take(2)?.try_into().ok()?))
    }

    fn owner(&mut self) -> Option<Name> {
        let mut name = self.name()?;
        name.make_ascii_lowercase();
        Some(Name::from_wire(&name))
    }

    fn name(&mut self) -> Option<NameBuf> {
        let (mut name, mut end, mut pointers) = (NameBuf::new(), None, 0);
        loop {
            match usize::from(*self.bytes.get(self.at)?) {
                length @ 0..=MAX_LABEL => {
                    name.try_extend_from_slice(self.take(1 + length)?).ok()?;
                    if length == 0 {
                        self.at = end.unwrap_or(self.at);
                        return Some(name);
                    }
                }
                0xc0.. if pointers < POINTERS => {
                    let target = self.word()? & 0x3fff;
                    (end, pointers, self.at) = (end.or(Some(self.at)), pointers + 1, target.into());
                }
                _ => return None,
            }
        }
    }

    fn record(&mut self, section: Section) -> Option<Record> {
        let (owner, record_type, class) = (self.owner()?, RecordType(self.word()?), self.word()?);
        let ttl = u32::from_be_bytes(self.take(4)?.try_into().ok()?);
        let length = usize::from(self.word()?);
        let (end, mut data) = (self.at + length, Vec::with_capacity(length));
        let (mut skipped, names) = names_in(record_type);
        if record_type == RecordType::NAPTR {
            for _ in 0..3 {
                skipped += 1 + usize::from(*self.bytes.get(self.at + skipped)?);
            }
        }
        data.extend(self.take(skipped)?);
        for _ in 0..names {
            data.extend(self.name()?);
        }
        let rest = self.take(end.checked_sub(self.at)?)?;
        let fits = match (record_type, class) {
            (RecordType::A, crate::CLASS_IN) => rest.len() == 4,
            (RecordType::AAAA, crate::CLASS_IN) => rest.len() == 16,
            (RecordType::SOA, _) => rest.len() == 20,
            _ => names == 0 || rest.is_empty(),
        };
        data.extend(rest);
        fits.then_some(Record { section, owner, record_type, class, ttl, data })
    }
}

/// After how many bytes a type's data has how many names, for the types in which a sender may have
/// compressed them (RFC 3597 §4). NAPTR has three strings before its name.
fn names_in(record_type: RecordType) -> (usize, usize) {
    use RecordType as T;
    match record_type {
        T::NS | T(3 | 4) | T::CNAME | T::MB | T::MG | T::MR | T::PTR | T::DNAME => (0, 1),
        T::SOA | T::MINFO | T::RP => (0, 2),
        T::MX | T::AFSDB | T::RT | T::KX => (2, 1),
        T::PX => (2, 2),
        T::NAPTR => (4, 1),
        T::SRV => (6, 1),
        _ => (0, 0),
    }
}

/// The start of a message with one question of class IN and no records. `flags` is the header's second word.
pub fn encode_question(id: u16, flags: u16, name: &[u8], record_type: RecordType) -> Vec<u8> {
    let words = |words: &[u16]| Vec::from_iter(words.iter().flat_map(|it| it.to_be_bytes()));
    [&words(&[id, flags, 1, 0, 0, 0]), name, &words(&[record_type.0, crate::CLASS_IN])].concat()
}

/// Appends a record to the additional section.
pub fn append_additional(
    message: &mut Vec<u8>,
    owner: &[u8],
    (record_type, class, ttl): (RecordType, u16, u32),
    data: &[u8],
) {
    let count = u16::from_be_bytes([message[10], message[11]]).wrapping_add(1);
    message[10..12].copy_from_slice(&count.to_be_bytes());
    let head = [record_type.0, class, (ttl >> 16) as u16, ttl as u16, data.len() as u16]
        .map(u16::to_be_bytes);
    message.extend([owner, head.as_flattened(), data].concat());
}
