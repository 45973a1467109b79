//! A zone's lookup tables.

use windrose_dns::{RecordType, name};

use crate::SoaTimers;
use crate::names::{APEX, NameTable};

/// Marks an index in a [`NodeEntry`] as absent.
pub(crate) const NONE: u32 = u32::MAX;

/// The stored form of a node. Everything that a lookup would otherwise find by walking down from
/// the apex is computed at load time.
#[derive(Clone, Copy)]
pub(crate) struct NodeEntry {
    /// The index of the node's first RRset. Its RRsets end where the next node's start.
    pub(crate) first_rrset: u32,
    /// The highest node at or above this one that is a delegation or has a DNAME.
    pub(crate) cut: u32,
    /// The node's `*` child.
    pub(crate) wildcard: u32,
    pub(crate) service: u32,
}

/// The stored form of an RRset.
#[derive(Clone, Copy)]
pub(crate) struct RRsetEntry {
    pub(crate) record_type: RecordType,
    pub(crate) ttl: u32,
    /// The offset of the RRset in the zone's `rdata`. It ends where the next RRset starts.
    pub(crate) start: u32,
}

/// An immutable zone that is ready to be served.
pub struct Zone {
    pub(crate) names: NameTable,
    pub(crate) nodes: Vec<NodeEntry>,
    pub(crate) rrsets: Vec<RRsetEntry>,
    /// The RDATA of every record, each preceded by a two-byte length in native byte order.
    pub(crate) rdata: Vec<u8>,
    pub(crate) record_count: usize,
    pub(crate) is_unavailable: bool,
    pub(crate) publishes_cds: bool,
}

/// The result of looking up a name (RFC 1034 §4.3.2, RFC 4592 §3.3.1, RFC 6672 §3.2).
pub enum LookupResult<'a> {
    /// The name's own node, or the wildcard that matches it. It may be an empty non-terminal.
    Node(Node<'a>),
    /// The name is at or below this delegation.
    Delegation(Node<'a>),
    /// The name is below this DNAME.
    Dname(Node<'a>),
    /// The name does not exist.
    NxDomain,
}

/// A name in a zone, with its RRsets.
#[derive(Clone, Copy)]
pub struct Node<'a> {
    zone: &'a Zone,
    index: u32,
}

/// An RRset: the records of one type at one name.
#[derive(Clone, Copy)]
pub struct RRset<'a> {
    pub record_type: RecordType,
    pub ttl: u32,
    rdata: &'a [u8],
}

impl Zone {
    #[inline]
    pub fn apex(&self) -> Node<'_> {
        self.node(APEX)
    }

    /// Returns the number of records in the zone.
    pub fn record_count(&self) -> usize {
        self.record_count
    }

    /// Returns whether this is a secondary zone that has not been transferred yet, or has expired.
    #[inline]
    pub fn is_unavailable(&self) -> bool {
        self.is_unavailable
    }

    /// Returns whether the zone's keys, if it has any, may be published as CDS and CDNSKEY records.
    #[inline]
    pub fn publishes_cds(&self) -> bool {
        self.publishes_cds
    }

    /// Returns the serial and timers of the zone's SOA record.
    pub fn timers(&self) -> Option<SoaTimers> {
        SoaTimers::from_rdata(self.apex().rrset(RecordType::SOA)?.first())
    }

    /// Returns every node, including those that are occluded by a delegation.
    pub fn nodes(&self) -> impl Iterator<Item = Node<'_>> {
        (0..self.nodes.len() as u32).map(|index| self.node(index))
    }

    /// Returns the node for exactly `name`, even below a delegation, where glue is found.
    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<Node<'_>> {
        self.names.find(name).map(|index| self.node(index))
    }

    /// Looks up a query name, taking account of delegations, DNAMEs and wildcards.
    #[inline]
    pub fn find(&self, name: &[u8]) -> LookupResult<'_> {
        let closest_encloser =
            name::suffixes(name).find_map(|suffix| Some((self.names.find(suffix)?, suffix.len())));
        let Some((closest, length)) = closest_encloser else { return LookupResult::NxDomain };
        let entry = &self.nodes[closest as usize];
        let is_exact = length == name.len();

        if entry.cut != NONE {
            let cut = self.node(entry.cut);
            if cut.is_delegation() {
                return LookupResult::Delegation(cut);
            }
            if !is_exact || entry.cut != closest {
                return LookupResult::Dname(cut);
            }
        }

        if is_exact {
            LookupResult::Node(self.node(closest))
        } else if entry.wildcard == NONE {
            LookupResult::NxDomain
        } else {
            LookupResult::Node(self.node(entry.wildcard))
        }
    }

    /// Returns the delegation at or above a node, or the DNAME above it.
    pub(crate) fn occluded_by(&self, index: u32) -> Option<Node<'_>> {
        let cut = self.nodes[index as usize].cut;
        if cut == NONE {
            return None;
        }

        let node = self.node(cut);
        (cut != index || node.is_delegation()).then_some(node)
    }

    #[inline]
    pub(crate) fn node(&self, index: u32) -> Node<'_> {
        Node { zone: self, index }
    }
}

