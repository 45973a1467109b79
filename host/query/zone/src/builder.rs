//! Builds a [`Zone`] from a [`Draft`], and enforces the rules that span more than one record.

use std::collections::HashSet;

use windrose_dns::{RecordType, name};
use windrose_source::{Problems, SourceLocation};

use crate::draft::{Draft, Record, ServiceOverlay};
use crate::names::{APEX, NameTable};
use crate::zone::{NONE, NodeEntry, RRsetEntry};
use crate::{LookupResult, Zone, limits};

/// The size of a record without its RDATA, when its owner name is a compression pointer.
const RECORD_OVERHEAD: usize = 12;

struct Builder<'a> {
    draft: &'a Draft,
    zone: Zone,
    problems: &'a mut Problems,
}

/// Builds the zone. The draft's records must be sorted by node and type.
pub(crate) fn build(
    draft: &Draft,
    names: NameTable,
    overlays: &[ServiceOverlay],
    problems: &mut Problems,
) -> Zone {
    let mut overlays_by_node: Vec<_> =
        overlays.iter().filter_map(|overlay| Some((names.find(overlay.name)?, overlay))).collect();
    overlays_by_node.sort_by_key(|&(node, _)| node);

    let node_count = names.len();
    let zone = Zone {
        names,
        nodes: Vec::with_capacity(node_count),
        rrsets: Vec::new(),
        rdata: Vec::new(),
        record_count: 0,
        is_unavailable: !draft.is_complete,
        publishes_cds: draft.publishes_cds,
    };
    let mut builder = Builder { draft, zone, problems };

    let mut records_by_node = draft.records.chunk_by(|a, b| a.node == b.node).peekable();
    let mut overlays_by_node = overlays_by_node.into_iter().peekable();
    for node in 0..node_count as u32 {
        let records = records_by_node.next_if(|records| records[0].node == node);
        let overlay = overlays_by_node.next_if(|&(owner, _)| owner == node);
        builder.add_node(node, records.unwrap_or_default(), overlay.map(|(_, overlay)| overlay));
    }

    for overlay in overlays {
        builder.check_reachable(overlay);
    }
    if draft.is_complete {
        builder.check_apex();
    }

    let mut zone = builder.zone;
    zone.names.shrink_to_fit();
    zone.rrsets.shrink_to_fit();
    zone.rdata.shrink_to_fit();
    zone
}

/// Splits one node's sorted records into RRsets.
fn rrsets(records: &[Record]) -> impl Iterator<Item = &[Record]> {
    records.chunk_by(|a, b| a.record_type == b.record_type)
}

