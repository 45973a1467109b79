//! Decodes a whole message from another server.
//!
//! Unlike query decoding, this allocates. RDATA is decompressed but otherwise left unchanged, so
//! that signatures over it remain valid.

use crate::header::{self, Header};
use crate::name::{self, MAX_LABEL, NameBuf};
use crate::{CLASS_IN, HEADER_LEN, Name, RecordType, Section};

/// The most compression pointers followed in one name. No valid name needs this many.
const MAX_POINTERS: usize = 128;

/// A fully decoded DNS message.
#[derive(Debug)]
pub struct Message {
    header: Header,
    /// The QNAME, QTYPE and QCLASS.
    pub question: Option<(Name, RecordType, u16)>,
    /// The records of all three sections, in wire order.
    pub records: Vec<Record>,
    /// The offset at which the last record starts.
    pub last_record_offset: usize,
}

/// A resource record with a lower-case owner name and decompressed RDATA.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Record {
    pub section: Section,
    pub owner: Name,
    pub record_type: RecordType,
    pub class: u16,
    pub ttl: u32,
    pub rdata: Vec<u8>,
}

impl Message {
    /// Decodes a message, or returns `None` if it is malformed.
    ///
    /// A truncated response may end anywhere after its question, so its records are not read.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader { bytes, offset: 0 };
        let header = Header(reader.take(HEADER_LEN)?.try_into().ok()?);
        let question = match header.question_count() {
            0 => None,
            1 => Some((reader.lowercase_name()?, RecordType(reader.u16()?), reader.u16()?)),
            _ => return None,
        };

        let mut message = Self { header, question, records: Vec::new(), last_record_offset: 0 };
        if message.is_response() && message.is_truncated() {
            return Some(message);
        }

        for section in [Section::Answer, Section::Authority, Section::Additional] {
            for _ in 0..header.record_count(section) {
                message.last_record_offset = reader.offset;
                message.records.push(reader.record(section)?);
            }
        }
        Some(message)
    }

    /// Returns the message ID.
    pub fn id(&self) -> u16 {
        self.header.id()
    }

    /// Returns the QR flag.
    pub fn is_response(&self) -> bool {
        self.header.has(header::QR)
    }

    /// Returns the OPCODE field.
    pub fn opcode(&self) -> u8 {
        self.header.opcode()
    }

    /// Returns the AA flag.
    pub fn is_authoritative(&self) -> bool {
        self.header.has(header::AA)
    }

    /// Returns the TC flag.
    pub fn is_truncated(&self) -> bool {
        self.header.has(header::TC)
    }

    /// Returns the RA flag.
    pub fn recursion_available(&self) -> bool {
        self.header.has(header::RA)
    }

    /// Returns the extended RCODE, including the upper bits from the OPT record.
    pub fn rcode(&self) -> u16 {
        let upper_bits = self.opt().map_or(0, |opt| (opt.ttl >> 24) as u16);
        upper_bits << 4 | self.header.flags() & header::RCODE
    }

    /// Returns the records of one section.
    pub fn section(&self, section: Section) -> impl Iterator<Item = &Record> + Clone {
        self.records.iter().filter(move |record| record.section == section)
    }

    /// Returns the OPT record.
    pub fn opt(&self) -> Option<&Record> {
        self.section(Section::Additional).find(|record| record.record_type == RecordType::OPT)
    }

    /// Returns the code and value of each EDNS option.
    pub fn options(&self) -> impl Iterator<Item = (u16, &[u8])> {
        let mut reader = Reader { bytes: self.opt().map_or(&[], |opt| &opt.rdata), offset: 0 };
        std::iter::from_fn(move || {
            let code = reader.u16()?;
            let length = reader.u16()?;
            Some((code, reader.take(length.into())?))
        })
    }

    /// Returns the value of the first EDNS option with this code.
    pub fn option(&self, code: u16) -> Option<&[u8]> {
        self.options().find_map(|(found, value)| (found == code).then_some(value))
    }
}

impl Record {
    /// Returns the name at the start of the RDATA, in lower case.
    pub fn target(&self) -> Option<Name> {
        let (target, _) = name::split(&self.rdata)?;
        Some(Name::from_wire(&target.to_ascii_lowercase()))
    }
}

struct Reader<'a> {
    bytes: &'a [u8],
    offset: usize,
}

