//! The COOKIE option (RFC 7873 §4).

/// A server cookie in the format of RFC 9018 §4.
pub type ServerCookie = [u8; 16];

/// The COOKIE option of a query.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cookie {
    pub client: [u8; 8],
    /// A server cookie of any other length cannot be ours, and is decoded as all zeroes.
    pub server: Option<ServerCookie>,
}

impl Cookie {
    /// The length of the option's value in a reply.
    pub(crate) const REPLY_LEN: usize = 24;

    /// Decodes the option's value, or returns `None` if its length is malformed (§5.2.2).
    #[inline]
    pub(crate) fn decode(value: &[u8]) -> Option<Self> {
        let (&client, server) = value.split_first_chunk()?;
        match server.len() {
            0 => Some(Self { client, server: None }),
            8..=32 => Some(Self { client, server: Some(server.try_into().unwrap_or_default()) }),
            _ => None,
        }
    }
}
