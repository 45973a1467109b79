//! NSEC records for compact denial of existence (RFC 9824). Each covers only its own name.

use arrayvec::ArrayVec;
use windrose_dns::name::{self, MAX_LABEL, MAX_NAME};
use windrose_dns::{NameBuf, RecordType};

/// A buffer for NSEC RDATA, with room for the next name and a type bitmap with every window.
pub type NsecRdata = ArrayVec<u8, { MAX_NAME + 256 * 34 }>;

/// Appends the immediate successor of `owner` (RFC 4471 §3.1.2). For a delegation this skips the
/// names below it, which belong to the child zone.
#[inline]
pub fn write_next_name(nsec: &mut NsecRdata, owner: &[u8], apex: &[u8], is_delegation: bool) {
    if owner.len() + 2 <= MAX_NAME && !is_delegation {
        // Prepend the label `\000`.
        nsec.extend([1, 0].into_iter().chain(owner.iter().copied()));
        return;
    }

    let mut below_apex = name::suffixes(owner).take_while(|suffix| suffix.len() > apex.len());
    let next = below_apex.find_map(next_sibling);
    nsec.extend(next.as_deref().unwrap_or(apex).iter().copied());
}

/// Returns the next name with the same parent in canonical order, if there is one.
fn next_sibling(name: &[u8]) -> Option<NameBuf> {
    let mut label: NameBuf = name::labels(name).next()?.iter().copied().collect();
    if label.len() < MAX_LABEL && name.len() < MAX_NAME {
        label.push(0);
    } else {
        let last = std::iter::from_fn(|| label.pop()).find(|&byte| byte != u8::MAX)?;
        // Skip the upper-case letters, which sort as lower-case ones.
        label.push(if last == b'@' { b'[' } else { last + 1 });
    }

    let parent = name::parent(name)?.iter().copied();
    Some([label.len() as u8].into_iter().chain(label).chain(parent).collect())
}

/// Appends the type bitmap (RFC 4034 §4.1.2). `types` may be in any order, and may repeat.
pub fn write_type_bitmap(nsec: &mut NsecRdata, types: impl Iterator<Item = RecordType> + Clone) {
    let types = types.map(|record_type| record_type.0.to_be_bytes());
    let window_after = |previous: Option<u8>| {
        types.clone().map(|[window, _]| window).filter(|&window| Some(window) > previous).min()
    };

    let mut previous = None;
    while let Some(window) = window_after(previous) {
        let mut bitmap = [0; 32];
        let mut length = 0;
        for [_, bit] in types.clone().filter(|&[high, _]| high == window) {
            bitmap[usize::from(bit / 8)] |= 0x80 >> (bit % 8);
            length = length.max(bit / 8 + 1);
        }

        nsec.extend([window, length].into_iter().chain(bitmap.into_iter().take(length.into())));
        previous = Some(window);
    }
}

#[cfg(test)]
mod tests {
    use windrose_dns::Name;

    use super::*;

    fn next(owner: &str, is_delegation: bool) -> String {
        let mut nsec = NsecRdata::new();
        write_next_name(&mut nsec, &Name::parse(owner).unwrap(), b"\x01z\0", is_delegation);
        name::to_text(&nsec)
    }

    #[test]
    fn the_next_name_fits_however_long_the_owner_is() {
        assert_eq!([next("a.z", false), next("a.z", true)], ["\\000.a.z", "a\\000.z"]);
        let tail = format!("{0}.{0}.{0}.z", "t".repeat(63));
        let cases = [
            ("a".repeat(58), "a".repeat(58) + "\\000"),
            ("a".repeat(59), "a".repeat(58) + "b"),
            ("a".repeat(57) + "\\@\\255", "a".repeat(57) + "["),
        ];
        for (label, after) in cases {
            assert_eq!(next(&format!("{label}.{tail}"), false), format!("{after}.{tail}"));
        }
        assert_eq!(next(&format!("{}.z", "\\255".repeat(63)), true), "z");
    }

    #[test]
    fn the_type_bitmap_is_sorted_by_window() {
        let mut nsec = NsecRdata::new();
        write_type_bitmap(
            &mut nsec,
            [RecordType::CAA, RecordType::MX, RecordType::A, RecordType::A].into_iter(),
        );
        assert_eq!(nsec[..], [0, 2, 0x40, 0x01, 1, 1, 0x40]);
    }
}
