//! Decodes a query without allocating.

use crate::edns::{Cookie, Edns};
use crate::header::{self, Header};
use crate::name::{self, MAX_LABEL, NameBuf};
use crate::{QueryError, RecordType, Section};

/// A decoded query. If `error` is set, it holds the parts that could be read.
#[derive(Debug)]
pub struct Query<'a> {
    pub(crate) header: Header,
    /// The question section as received. It is empty unless there was exactly one valid question.
    pub(crate) question: &'a [u8],
    /// The QNAME, in lower case.
    pub name: &'a [u8],
    pub record_type: RecordType,
    pub class: u16,
    pub edns: Option<Edns>,
    /// Why the query cannot be answered normally.
    pub error: Option<QueryError>,
}

impl<'a> Query<'a> {
    /// Decodes `message`, and stores the lower-case QNAME in `name_buffer`.
    ///
    /// Returns `None` if the message must get no reply: it is shorter than a header, or it is a
    /// response, and replying could start a loop.
    #[inline]
    pub fn decode(message: &'a [u8], name_buffer: &'a mut NameBuf) -> Option<Self> {
        let (&header, body) = message.split_first_chunk()?;
        let header = Header(header);
        if header.has(header::QR) {
            return None;
        }

        let mut query = Self {
            header,
            question: &[],
            name: name::ROOT,
            record_type: RecordType(0),
            class: 0,
            edns: None,
            error: None,
        };
        query.error = query.read_body(body, name_buffer).err();
        if query.error.is_some()
            && let Some(edns) = &mut query.edns
        {
            edns.ecs = None;
        }

        // Other opcodes use the sections differently, so errors found in them do not apply.
        if header.opcode() != header::OPCODE_QUERY
            && query.error != Some(QueryError::UnknownEdnsVersion)
        {
            query.error = Some(QueryError::UnknownOpcode);
        }
        Some(query)
    }

    /// Returns the RD flag.
    #[inline]
    pub fn recursion_desired(&self) -> bool {
        self.header.has(header::RD)
    }

    /// Returns the CD flag.
    #[inline]
    pub fn checking_disabled(&self) -> bool {
        self.header.has(header::CD)
    }

    /// Returns the DO flag.
    #[inline]
    pub fn dnssec_ok(&self) -> bool {
        self.edns.as_ref().is_some_and(|edns| edns.dnssec_ok)
    }

    /// Returns whether the opcode is NOTIFY (RFC 1996).
    #[inline]
    pub fn is_notify(&self) -> bool {
        self.header.opcode() == header::OPCODE_NOTIFY
    }

    /// Returns the COOKIE option.
    #[inline]
    pub fn cookie(&self) -> Option<&Cookie> {
        self.edns.as_ref()?.cookie.as_ref()
    }

    #[inline]
    fn read_body(
        &mut self,
        mut body: &'a [u8],
        name_buffer: &'a mut NameBuf,
    ) -> Result<(), QueryError> {
        // RFC 9619 allows one question. If there is none, keep reading to find the OPT record.
        match self.header.question_count() {
            0 => {}
            1 => body = self.read_question(body, name_buffer).ok_or(QueryError::Malformed)?,
            _ => return Err(QueryError::Malformed),
        }

        let first_additional = self.header.record_count(Section::Answer)
            + self.header.record_count(Section::Authority);
        for index in 0..first_additional + self.header.record_count(Section::Additional) {
            let record = RawRecord::read(&mut body).ok_or(QueryError::Malformed)?;
            if record.record_type == RecordType::OPT {
                self.read_opt(&record, index >= first_additional)?;
            }
        }

        if !body.is_empty() {
            Err(QueryError::Malformed)
        } else if !self.question.is_empty() {
            Ok(())
        } else if self.cookie().is_some() {
            Err(QueryError::CookieOnly)
        } else {
            Err(QueryError::Malformed)
        }
    }

    /// Reads the question and returns the bytes after it. The QNAME must be uncompressed, because
    /// a pointer could only point into the header.
    #[inline]
    fn read_question(&mut self, body: &'a [u8], name_buffer: &'a mut NameBuf) -> Option<&'a [u8]> {
        let (qname, rest) = name::split(body)?;
        let (&[type_high, type_low, class_high, class_low], rest) = rest.split_first_chunk()?;

        name_buffer.clear();
        name_buffer.try_extend_from_slice(qname).ok()?;
        // Label lengths are below 64, so they are never mistaken for letters.
        name_buffer.make_ascii_lowercase();

