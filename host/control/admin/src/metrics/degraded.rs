//! The metric that counts the troubles which `status` lists.

use strum::VariantArray;
use windrose_api::{Trouble, TroubleKind};

use super::record::gauge;

/// Records a series for every kind, so that one is there before it is needed.
pub(super) fn record(troubles: &[Trouble]) {
    for &kind in TroubleKind::VARIANTS {
        let count = troubles.iter().filter(|trouble| trouble.kind == kind).count();
        let labels = [("kind", &<&str>::from(kind).into())];
        gauge("windrose_degraded", "Troubles that `status` lists, by kind.", &labels, count as f64);
    }
}

#[cfg(test)]
mod tests {
    use super::super::record::render;
    use super::*;

    #[test]
    fn troubles_are_counted_by_kind_and_other_kinds_are_zero() {
        let troubles = [TroubleKind::Log.because("one"), TroubleKind::Log.because("two")];
        let page = render(|| record(&troubles));
        assert!(page.contains("windrose_degraded{kind=\"log\"} 2\n"), "{page}");
        assert!(page.contains("windrose_degraded{kind=\"late_checks\"} 0\n"), "{page}");
    }
}
