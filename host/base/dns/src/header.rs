//! The fixed message header (RFC 1035 §4.1.1).

/// The length of the header.
pub const HEADER_LEN: usize = 12;

// Masks for the second 16-bit word.
pub(crate) const QR: u16 = 0x8000;
pub(crate) const OPCODE: u16 = 0x7800;
pub(crate) const AA: u16 = 0x0400;
pub(crate) const TC: u16 = 0x0200;
pub(crate) const RD: u16 = 0x0100;
pub(crate) const RA: u16 = 0x0080;
pub(crate) const CD: u16 = 0x0010;
pub(crate) const RCODE: u16 = 0x000f;

pub(crate) const OPCODE_QUERY: u8 = 0;
pub(crate) const OPCODE_NOTIFY: u8 = 4;

/// A section of a message that holds resource records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Section {
    Answer,
    Authority,
    Additional,
}

/// A header in wire format.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Header(pub(crate) [u8; HEADER_LEN]);

impl Header {
    #[inline]
    pub(crate) fn id(&self) -> u16 {
        self.word(0)
    }

    #[inline]
    pub(crate) fn flags(&self) -> u16 {
        self.word(1)
    }

    #[inline]
    pub(crate) fn has(&self, flag: u16) -> bool {
        self.flags() & flag != 0
    }

    #[inline]
    pub(crate) fn opcode(&self) -> u8 {
        ((self.flags() & OPCODE) >> OPCODE.trailing_zeros()) as u8
    }

    #[inline]
    pub(crate) fn question_count(&self) -> usize {
        self.word(2).into()
    }

    #[inline]
    pub(crate) fn record_count(&self, section: Section) -> usize {
        self.word(3 + section as usize).into()
    }

    #[inline]
    fn word(&self, index: usize) -> u16 {
        u16::from_be_bytes([self.0[2 * index], self.0[2 * index + 1]])
    }
}
