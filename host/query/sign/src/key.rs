//! A DNSSEC key.

use ring::digest::{SHA256, digest};
use ring::rand::{SecureRandom, SystemRandom};
use ring::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING as P256, EcdsaKeyPair, Ed25519KeyPair, KeyPair as _,
};
use serde::{Deserialize, Serialize};
use windrose_model::DnssecAlgorithm;

/// The Zone Key flag of a DNSKEY record (RFC 4034 §2.1.1).
pub(crate) const ZONE_KEY: u16 = 256;
/// The Secure Entry Point (SEP) flag, which marks a KSK.
const SECURE_ENTRY_POINT: u16 = 1;
/// The only valid value of a DNSKEY record's protocol field.
const PROTOCOL: u8 = 3;
/// The DS digest type for SHA-256 (RFC 4509).
const DIGEST_SHA256: u8 = 2;
/// The prefix of an uncompressed curve point, which a DNSKEY record omits.
const UNCOMPRESSED_POINT: u8 = 4;
/// The position of the private key in the PKCS #8 documents that ring generates.
const PKCS8_PRIVATE_KEY: std::ops::Range<usize> = 36..68;

/// A signature, which has the same length for both algorithms.
pub(crate) type Signature = [u8; 64];

/// A zone's key, including its private half, in the form in which it is stored.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Key {
    pub algorithm: DnssecAlgorithm,
    pub(crate) flags: u16,
    /// The public key as it appears in the DNSKEY record.
    #[serde(with = "serde_bytes")]
    pub(crate) public: Vec<u8>,
    #[serde(with = "serde_bytes")]
    pub(crate) private: Vec<u8>,
}

/// A key that has been parsed for signing.
pub(crate) enum KeyPair {
    Ecdsa(EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
}

impl Key {
    /// Generates a combined signing key (CSK). Returns `None` if the system's random number
    /// generator fails.
    pub fn generate(algorithm: DnssecAlgorithm) -> Option<Self> {
        let random = SystemRandom::new();
        let (public, private) = match algorithm {
            DnssecAlgorithm::EcdsaP256 => {
                let document = EcdsaKeyPair::generate_pkcs8(&P256, &random).ok()?;
                let pair = EcdsaKeyPair::from_pkcs8(&P256, document.as_ref(), &random).ok()?;
                (
                    pair.public_key().as_ref()[1..].into(),
                    document.as_ref().get(PKCS8_PRIVATE_KEY)?.into(),
                )
            }
            DnssecAlgorithm::Ed25519 => {
                let mut seed = vec![0; 32];
                random.fill(&mut seed).ok()?;
                let pair = Ed25519KeyPair::from_seed_unchecked(&seed).ok()?;
                (pair.public_key().as_ref().into(), seed)
            }
        };

        let key = Self { algorithm, flags: ZONE_KEY | SECURE_ENTRY_POINT, public, private };
        key.key_pair().is_some().then_some(key)
    }

    /// Returns whether the key has the SEP flag, so that a DS record should refer to it.
    pub fn is_ksk(&self) -> bool {
        self.flags & SECURE_ENTRY_POINT != 0
    }

    /// Returns the RDATA of the key's DNSKEY record.
    pub fn dnskey(&self) -> Vec<u8> {
        [&self.flags.to_be_bytes()[..], &[PROTOCOL, self.algorithm as u8], &self.public].concat()
    }

    /// Returns the key tag (RFC 4034, appendix B).
    pub fn tag(&self) -> u16 {
        key_tag(&self.dnskey())
    }

    /// Returns the RDATA of the key's DS record, with a SHA-256 digest.
    pub fn ds(&self, apex: &[u8]) -> Vec<u8> {
        ds_of(apex, &self.dnskey())
    }

    /// Parses the key. Returns `None` if its public and private halves do not match.
    pub(crate) fn key_pair(&self) -> Option<KeyPair> {
        match self.algorithm {
            DnssecAlgorithm::EcdsaP256 => {
                let point = [&[UNCOMPRESSED_POINT], &self.public[..]].concat();
                let random = SystemRandom::new();
                let pair = EcdsaKeyPair::from_private_key_and_public_key(
                    &P256,
                    &self.private,
                    &point,
                    &random,
                );
                pair.ok().map(KeyPair::Ecdsa)
            }
            DnssecAlgorithm::Ed25519 => {
                let pair = Ed25519KeyPair::from_seed_and_public_key(&self.private, &self.public);
                pair.ok().map(KeyPair::Ed25519)
            }
        }
    }
}

impl KeyPair {
    pub(crate) fn sign(&self, message: &[u8]) -> Option<Signature> {
        let signature = match self {
            Self::Ecdsa(pair) => pair.sign(&SystemRandom::new(), message).ok()?,
            Self::Ed25519(pair) => pair.sign(message),
        };
        signature.as_ref().try_into().ok()
    }
}

/// Returns the key tag of a DNSKEY record's RDATA (RFC 4034, appendix B).
fn key_tag(dnskey: &[u8]) -> u16 {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    let sum: u32 = dnskey.chunks(2).map(word).sum();
    (sum + (sum >> 16)) as u16
}

/// Returns the key tag and the algorithm of a DNSKEY record's RDATA, with which a DS record for it
/// starts.
fn ds_prefix(dnskey: &[u8]) -> [u8; 3] {
    let [high, low] = key_tag(dnskey).to_be_bytes();
    [high, low, dnskey.get(3).copied().unwrap_or(0)]
}

/// Returns the RDATA of the DS record for a DNSKEY record's RDATA, with a SHA-256 digest.
pub fn ds_of(apex: &[u8], dnskey: &[u8]) -> Vec<u8> {
    let digest = digest(&SHA256, &[apex, dnskey].concat());
    [&ds_prefix(dnskey)[..], &[DIGEST_SHA256], digest.as_ref()].concat()
}

/// Returns whether a DS record has the key tag and the algorithm of a DNSKEY record.
pub fn ds_refers_to(ds: &[u8], dnskey: &[u8]) -> bool {
    ds.starts_with(&ds_prefix(dnskey))
}
