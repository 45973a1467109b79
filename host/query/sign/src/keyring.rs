//! A zone's current keys, prepared for the workers.

use std::collections::HashMap;

use windrose_dns::Name;

use crate::key::KeyPair;
use crate::{Key, KeyGeneration, KeyHistory};

/// The keyring of each signed zone, by zone name.
pub type Keyrings = HashMap<Name, Keyring, foldhash::fast::RandomState>;

/// A zone's signing keys, and the RDATA of the records that publish them.
pub struct Keyring {
    pub(crate) apex: Name,
    pub(crate) signing_keys: Vec<SigningKey>,
    pub dnskey: Vec<Vec<u8>>,
    /// The keys that the parent is asked to publish (RFC 7344). It is empty for a subzone.
    pub cdnskey: Vec<Vec<u8>>,
    /// The same keys as `cdnskey`, as digests.
    pub cds: Vec<Vec<u8>>,
    /// The DS records that a subzone's parent serves. It is empty for any other zone.
    pub ds: Vec<Vec<u8>>,
    /// The DNSKEY RDATA of every key that the zone has or had, which no other signer's key is among.
    pub own_keys: Vec<Vec<u8>>,
}

pub(crate) struct SigningKey {
    pub(crate) key_pair: KeyPair,
    pub(crate) public: Vec<u8>,
    pub(crate) algorithm: u8,
    pub(crate) tag: u16,
    /// Whether the key signs the DNSKEY, CDS and CDNSKEY RRsets.
    pub(crate) is_ksk: bool,
    /// Whether the key signs all other RRsets.
    pub(crate) is_zsk: bool,
}

impl Keyring {
    /// Prepares the keys that are active at `now`, or returns `None` if there are none. For a
    /// subzone, `history` is its parent's.
    pub fn new(apex: &Name, history: &KeyHistory, is_subzone: bool, now: u64) -> Option<Self> {
        let signing_keys: Vec<_> = history.active(now).flat_map(signing_keys).collect();
        if signing_keys.is_empty() {
            return None;
        }

        let active = || history.active(now).flat_map(|generation| &generation.keys);
        let mut keyring = Self {
            apex: apex.clone(),
            signing_keys,
            dnskey: active().map(Key::dnskey).collect(),
            cdnskey: Vec::new(),
            cds: Vec::new(),
            ds: Vec::new(),
            own_keys: history.all_keys().map(Key::dnskey).collect(),
        };

        if is_subzone {
            keyring.ds = active().filter(|key| key.is_ksk()).map(|key| key.ds(apex)).collect();
        } else {
            for key in history.ds_generation(now)?.keys.iter().filter(|key| key.is_ksk()) {
                keyring.cdnskey.push(key.dnskey());
                keyring.cds.push(key.ds(apex));
            }
        }
        Some(keyring)
    }
}

/// Assigns a generation's keys their roles. In a generation without a ZSK, the KSKs sign everything.
fn signing_keys(generation: &KeyGeneration) -> impl Iterator<Item = SigningKey> {
    let has_zsk = generation.keys.iter().any(|key| !key.is_ksk());
    generation.keys.iter().filter_map(move |key| {
        Some(SigningKey {
            key_pair: key.key_pair()?,
            public: key.public.clone(),
            algorithm: key.algorithm as u8,
            tag: key.tag(),
            is_ksk: key.is_ksk(),
            is_zsk: !key.is_ksk() || !has_zsk,
        })
    })
}
