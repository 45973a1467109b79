//! The cookie option (RFC 7873 §4).

/// A server cookie in the form of RFC 9018 §4.
pub type ServerCookie = [u8; 16];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cookie {
    pub client: [u8; 8],
    /// One of another length cannot be ours, and is read as all zeroes.
    pub server: Option<ServerCookie>,
}

impl Cookie {
    /// Of the option in a reply.
    pub(crate) const LEN: usize = 24;

    /// None for a length that §5.2.2 calls malformed.
    #[inline]
    pub(crate) fn read(value: &[u8]) -> Option<Self> {
        let (&client, server) = value.split_first_chunk()?;
        match server.len() {
            0 => Some(Self { client, server: None }),
            8..=32 => Some(Self { client, server: Some(server.try_into().unwrap_or_default()) }),
            _ => None,
        }
    }
}