impl Builder<'_> {
    fn add_node(&mut self, node: u32, records: &[Record], overlay: Option<&ServiceOverlay>) {
        self.zone.nodes.push(NodeEntry {
            first_rrset: self.zone.rrsets.len() as u32,
            cut: NONE,
            wildcard: NONE,
            service: overlay.map_or(NONE, |overlay| overlay.service),
        });
        for rrset in rrsets(records) {
            if !overlay.is_some_and(|overlay| self.is_overridden(&rrset[0], overlay)) {
                self.add_rrset(rrset);
            }
        }
        self.check_node(node, records);

        let added = self.zone.node(node);
        let is_cut = added.is_delegation() || added.rrset(RecordType::DNAME).is_some();
        let mut cut = if is_cut { node } else { NONE };
        if let Some(parent) = self.zone.names.parent(node) {
            let is_wildcard = name::is_wildcard(self.zone.names.name(node));
            let parent = &mut self.zone.nodes[parent as usize];
            if parent.cut != NONE {
                cut = parent.cut;
            }
            if is_wildcard {
                parent.wildcard = node;
            }
        }
        self.zone.nodes[node as usize].cut = cut;
    }

    /// Returns whether a service overrides the RRset that starts with `record`, and reports any
    /// conflict between the two.
    fn is_overridden(&mut self, record: &Record, overlay: &ServiceOverlay) -> bool {
        let service = name::to_text(overlay.name);
        let record_type = record.record_type;
        let location = self.draft.location(record.source);
        let [has_ipv4, has_ipv6] = overlay.families;
        let is_overridden = match record_type {
            RecordType::A => overlay.may_be_cname || has_ipv4,
            RecordType::AAAA => overlay.may_be_cname || has_ipv6,
            RecordType::CNAME => true,
            _ => false,
        };

        if is_overridden {
            let message = format!("the service {service} overrides this {record_type} record");
            self.problems.warn(location, message, "remove the record");
        } else if overlay.may_be_cname {
            let message = format!(
                "the service {service} answers with a CNAME, which cannot coexist with the \
                 {record_type} record at {}:{}",
                location.file.display(),
                location.line
            );
            let fix = "set flatten = true, to answer with the hosts' addresses";
            self.problems.error(overlay.location, message, fix);
        } else if matches!(record_type, RecordType::A | RecordType::AAAA) {
            let message = format!(
                "this {record_type} record is served without health checks alongside the service {service}"
            );
            self.problems.warn(location, message, "make it an endpoint of the service");
        }
        is_overridden
    }

    fn add_rrset(&mut self, records: &[Record]) {
        let Record { node, record_type, ttl, .. } = records[0];
        self.zone.rrsets.push(RRsetEntry { record_type, ttl, start: self.zone.rdata.len() as u32 });

        let is_singleton =
            matches!(record_type, RecordType::CNAME | RecordType::DNAME | RecordType::SOA);
        let mut seen = HashSet::new();
        let mut size = 0;
        for record in records {
            let rdata = self.draft.rdata(record);
            // RFC 2181 §5: duplicate records are suppressed.
            if records.len() > 1 && !seen.insert(rdata) {
                continue;
            }

            let location = self.draft.location(record.source);
            let owner = || name::to_text(self.zone.names.name(node));
            if is_singleton && size > 0 {
                let message = format!("{} has more than one {record_type} record", owner());
                self.problems.error(location, message, "keep one of them");
                return;
            }

            // RFC 9606 §3. BIND discards a reply that has more.
            if record_type == RecordType::RESINFO && size > 0 {
                let message =
                    format!("{} has a second RESINFO record, so it is not served", owner());
                self.problems.warn(location, message, "join them into one");
                continue;
            }

            size += RECORD_OVERHEAD + rdata.len();
            if size > limits::MAX_RRSET_BYTES {
                let message =
                    format!("the {record_type} records of {} do not fit in a message", owner());
                self.problems.error(location, message, "spread them over several names");
                return;
            }

            // RFC 2181 §5.2: an RRset has one TTL. An RRSIG has that of the RRset it covers.
            if record.ttl != ttl && record_type != RecordType::RRSIG {
                let message = format!(
                    "the {record_type} records of {} all get the first one's TTL, {ttl}",
                    owner()
                );
                self.problems.warn(location, message, "give them the same TTL");
            }

            self.zone.rdata.extend((rdata.len() as u16).to_ne_bytes());
            self.zone.rdata.extend_from_slice(rdata);
            self.zone.record_count += 1;
        }
    }

    /// Checks that each of a node's types is allowed at that name, and alongside the others.
    fn check_node(&mut self, node: u32, records: &[Record]) {
        let added = self.zone.node(node);
        let owner = || name::to_text(added.name());
        let has_cname = added.rrset(RecordType::CNAME).is_some();

        for rrset in rrsets(records) {
            let record_type = rrset[0].record_type;
            let location = self.draft.location(rrset[0].source);
            let (message, fix) = match record_type {
                // These may coexist with a CNAME (RFC 2181 §10.1 and RFC 4035 §2.5).
                RecordType::CNAME | RecordType::RRSIG | RecordType::NSEC | RecordType::KEY => {
                    continue;
                }
                _ if has_cname && node == APEX => {
                    let cname =
                        records.iter().find(|record| record.record_type == RecordType::CNAME);
                    let location =
                        cname.map_or(location, |cname| self.draft.location(cname.source));
                    let message = "the zone apex cannot have a CNAME";
                    self.problems.error(location, message, "use A and AAAA records, or a service");
                    return;
                }
                _ if has_cname => (
                    format!("{} has both a CNAME and {record_type} records", owner()),
                    "keep one or the other",
                ),
                RecordType::SOA if node != APEX => (
                    format!("an SOA record belongs to the zone apex, not to {}", owner()),
                    "write its name as @",
                ),
                // RFC 4592 §4.2 leaves the meaning undefined, and servers disagree on it.
                RecordType::NS if node != APEX && name::is_wildcard(added.name()) => (
                    format!("the wildcard {} cannot be delegated", owner()),
                    "delegate each name separately",
                ),
                _ => continue,
            };
            self.problems.error(location, message, fix);
        }
    }

    /// Checks that no delegation or DNAME occludes a service.
    fn check_reachable(&mut self, overlay: &ServiceOverlay) {
        let (cause, cut) = match self.zone.find(overlay.name) {
            LookupResult::Delegation(node) => ("the delegation", node),
            LookupResult::Dname(node) => ("the DNAME", node),
            LookupResult::Node(_) | LookupResult::NxDomain => return,
        };

        let service = name::to_text(overlay.name);
        let cut = name::to_text(cut.name());
        let message = format!("the service {service} is hidden by {cause} at {cut}");
        self.problems.error(
            overlay.location,
            message,
            format!("remove {cause}, or move the service"),
        );
    }

    /// Checks that the apex has SOA and NS records.
    fn check_apex(&mut self) {
        let apex = self.zone.apex();
        let required = [(RecordType::SOA, "ns1 hostmaster 1 6h 1h 1w 5m"), (RecordType::NS, "ns1")];
        for (record_type, example) in required {
            if apex.rrset(record_type).is_none() {
                let zone = name::to_text(apex.name());
                let location = SourceLocation { file: self.draft.main_file(), line: 0 };
                let message = format!("the zone {zone} has no {record_type} record");
                let fix = format!("add one, as in `@ {record_type} {example}`");
                self.problems.error(location, message, fix);
            }
        }
    }
}
