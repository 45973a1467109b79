//! A zone that is ready to be served.

use windrose_dns::{RecordType, name};

use crate::Timers;
use crate::tree::{APEX, Tree};

pub(crate) const NONE: u32 = u32::MAX;

/// What is known about a name. Everything that a lookup would otherwise find by walking down
/// from the apex is worked out at load time.
#[derive(Clone, Copy)]
pub(crate) struct Entry {
    /// Its record sets run from here to the next name's.
    pub(crate) first_set: u32,
    /// The highest name at or above this one that is a delegation or has a DNAME.
    pub(crate) barrier: u32,
    /// Its child `*`.
    pub(crate) wildcard: u32,
    pub(crate) service: u32,
}

#[derive(Clone, Copy)]
pub(crate) struct Set {
    pub(crate) record_type: RecordType,
    pub(crate) ttl: u32,
    /// Its records run from here to the next set's, each after two bytes of length.
    pub(crate) start: u32,
}

pub struct Zone {
    pub(crate) tree: Tree,
    pub(crate) entries: Vec<Entry>,
    pub(crate) sets: Vec<Set>,
    pub(crate) data: Vec<u8>,
    pub(crate) records: usize,
    pub(crate) is_void: bool,
}

/// Where a lookup ends (RFC 1034 §4.3.2, RFC 4592 §3.3.1, RFC 6672 §3.2).
pub enum Found<'a> {
    /// The name's own node, or the wildcard that stands for it. It may have no records.
    Node(Node<'a>),
    /// The name is at or under this delegation.
    Delegation(Node<'a>),
    /// The name is under this DNAME.
    Dname(Node<'a>),
    Missing,
}

#[derive(Clone, Copy)]
pub struct Node<'a> {
    zone: &'a Zone,
    index: u32,
}

/// One name's records of one type.
#[derive(Clone, Copy)]
pub struct RecordSet<'a> {
    pub record_type: RecordType,
    pub ttl: u32,
    data: &'a [u8],
}

impl Zone {
    #[inline]
    pub fn apex(&self) -> Node<'_> {
        self.node(APEX)
    }

    /// How many records it serves.
    pub fn records(&self) -> usize {
        self.records
    }

    /// Whether it is a secondary that has not been transferred yet, or has expired.
    #[inline]
    pub fn is_void(&self) -> bool {
        self.is_void
    }

    pub fn timers(&self) -> Option<Timers> {
        Timers::of(self.apex().set(RecordType::SOA)?.first())
    }

    /// All its names, those hidden under a delegation included.
    pub fn nodes(&self) -> impl Iterator<Item = Node<'_>> {
        (0..self.entries.len() as u32).map(|index| self.node(index))
    }

    /// Finds exactly `name`, even under a delegation, as glue needs.
    pub fn get(&self, name: &[u8]) -> Option<Node<'_>> {
        self.tree.find(name).map(|index| self.node(index))
    }

    #[inline]
    pub fn find(&self, name: &[u8]) -> Found<'_> {
        let mut suffixes = name::suffixes(name);
        let Some((closest, length)) = suffixes.find_map(|it| Some((self.tree.find(it)?, it.len())))
        else {
            return Found::Missing;
        };
        let (entry, exact) = (&self.entries[closest as usize], length == name.len());
        if entry.barrier != NONE {
            let barrier = self.node(entry.barrier);
            if barrier.is_delegation() {
                return Found::Delegation(barrier);
            }
            if !exact || entry.barrier != closest {
                return Found::Dname(barrier);
            }
        }
        match entry.wildcard {
            _ if exact => Found::Node(self.node(closest)),
            NONE => Found::Missing,
            wildcard => Found::Node(self.node(wildcard)),
        }
    }

    /// The delegation at or above a node, or the DNAME above it.
    pub(crate) fn hidden_by(&self, index: u32) -> Option<Node<'_>> {
        let barrier = Some(self.entries[index as usize].barrier).filter(|&it| it != NONE)?;
        Some(self.node(barrier)).filter(|node| barrier != index || node.is_delegation())
    }

    #[inline]
    pub(crate) fn node(&self, index: u32) -> Node<'_> {
        Node { zone: self, index }
    }
}

impl<'a> Node<'a> {
    #[inline]
    pub fn name(self) -> &'a [u8] {
        self.zone.tree.name(self.index)
    }

    /// The service that is laid over this name.
    #[inline]
    pub fn service(self) -> Option<u32> {
        Some(self.zone.entries[self.index as usize].service).filter(|&service| service != NONE)
    }

    /// In the order of their types.
    #[inline]
    pub fn sets(self) -> impl Iterator<Item = RecordSet<'a>> + Clone {
        let Zone { entries, sets, data, .. } = self.zone;
        let next = entries.get(self.index as usize + 1);
        let first = entries[self.index as usize].first_set as usize;
        (first..next.map_or(sets.len(), |next| next.first_set as usize)).map(move |index| {
            let Set { record_type, ttl, start } = sets[index];
            let end = sets.get(index + 1).map_or(data.len(), |next| next.start as usize);
            RecordSet { record_type, ttl, data: &data[start as usize..end] }
        })
    }

    #[inline]
    pub fn set(self, record_type: RecordType) -> Option<RecordSet<'a>> {
        self.sets().find(|set| set.record_type == record_type)
    }

    pub fn is_delegation(self) -> bool {
        self.index != APEX && self.set(RecordType::NS).is_some()
    }
}

impl<'a> RecordSet<'a> {
    /// The data of each record.
    #[inline]
    pub fn records(self) -> impl Iterator<Item = &'a [u8]> {
        let mut data = self.data;
        std::iter::from_fn(move || {
            let (&length, rest) = data.split_first_chunk()?;
            let (record, rest) = rest.split_at_checked(u16::from_ne_bytes(length).into())?;
            data = rest;
            Some(record)
        })
    }

    /// The data of the first record, which is all there is of an SOA, a CNAME or a DNAME.
    #[inline]
    pub fn first(self) -> &'a [u8] {
        self.records().next().unwrap_or_default()
    }
}

/// The host that a record names and whose addresses its reader will want next.
pub fn target(record_type: RecordType, data: &[u8]) -> Option<&[u8]> {
    let offset = match record_type {
        RecordType::NS => 0,
        RecordType::MX | RecordType::KX | RecordType::SVCB | RecordType::HTTPS => 2,
        RecordType::SRV => 6,
        _ => return None,
    };
    Some(name::split(data.get(offset..)?)?.0)
}