impl<'a> Reader<'a> {
    fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        let start = self.offset;
        self.offset += length;
        self.bytes.get(start..self.offset)
    }

    fn u16(&mut self) -> Option<u16> {
        Some(u16::from_be_bytes(self.take(2)?.try_into().ok()?))
    }

    fn u32(&mut self) -> Option<u32> {
        Some(u32::from_be_bytes(self.take(4)?.try_into().ok()?))
    }

    fn lowercase_name(&mut self) -> Option<Name> {
        let mut name = self.name()?;
        name.make_ascii_lowercase();
        Some(Name::from_wire(&name))
    }

    /// Reads a name, following compression pointers.
    fn name(&mut self) -> Option<NameBuf> {
        let mut name = NameBuf::new();
        let mut after_first_pointer = None;
        let mut pointers = 0;

        loop {
            match usize::from(*self.bytes.get(self.offset)?) {
                length @ 0..=MAX_LABEL => {
                    name.try_extend_from_slice(self.take(1 + length)?).ok()?;
                    if length == 0 {
                        self.offset = after_first_pointer.unwrap_or(self.offset);
                        return Some(name);
                    }
                }
                0xc0.. if pointers < MAX_POINTERS => {
                    let target = self.u16()? & 0x3fff;
                    after_first_pointer.get_or_insert(self.offset);
                    pointers += 1;
                    self.offset = target.into();
                }
                _ => return None,
            }
        }
    }

    fn record(&mut self, section: Section) -> Option<Record> {
        let owner = self.lowercase_name()?;
        let record_type = RecordType(self.u16()?);
        let class = self.u16()?;
        let ttl = self.u32()?;
        let rdata = self.rdata(record_type, class)?;
        Some(Record { section, owner, record_type, class, ttl, rdata })
    }

    /// Reads RDLENGTH and RDATA, and decompresses the names in it.
    fn rdata(&mut self, record_type: RecordType, class: u16) -> Option<Vec<u8>> {
        let length = usize::from(self.u16()?);
        let end = self.offset + length;

        let (mut prefix_len, name_count) = name_layout(record_type);
        if record_type == RecordType::NAPTR {
            // Three character strings come before the name.
            for _ in 0..3 {
                prefix_len += 1 + usize::from(*self.bytes.get(self.offset + prefix_len)?);
            }
        }

        let mut rdata = Vec::with_capacity(length);
        rdata.extend(self.take(prefix_len)?);
        for _ in 0..name_count {
            rdata.extend(self.name()?);
        }
        let rest = self.take(end.checked_sub(self.offset)?)?;
        rdata.extend(rest);

        let has_valid_length = match (record_type, class) {
            (RecordType::A, CLASS_IN) => rest.len() == 4,
            (RecordType::AAAA, CLASS_IN) => rest.len() == 16,
            (RecordType::SOA, _) => rest.len() == 20,
            _ => name_count == 0 || rest.is_empty(),
        };
        has_valid_length.then_some(rdata)
    }
}

/// Returns the number of fixed RDATA bytes before the first name, and the number of names, for
/// the types whose names a sender may have compressed (RFC 3597 §4).
fn name_layout(record_type: RecordType) -> (usize, usize) {
    use RecordType as T;
    match record_type {
        T::NS | T::MD | T::MF | T::CNAME | T::MB | T::MG | T::MR | T::PTR | T::DNAME => (0, 1),
        T::SOA | T::MINFO | T::RP => (0, 2),
        T::MX | T::AFSDB | T::RT | T::KX => (2, 1),
        T::PX => (2, 2),
        T::NAPTR => (4, 1),
        T::SRV => (6, 1),
        _ => (0, 0),
    }
}

/// Encodes a message with one question of class IN and no records. `flags` is the second 16-bit
/// word of the header.
pub fn encode_question(id: u16, flags: u16, name: &[u8], record_type: RecordType) -> Vec<u8> {
    let header = [id, flags, 1, 0, 0, 0].map(u16::to_be_bytes);
    let type_and_class = [record_type.0, CLASS_IN].map(u16::to_be_bytes);
    [header.as_flattened(), name, type_and_class.as_flattened()].concat()
}

/// Appends a record to the additional section of an encoded message.
pub fn append_additional(
    message: &mut Vec<u8>,
    owner: &[u8],
    (record_type, class, ttl): (RecordType, u16, u32),
    rdata: &[u8],
) {
    let count = u16::from_be_bytes([message[10], message[11]]).wrapping_add(1);
    message[10..12].copy_from_slice(&count.to_be_bytes());

    message.extend(owner);
    message.extend(record_type.0.to_be_bytes());
    message.extend(class.to_be_bytes());
    message.extend(ttl.to_be_bytes());
    message.extend((rdata.len() as u16).to_be_bytes());
    message.extend(rdata);
}

#[cfg(test)]
mod tests {
    use super::*;

    const QNAME: &[u8] = b"\x07Example\0";
    const POINTER_TO_QNAME: &[u8] = b"\xc0\x0c";

    fn response(flags: u16, record_type: RecordType, rdata: &[u8]) -> Vec<u8> {
        let mut bytes = encode_question(7, header::QR | flags, QNAME, record_type);
        append_additional(&mut bytes, POINTER_TO_QNAME, (record_type, CLASS_IN, 70_000), rdata);
        bytes
    }

    #[test]
    fn rdata_is_decompressed_and_keeps_its_case() {
        let bytes = response(0, RecordType::MX, b"\0\x0a\x02MX\xc0\x0c");
        let message = Message::decode(&bytes).unwrap();

        let record = &message.records[0];
        assert_eq!(&*record.owner, b"\x07example\0");
        assert_eq!(record.ttl, 70_000);
        assert_eq!(record.rdata, b"\0\x0a\x02MX\x07Example\0");
        assert_eq!(message.last_record_offset, HEADER_LEN + QNAME.len() + 4);
    }

    #[test]
    fn pointer_loop_is_rejected() {
        assert!(Message::decode(&encode_question(7, 0, POINTER_TO_QNAME, RecordType::A)).is_none());
    }

    #[test]
    fn malformed_records_are_ignored_only_in_a_truncated_response() {
        assert!(Message::decode(&response(0, RecordType::A, &[1, 2, 3])).is_none());

        let truncated = Message::decode(&response(header::TC, RecordType::A, &[1, 2, 3])).unwrap();
        assert!(truncated.records.is_empty());
    }
}
