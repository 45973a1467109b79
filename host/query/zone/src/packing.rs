//! Packs a draft into a zone, and holds it to the rules that concern more than one record.

use std::collections::HashSet;

use windrose_dns::{RecordType, name};
use windrose_source::{Problems, SourceLocation};

use crate::draft::{Draft, Overlay, Record};
use crate::tree::{APEX, Tree};
use crate::zone::{Entry, NONE, Set};
use crate::{Found, Zone, limits};

/// A record's fixed fields, with its owner as a pointer.
const RECORD_OVERHEAD: usize = 12;

struct Packer<'a> {
    draft: &'a Draft,
    zone: Zone,
    problems: &'a mut Problems,
}

/// The draft's records are sorted by node and type.
pub(crate) fn pack(
    draft: &Draft,
    tree: Tree,
    overlays: &[Overlay],
    problems: &mut Problems,
) -> Zone {
    let mut laid: Vec<_> =
        overlays.iter().filter_map(|it| Some((tree.find(it.name)?, it))).collect();
    laid.sort_by_key(|&(node, _)| node);
    let entries = Vec::with_capacity(tree.len());
    let zone = Zone {
        tree,
        entries,
        sets: Vec::new(),
        data: Vec::new(),
        records: 0,
        is_void: !draft.whole,
    };
    let mut packer = Packer { draft, zone, problems };

    let mut groups = draft.records.chunk_by(|a, b| a.node == b.node).peekable();
    let mut laid = laid.into_iter().peekable();
    for node in 0..packer.zone.tree.len() as u32 {
        let records = groups.next_if(|group| group[0].node == node).unwrap_or_default();
        packer.pack_node(node, records, laid.next_if(|&(at, _)| at == node).map(|(_, it)| it));
    }
    overlays.iter().for_each(|overlay| packer.check_reachable(overlay));
    if draft.whole {
        packer.check_apex();
    }
    let mut zone = packer.zone;
    zone.tree.shrink_to_fit();
    zone.sets.shrink_to_fit();
    zone.data.shrink_to_fit();
    zone
}

