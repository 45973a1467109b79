//! A zone's keys of the moment, ready for the cores.

use std::collections::HashMap;

use windrose_dns::Name;

use crate::key::Pair;
use crate::{Key, Lineage};

/// By the zone's name.
pub type Keyrings = HashMap<Name, Keyring, foldhash::fast::RandomState>;

/// Each list holds the data of records.
pub struct Keyring {
    pub(crate) apex: Name,
    pub(crate) seals: Vec<Seal>,
    pub dnskey: Vec<Vec<u8>>,
    /// What the parent is asked to publish (RFC 7344); nothing for a subzone.
    pub cdnskey: Vec<Vec<u8>>,
    pub cds: Vec<Vec<u8>>,
    /// What a subzone's parent does publish; nothing for another zone.
    pub ds: Vec<Vec<u8>>,
}

pub(crate) struct Seal {
    pub(crate) pair: Pair,
    pub(crate) public: Vec<u8>,
    pub(crate) algorithm: u8,
    pub(crate) tag: u16,
    /// The sets that are about keys, and all others.
    pub(crate) signs_keys: bool,
    pub(crate) signs_data: bool,
}

impl Keyring {
    /// A subzone has its parent's keys. None if no key can sign.
    pub fn new(apex: &Name, lineage: &Lineage, is_subzone: bool, now: u64) -> Option<Self> {
        let seals = lineage.live(now).flat_map(|generation| {
            let is_split = !generation.keys.iter().all(Key::is_entry_point);
            generation.keys.iter().filter_map(move |key| {
                Some(Seal {
                    pair: key.pair()?,
                    public: key.public.clone(),
                    algorithm: key.algorithm as u8,
                    tag: key.tag(),
                    signs_keys: key.is_entry_point(),
                    signs_data: !(is_split && key.is_entry_point()),
                })
            })
        });
        let all = lineage.live(now).flat_map(|it| &it.keys);
        let wanted =
            lineage.wanted(now)?.keys.iter().filter(|it| it.is_entry_point() && !is_subzone);
        Some(Self {
            apex: apex.clone(),
            seals: seals.collect(),
            dnskey: all.clone().map(Key::dnskey).collect(),
            cdnskey: wanted.clone().map(Key::dnskey).collect(),
            cds: wanted.map(|it| it.ds(apex)).collect(),
            ds: all.filter(|it| it.is_entry_point() && is_subzone).map(|it| it.ds(apex)).collect(),
        })
        .filter(|it| !it.seals.is_empty())
    }
}
