//! One key of a zone.

use ring::digest::{SHA256, digest};
use ring::rand::{SecureRandom, SystemRandom};
use ring::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING as P256, EcdsaKeyPair, Ed25519KeyPair, KeyPair,
};
use serde::{Deserialize, Serialize};
use windrose_model::DnssecAlgorithm;

/// RFC 4034 §2.1.1.
pub(crate) const ZONE_KEY: u16 = 256;
const ENTRY_POINT: u16 = 1;
/// Where the private number stands in the PKCS #8 documents that ring makes.
const SCALAR: std::ops::Range<usize> = 36..68;

/// Both algorithms' signatures have this length.
pub(crate) type Signature = [u8; 64];

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Key {
    pub algorithm: DnssecAlgorithm,
    pub(crate) flags: u16,
    /// As in its DNSKEY record.
    #[serde(with = "serde_bytes")]
    pub(crate) public: Vec<u8>,
    #[serde(with = "serde_bytes")]
    pub(crate) private: Vec<u8>,
}

pub(crate) enum Pair {
    Ecdsa(EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
}

impl Key {
    /// Makes one that signs everything. None if the system has no randomness.
    pub fn generate(algorithm: DnssecAlgorithm) -> Option<Self> {
        let random = SystemRandom::new();
        let (public, private) = match algorithm {
            DnssecAlgorithm::EcdsaP256 => {
                let document = EcdsaKeyPair::generate_pkcs8(&P256, &random).ok()?;
                let pair = EcdsaKeyPair::from_pkcs8(&P256, document.as_ref(), &random).ok()?;
                (pair.public_key().as_ref()[1..].into(), document.as_ref().get(SCALAR)?.into())
            }
            DnssecAlgorithm::Ed25519 => {
                let mut seed = vec![0; 32];
                random.fill(&mut seed).ok()?;
                (
                    Ed25519KeyPair::from_seed_unchecked(&seed).ok()?.public_key().as_ref().into(),
                    seed,
                )
            }
        };
        Some(Self { algorithm, flags: ZONE_KEY | ENTRY_POINT, public, private })
            .filter(|it| it.pair().is_some())
    }

    /// Whether a DS is to name it.
    pub fn is_entry_point(&self) -> bool {
        self.flags & ENTRY_POINT != 0
    }

    /// Its record's data.
    pub fn dnskey(&self) -> Vec<u8> {
        [&self.flags.to_be_bytes()[..], &[3, self.algorithm as u8], &self.public].concat()
    }

    /// RFC 4034, appendix B.
    pub fn tag(&self) -> u16 {
        let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
        let sum: u32 = self.dnskey().chunks(2).map(word).sum();
        (sum + (sum >> 16)) as u16
    }

    /// The data of its DS record, with SHA-256 (RFC 4509).
    pub fn ds(&self, apex: &[u8]) -> Vec<u8> {
        let digest = digest(&SHA256, &[apex, &self.dnskey()].concat());
        [&self.tag().to_be_bytes(), &[self.algorithm as u8, 2], digest.as_ref()].concat()
    }

    /// None if its two halves do not belong together.
    pub(crate) fn pair(&self) -> Option<Pair> {
        match self.algorithm {
            DnssecAlgorithm::EcdsaP256 => {
                let (point, random) = ([&[4], &self.public[..]].concat(), SystemRandom::new());
                EcdsaKeyPair::from_private_key_and_public_key(&P256, &self.private, &point, &random)
                    .map(Pair::Ecdsa)
            }
            DnssecAlgorithm::Ed25519 => {
                Ed25519KeyPair::from_seed_and_public_key(&self.private, &self.public)
                    .map(Pair::Ed25519)
            }
        }
        .ok()
    }
}

impl Pair {
    pub(crate) fn sign(&self, message: &[u8]) -> Option<Signature> {
        let signature = match self {
            Self::Ecdsa(pair) => pair.sign(&SystemRandom::new(), message).ok()?,
            Self::Ed25519(pair) => pair.sign(message),
        };
        signature.as_ref().try_into().ok()
    }
}