impl Packer<'_> {
    fn pack_node(&mut self, node: u32, records: &[Record], overlay: Option<&Overlay>) {
        let first_set = self.zone.sets.len() as u32;
        let service = overlay.map_or(NONE, |overlay| overlay.service);
        self.zone.entries.push(Entry { first_set, barrier: NONE, wildcard: NONE, service });
        for set in records.chunk_by(|a, b| a.record_type == b.record_type) {
            if !overlay.is_some_and(|overlay| self.is_replaced(&set[0], overlay)) {
                self.pack_set(set);
            }
        }
        self.check_node(node, records);

        let packed = self.zone.node(node);
        let is_barrier = packed.is_delegation() || packed.set(RecordType::DNAME).is_some();
        let mut barrier = if is_barrier { node } else { NONE };
        if let Some(parent) = self.zone.tree.parent(node) {
            let is_wildcard = name::is_wildcard(self.zone.tree.name(node));
            let parent = &mut self.zone.entries[parent as usize];
            if parent.barrier != NONE {
                barrier = parent.barrier;
            }
            if is_wildcard {
                parent.wildcard = node;
            }
        }
        self.zone.entries[node as usize].barrier = barrier;
    }

    /// Whether a service takes the place of the set that begins with `record`.
    fn is_replaced(&mut self, record: &Record, overlay: &Overlay) -> bool {
        let (name, kind) = (name::to_text(overlay.name), record.record_type);
        let place = self.draft.place(record.source);
        let replaced = match kind {
            RecordType::A => overlay.aliases || overlay.addresses[0],
            RecordType::AAAA => overlay.aliases || overlay.addresses[1],
            _ => kind == RecordType::CNAME,
        };
        if replaced {
            let message = format!("the service {name} is answered in place of this {kind} record");
            self.problems.warn(place, message, "remove the record");
        } else if overlay.aliases {
            let message = format!(
                "the service {name} answers with a CNAME, which cannot stand beside the {kind} \
                 record at {}:{}",
                place.file.display(),
                place.line
            );
            self.problems.error(
                overlay.place,
                message,
                "set flatten = true, to answer with the hosts' addresses",
            );
        } else if matches!(kind, RecordType::A | RecordType::AAAA) {
            let message =
                format!("this {kind} record is answered beside the service {name}, unchecked");
            self.problems.warn(place, message, "make it an endpoint of the service");
        }
        replaced
    }

    fn pack_set(&mut self, records: &[Record]) {
        let Record { node, record_type, ttl, .. } = records[0];
        self.zone.sets.push(Set { record_type, ttl, start: self.zone.data.len() as u32 });
        let single = matches!(record_type, RecordType::CNAME | RecordType::DNAME | RecordType::SOA);
        let (mut seen, mut size) = (HashSet::new(), 0);
        for record in records {
            let (data, place) = (self.draft.data(record), self.draft.place(record.source));
            // RFC 2181 §5: a repeated record counts once.
            if records.len() > 1 && !seen.insert(data) {
                continue;
            }
            let owner = || name::to_text(self.zone.tree.name(node));
            if single && size > 0 {
                let message = format!("{} has more than one {record_type} record", owner());
                return self.problems.error(place, message, "keep one of them");
            }
            size += RECORD_OVERHEAD + data.len();
            if size > limits::SET_BYTES {
                let message =
                    format!("the {record_type} records of {} do not fit in a message", owner());
                return self.problems.error(place, message, "spread them over several names");
            }
            // §5.2: a set has one TTL. Signatures follow the sets that they cover.
            if record.ttl != ttl && record_type != RecordType::RRSIG {
                let message = format!(
                    "the {record_type} records of {} all get the first one's TTL, {ttl}",
                    owner()
                );
                self.problems.warn(place, message, "give them the same TTL");
            }
            self.zone.data.extend((data.len() as u16).to_ne_bytes());
            self.zone.data.extend_from_slice(data);
            self.zone.records += 1;
        }
    }

    fn check_node(&mut self, node: u32, records: &[Record]) {
        let packed = self.zone.node(node);
        let owner = || name::to_text(packed.name());
        let has_alias = packed.set(RecordType::CNAME).is_some();
        for set in records.chunk_by(|a, b| a.record_type == b.record_type) {
            let (kind, place) = (set[0].record_type, self.draft.place(set[0].source));
            let (message, fix) = match kind {
                // RFC 2181 §10.1 and RFC 4035 §2.5.
                RecordType::CNAME | RecordType::RRSIG | RecordType::NSEC | RecordType::KEY => {
                    continue;
                }
                _ if has_alias && node == APEX => {
                    let alias = records.iter().find(|it| it.record_type == RecordType::CNAME);
                    let place = alias.map_or(place, |alias| self.draft.place(alias.source));
                    let message = "the zone's own name cannot have a CNAME";
                    return self.problems.error(
                        place,
                        message,
                        "use A and AAAA records, or a service",
                    );
                }
                _ if has_alias => (
                    format!("{} has both a CNAME and {kind} records", owner()),
                    "keep one or the other",
                ),
                RecordType::SOA if node != APEX => (
                    format!("an SOA record belongs to the zone's own name, not to {}", owner()),
                    "write its name as @",
                ),
                // RFC 4592 §4.2 leaves the meaning open, and servers disagree on it.
                RecordType::NS if node != APEX && name::is_wildcard(packed.name()) => (
                    format!("the wildcard {} cannot be delegated", owner()),
                    "delegate each name by itself",
                ),
                _ => continue,
            };
            self.problems.error(place, message, fix);
        }
    }

    fn check_reachable(&mut self, overlay: &Overlay) {
        let (what, barrier) = match self.zone.find(overlay.name) {
            Found::Delegation(node) => ("the delegation", node),
            Found::Dname(node) => ("the DNAME", node),
            Found::Node(_) | Found::Missing => return,
        };
        let (service, barrier) = (name::to_text(overlay.name), name::to_text(barrier.name()));
        let message = format!("the service {service} is hidden by {what} at {barrier}");
        self.problems.error(overlay.place, message, format!("remove {what}, or move the service"));
    }

    fn check_apex(&mut self) {
        let apex = self.zone.apex();
        let examples = [(RecordType::SOA, "ns1 hostmaster 1 6h 1h 1w 5m"), (RecordType::NS, "ns1")];
        for (kind, example) in examples.into_iter().filter(|&(kind, _)| apex.set(kind).is_none()) {
            let message = format!("the zone {} has no {kind} record", name::to_text(apex.name()));
            let place = SourceLocation { file: self.draft.main_file(), line: 0 };
            self.problems.error(place, message, format!("add one, as in `@ {kind} {example}`"));
        }
    }
}