impl<'a> Node<'a> {
    /// Returns the owner name in wire format.
    #[inline]
    pub fn name(self) -> &'a [u8] {
        self.zone.names.name(self.index)
    }

    /// Returns the index of the service at this name, if there is one.
    #[inline]
    pub fn service(self) -> Option<u32> {
        let service = self.zone.nodes[self.index as usize].service;
        (service != NONE).then_some(service)
    }

    /// Returns the node's RRsets, ordered by type.
    #[inline]
    pub fn rrsets(self) -> impl Iterator<Item = RRset<'a>> + Clone {
        let Zone { nodes, rrsets, rdata, .. } = self.zone;
        let first = nodes[self.index as usize].first_rrset as usize;
        let next_node = nodes.get(self.index as usize + 1);
        let end = next_node.map_or(rrsets.len(), |next| next.first_rrset as usize);

        (first..end).map(move |index| {
            let RRsetEntry { record_type, ttl, start } = rrsets[index];
            let end = rrsets.get(index + 1).map_or(rdata.len(), |next| next.start as usize);
            RRset { record_type, ttl, rdata: &rdata[start as usize..end] }
        })
    }

    /// Returns the node's RRset of one type.
    #[inline]
    pub fn rrset(self, record_type: RecordType) -> Option<RRset<'a>> {
        self.rrsets().find(|rrset| rrset.record_type == record_type)
    }

    /// Returns whether the node is below the apex and has NS records.
    #[inline]
    pub fn is_delegation(self) -> bool {
        self.index != APEX && self.rrset(RecordType::NS).is_some()
    }
}

impl<'a> RRset<'a> {
    /// Returns the RDATA of each record.
    #[inline]
    pub fn records(self) -> impl Iterator<Item = &'a [u8]> {
        let mut remaining = self.rdata;
        std::iter::from_fn(move || {
            let (&length, rest) = remaining.split_first_chunk()?;
            let (rdata, rest) = rest.split_at_checked(u16::from_ne_bytes(length).into())?;
            remaining = rest;
            Some(rdata)
        })
    }

    /// Returns the RDATA of the first record. An SOA, CNAME or DNAME RRset has no other.
    #[inline]
    pub fn first(self) -> &'a [u8] {
        self.records().next().unwrap_or_default()
    }
}

/// Returns the host name in a record's RDATA whose addresses belong in the additional section.
#[inline]
pub fn additional_target(record_type: RecordType, rdata: &[u8]) -> Option<&[u8]> {
    let offset = match record_type {
        RecordType::NS => 0,
        RecordType::MX | RecordType::KX | RecordType::SVCB | RecordType::HTTPS => 2,
        RecordType::SRV => 6,
        _ => return None,
    };
    let (host, _) = name::split(rdata.get(offset..)?)?;
    Some(host)
}
