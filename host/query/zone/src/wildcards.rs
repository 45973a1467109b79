//! Finds the names that a wildcard service would answer for, if they did not exist.
//!
//! A wildcard matches no name that exists, even one that has only other types, or only names below
//! it (RFC 4592 §2.2). Adding `_443._tcp.www` thus takes the addresses of `www` away.

use std::collections::HashMap;

use windrose_dns::{RecordType, name};
use windrose_source::Problems;

use crate::draft::ServiceOverlay;
use crate::zone::NONE;
use crate::{Node, Zone};

/// The types that show that a name is meant to have its own addresses, or none.
const DELIBERATE_TYPES: [RecordType; 5] =
    [RecordType::A, RecordType::AAAA, RecordType::CNAME, RecordType::NS, RecordType::DNAME];

/// Warns of each host name that hides a wildcard service, and has no address itself.
pub(crate) fn check(zone: &Zone, overlays: &[ServiceOverlay], problems: &mut Problems) {
    let wildcards = overlays.iter().filter(|overlay| name::is_wildcard(overlay.name));
    let by_parent: HashMap<_, _> =
        wildcards.filter_map(|overlay| Some((name::parent(overlay.name)?, overlay))).collect();
    if by_parent.is_empty() {
        return;
    }

    let causes = causes(zone);
    for (index, node) in (0..).zip(zone.nodes()) {
        let has_addresses = node.service().is_some()
            || node.rrsets().any(|rrset| DELIBERATE_TYPES.contains(&rrset.record_type));
        if has_addresses || zone.occluded_by(index).is_some() {
            continue;
        }
        let Some(wildcard) =
            enclosing_wildcard(zone, node).and_then(|parent| by_parent.get(parent))
        else {
            continue;
        };

        let hidden = name::to_text(node.name());
        let cause = match node.rrsets().next() {
            Some(rrset) => format!("its {} record", rrset.record_type),
            None => name::to_text(zone.node(causes[index as usize]).name()),
        };
        let message = format!(
            "{hidden} has no address: it exists because of {cause}, so the wildcard service {} does \
             not answer for it",
            name::to_text(wildcard.name)
        );
        problems.warn(
            wildcard.location,
            message,
            format!("if it needs one, add a service named {hidden}"),
        );
    }
}

/// Returns, for each node, a node at or below it that has no children.
fn causes(zone: &Zone) -> Vec<u32> {
    let mut causes: Vec<_> = (0..zone.nodes.len() as u32).collect();
    // A child has a higher index than its parent.
    for index in (0..causes.len()).rev() {
        if let Some(parent) = zone.names.parent(index as u32) {
            causes[parent as usize] = causes[index];
        }
    }
    causes
}

/// Returns the closest ancestor of a host name that has a wildcard below it.
fn enclosing_wildcard<'a>(zone: &Zone, node: Node<'a>) -> Option<&'a [u8]> {
    let mut child = node.name();
    loop {
        // No client asks for the address of a name such as `_dmarc` (RFC 8552).
        if child.get(1) == Some(&b'_') || name::is_wildcard(child) {
            return None;
        }
        let parent = name::parent(child)?;
        if zone.nodes[zone.names.find(parent)? as usize].wildcard != NONE {
            return Some(parent);
        }
        child = parent;
    }
}
