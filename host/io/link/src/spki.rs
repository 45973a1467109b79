//! Ed25519 public keys as a DER SubjectPublicKeyInfo (RFC 8410 §4).

use windrose_model::PublicKey;

const PREFIX: [u8; 12] = [0x30, 0x2a, 0x30, 0x05, 0x06, 0x03, 0x2b, 0x65, 0x70, 0x03, 0x21, 0x00];

pub(crate) fn encode(key: PublicKey) -> Vec<u8> {
    [&PREFIX[..], &key.0].concat()
}

pub(crate) fn decode(der: &[u8]) -> Option<PublicKey> {
    der.strip_prefix(&PREFIX)?.try_into().ok().map(PublicKey)
}
