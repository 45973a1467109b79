//! Decodes a query.

use crate::edns::{Cookie, Edns};
use crate::name::{self, MAX_LABEL, NameBuf};
use crate::{HEADER_LEN, RecordType};

/// Why a query cannot be answered as asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Defect {
    Malformed,
    BadSubnet,
    UnknownOpcode,
    UnknownEdnsVersion,
    /// It has no question, and asks only for a cookie (RFC 7873 §5.4).
    OnlyCookie,
}

/// As much of a query as could be read.
#[derive(Debug)]
pub struct Query<'a> {
    pub(crate) header: &'a [u8; HEADER_LEN],
    /// The question as it was sent; empty if there was not exactly one that could be read.
    pub(crate) question: &'a [u8],
    /// The name asked for, in lower case.
    pub name: &'a [u8],
    pub record_type: RecordType,
    pub class: u16,
    pub edns: Option<Edns>,
    pub defect: Option<Defect>,
}

impl<'a> Query<'a> {
    /// Returns none for what must get no reply: a fragment of a header, or a response, to
    /// which a reply could start an endless exchange. `name` receives the name asked for.
    #[inline]
    pub fn decode(message: &'a [u8], name: &'a mut NameBuf) -> Option<Self> {
        let (header, body) = message.split_first_chunk::<HEADER_LEN>()?;
        if header[2] & 0x80 != 0 {
            return None;
        }
        let mut query = Self {
            header,
            question: &[],
            name: name::ROOT,
            record_type: RecordType(0),
            class: 0,
            edns: None,
            defect: None,
        };
        query.defect = query.read_body(body, name).err();
        if query.defect.is_some()
            && let Some(edns) = &mut query.edns
        {
            edns.subnet = None;
        }
        // Other opcodes give the sections other meanings, so their faults are not ours to judge.
        if header[2] & 0x78 != 0 && query.defect != Some(Defect::UnknownEdnsVersion) {
            query.defect = Some(Defect::UnknownOpcode);
        }
        Some(query)
    }

    pub fn wants_recursion(&self) -> bool {
        self.header[2] & 1 == 1
    }

    /// RFC 1996.
    pub fn is_notify(&self) -> bool {
        self.header[2] >> 3 == 4
    }

    #[inline]
    pub fn wants_signatures(&self) -> bool {
        self.edns.as_ref().is_some_and(|it| it.dnssec_ok)
    }

    #[inline]
    pub fn cookie(&self) -> Option<&Cookie> {
        self.edns.as_ref()?.cookie.as_ref()
    }

    pub fn disables_checking(&self) -> bool {
        self.header[3] & 0x10 != 0
    }

    #[inline]
    fn count(&self, section: usize) -> usize {
        usize::from(u16::from_be_bytes([
            self.header[4 + 2 * section],
            self.header[5 + 2 * section],
        ]))
    }

    #[inline]
    fn read_body(&mut self, mut body: &'a [u8], name: &'a mut NameBuf) -> Result<(), Defect> {
        // RFC 9619: one question. Without one, the rest is still read, for the OPT record.
        match self.count(0) {
            0 => {}
            1 => body = self.read_question(body, name).ok_or(Defect::Malformed)?,
            _ => return Err(Defect::Malformed),
        }
        let before_additional = self.count(1) + self.count(2);
        for index in 0..before_additional + self.count(3) {
            let record = Record::read(&mut body).ok_or(Defect::Malformed)?;
            if record.record_type == RecordType::OPT {
                self.read_opt(&record, index >= before_additional)?;
            }
        }
        match (body.is_empty(), self.question.is_empty()) {
            (true, false) => Ok(()),
            (true, true) if self.cookie().is_some() => Err(Defect::OnlyCookie),
            _ => Err(Defect::Malformed),
        }
    }

    /// A pointer here could only lead into the header, so the name must be uncompressed.
    #[inline]
    fn read_question(&mut self, body: &'a [u8], lowered: &'a mut NameBuf) -> Option<&'a [u8]> {
        let (name, rest) = name::split(body)?;
        let (&[a, b, c, d], rest) = rest.split_first_chunk()?;
        lowered.clear();
        lowered.try_extend_from_slice(name).ok()?;
        // Length bytes are under 64, so they are no letters.
        lowered.make_ascii_lowercase();
        self.name = lowered;
        self.question = body.get(..name.len() + 4)?;
        self.record_type = RecordType(u16::from_be_bytes([a, b]));
        self.class = u16::from_be_bytes([c, d]);
        Some(rest)
    }

    #[inline]
    fn read_opt(&mut self, record: &Record, in_additional: bool) -> Result<(), Defect> {
        let repeated = self.edns.is_some();
        // RFC 6891 §7: an error in the OPT record is answered with an OPT record.
        let edns = self.edns.insert(Edns::new(record.class, record.ttl));
        // §6.1.1 and §6.1.2: at most one, in the additional section, owned by the root.
        if repeated || !in_additional || !record.owned_by_root {
            return Err(Defect::Malformed);
        }
        // §6.1.3. The options of another version may have another form.
        if record.ttl[1] != 0 {
            return Err(Defect::UnknownEdnsVersion);
        }
        edns.read_options(record.data)
    }
}

struct Record<'a> {
    owned_by_root: bool,
    record_type: RecordType,
    class: u16,
    ttl: [u8; 4],
    data: &'a [u8],
}

impl<'a> Record<'a> {
    #[inline]
    fn read(body: &mut &'a [u8]) -> Option<Self> {
        let mut rest = *body;
        let owned_by_root = *rest.first()? == 0;
        // No owner but the root matters, so a pointer is stepped over and never followed.
        let rest = loop {
            match usize::from(*rest.first()?) {
                0 => break rest.get(1..)?,
                length @ 1..=MAX_LABEL => rest = rest.get(1 + length..)?,
                0xc0.. => break rest.get(2..)?,
                _ => return None,
            }
        };
        let (&[t0, t1, c0, c1, ttl @ .., l0, l1], rest) = rest.split_first_chunk::<10>()?;
        let (data, rest) = rest.split_at_checked(u16::from_be_bytes([l0, l1]).into())?;
        *body = rest;
        let record_type = RecordType(u16::from_be_bytes([t0, t1]));
        Some(Self { owned_by_root, record_type, class: u16::from_be_bytes([c0, c1]), ttl, data })
    }
}
