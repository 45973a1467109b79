//! The metrics of signing and of transfers.

use super::{count, measure};
use crate::Control;
use crate::deployment::Deployment;

impl Control {
    pub(super) fn record_zones(&self, deployment: &Deployment) {
        count(
            "windrose_signatures_total",
            "Signatures made.",
            &[],
            self.board.total(|it| it.signatures.get()),
        );
        let help = "Replies that were truncated or failed for want of time to sign them.";
        count(
            "windrose_unsigned_replies_total",
            help,
            &[],
            self.board.total(|it| it.unsigned_replies.get()),
        );
        let unsigned = self.unsigned_zones(&deployment.config).len() as f64;
        measure(
            "windrose_unsigned_zones",
            "Zones that are to be signed, but have no keys.",
            &[],
            unsigned,
        );
        for zone in deployment.config.model.zones.iter() {
            let Some(status) = self.transfer_status(zone) else { continue };
            let labels = [("zone", &zone.name.to_string().into())];
            let help = "Whether the last attempt to refresh a secondary zone has succeeded.";
            measure("windrose_transfer_ok", help, &labels, status.error.is_none().into());
            let timers = deployment.snapshot.catalog.zone_of(&zone.name).and_then(|it| it.timers());
            let left = timers.map_or(0, |it| {
                u64::from(it.expire).saturating_sub(status.age_seconds.unwrap_or(0))
            });
            measure(
                "windrose_zone_expiry_seconds",
                "Until a secondary zone expires.",
                &labels,
                left as f64,
            );
        }
    }
}