        self.name = name_buffer;
        self.question = body.get(..qname.len() + 4)?;
        self.record_type = RecordType(u16::from_be_bytes([type_high, type_low]));
        self.class = u16::from_be_bytes([class_high, class_low]);
        Some(rest)
    }

    #[inline]
    fn read_opt(&mut self, record: &RawRecord, in_additional: bool) -> Result<(), QueryError> {
        let is_duplicate = self.edns.is_some();
        // RFC 6891 §7: the reply to a bad OPT record has an OPT record too.
        let edns = self.edns.insert(Edns::new(record.class, record.ttl));

        // §6.1.1 and §6.1.2: there is at most one, in the additional section, owned by the root.
        if is_duplicate || !in_additional || !record.owner_is_root {
            return Err(QueryError::Malformed);
        }

        // §6.1.3. Another version may encode its options differently.
        let [_, version, ..] = record.ttl;
        if version != 0 {
            return Err(QueryError::UnknownEdnsVersion);
        }
        edns.read_options(record.rdata)
    }
}

/// A record in a query, with its owner name skipped and its RDATA undecoded.
struct RawRecord<'a> {
    owner_is_root: bool,
    record_type: RecordType,
    class: u16,
    ttl: [u8; 4],
    rdata: &'a [u8],
}

impl<'a> RawRecord<'a> {
    /// Reads one record and advances `body` past it.
    #[inline]
    fn read(body: &mut &'a [u8]) -> Option<Self> {
        let mut rest = *body;
        let owner_is_root = *rest.first()? == 0;

        // Only the root matters as an owner, so compression pointers are skipped, not followed.
        let rest = loop {
            match usize::from(*rest.first()?) {
                0 => break rest.get(1..)?,
                length @ 1..=MAX_LABEL => rest = rest.get(1 + length..)?,
                0xc0.. => break rest.get(2..)?,
                _ => return None,
            }
        };

        let (&fixed, rest) = rest.split_first_chunk::<10>()?;
        let [type_high, type_low, class_high, class_low, ttl @ .., len_high, len_low] = fixed;
        let (rdata, rest) =
            rest.split_at_checked(u16::from_be_bytes([len_high, len_low]).into())?;
        *body = rest;

        Some(Self {
            owner_is_root,
            record_type: RecordType(u16::from_be_bytes([type_high, type_low])),
            class: u16::from_be_bytes([class_high, class_low]),
            ttl,
            rdata,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{append_additional, encode_question};

    fn query_with_flags(flags: u16) -> Vec<u8> {
        encode_question(1, flags, b"\x03WwW\0", RecordType::A)
    }

    fn error_of(message: &[u8]) -> Option<QueryError> {
        Query::decode(message, &mut NameBuf::new()).unwrap().error
    }

    #[test]
    fn flags_and_lowercase_qname_are_decoded() {
        let message = query_with_flags(header::RD);
        let mut name_buffer = NameBuf::new();
        let query = Query::decode(&message, &mut name_buffer).unwrap();

        assert_eq!(query.name, b"\x03www\0");
        assert!(query.recursion_desired());
        assert!(!query.checking_disabled());
        assert_eq!(query.error, None);
    }

    #[test]
    fn responses_and_short_messages_are_not_queries() {
        assert!(Query::decode(&query_with_flags(header::QR), &mut NameBuf::new()).is_none());
        assert!(Query::decode(&[0; 11], &mut NameBuf::new()).is_none());
    }

    #[test]
    fn trailing_bytes_and_duplicate_opt_are_malformed() {
        let mut trailing = query_with_flags(0);
        trailing.push(0);
        assert_eq!(error_of(&trailing), Some(QueryError::Malformed));

        let mut message = query_with_flags(0);
        append_additional(&mut message, name::ROOT, (RecordType::OPT, 1232, 0), &[]);
        assert_eq!(error_of(&message), None);
        append_additional(&mut message, name::ROOT, (RecordType::OPT, 1232, 0), &[]);
        assert_eq!(error_of(&message), Some(QueryError::Malformed));
    }

    #[test]
    fn unknown_edns_version_takes_precedence_over_unknown_opcode() {
        let mut message = query_with_flags(header::OPCODE);
        assert_eq!(error_of(&message), Some(QueryError::UnknownOpcode));

        append_additional(&mut message, name::ROOT, (RecordType::OPT, 1232, 1 << 16), &[]);
        assert_eq!(error_of(&message), Some(QueryError::UnknownEdnsVersion));
    }
}
