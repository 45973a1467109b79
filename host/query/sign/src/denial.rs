//! The NSEC record of a compact denial (RFC 9824), which covers nothing but its own name.

use arrayvec::ArrayVec;
use windrose_dns::name::{self, MAX_LABEL, MAX_NAME};
use windrose_dns::{NameBuf, RecordType};

/// The next name, and a bitmap with every window.
pub type Nsec = ArrayVec<u8, { MAX_NAME + 256 * 34 }>;

/// Appends the name that follows `owner` at once (RFC 4471 §3.1.2). Under a delegation no name is ours.
pub fn put_next(nsec: &mut Nsec, owner: &[u8], apex: &[u8], is_delegation: bool) {
    if owner.len() + 2 <= MAX_NAME && !is_delegation {
        return nsec.extend([1, 0].into_iter().chain(owner.iter().copied()));
    }
    let ancestors = name::suffixes(owner).take_while(|it| it.len() > apex.len());
    let next = ancestors.into_iter().find_map(next_sibling);
    nsec.extend(next.as_deref().unwrap_or(apex).iter().copied());
}

fn next_sibling(name: &[u8]) -> Option<NameBuf> {
    let mut label: NameBuf = name::labels(name).next()?.iter().copied().collect();
    if label.len() < MAX_LABEL && name.len() < MAX_NAME {
        label.push(0);
    } else {
        let last = std::iter::from_fn(|| label.pop()).find(|&it| it != u8::MAX)?;
        // Capitals sort as small letters.
        label.push(if last == b'@' { b'[' } else { last + 1 });
    }
    let parent = name::parent(name)?.iter().copied();
    Some([label.len() as u8].into_iter().chain(label).chain(parent).collect())
}

/// Appends the bitmap (RFC 4034 §4.1.2). `types` come in any order, and may repeat.
pub fn put_types(nsec: &mut Nsec, types: impl Iterator<Item = RecordType> + Clone) {
    let types = types.map(|it| it.0.to_be_bytes());
    let mut done = None;
    while let Some(window) = types.clone().map(|it| it[0]).filter(|&it| Some(it) > done).min() {
        let (mut bits, mut length) = ([0; 32], 0);
        for [_, low] in types.clone().filter(|it| it[0] == window) {
            bits[usize::from(low / 8)] |= 0x80 >> (low % 8);
            length = length.max(low / 8 + 1);
        }
        nsec.extend([window, length].into_iter().chain(bits.into_iter().take(length.into())));
        done = Some(window);
    }
}

#[cfg(test)]
mod tests {
    use windrose_dns::Name;

    use super::*;

    fn next(owner: &str, is_delegation: bool) -> String {
        let mut nsec = Nsec::new();
        put_next(&mut nsec, &Name::parse(owner).unwrap(), b"\x01z\0", is_delegation);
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
}
