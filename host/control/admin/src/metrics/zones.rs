//! The metrics of signing and of zone transfers.

use windrose_publisher::Deployment;

use super::record::{counter, gauge};
use crate::handles::AdminHandles;

pub(super) fn record(handles: &AdminHandles, deployment: &Deployment) {
    record_signing(handles, deployment);
    record_transfers(handles, deployment);
}

fn record_signing(handles: &AdminHandles, deployment: &Deployment) {
    let shared = handles.publisher.shared();
    let signatures = shared.total(|worker| worker.signatures.get());
    counter("windrose_signatures_total", "Signatures made.", &[], signatures);

    let unsigned_replies = shared.total(|worker| worker.unsigned_replies.get());
    let help = "Replies that were truncated or failed because there was no time to sign them.";
    counter("windrose_unsigned_replies_total", help, &[], unsigned_replies);

    let unsigned_zones = handles.keys.unsigned_zones(&deployment.model).len();
    let help = "Zones that are to be signed, but have no keys.";
    gauge("windrose_unsigned_zones", help, &[], unsigned_zones as f64);
}

fn record_transfers(handles: &AdminHandles, deployment: &Deployment) {
    for zone in deployment.model.zones.iter() {
        let Some(status) = handles.secondaries.status(zone) else { continue };
        let labels = [("zone", &zone.name.to_string().into())];
        let help = "Whether the last attempt to refresh a secondary zone succeeded.";
        gauge("windrose_transfer_ok", help, &labels, status.error.is_none().into());

        let served = deployment.snapshot.catalog.find_zone(&zone.name);
        let timers = served.and_then(|served| served.timers());
        let expire = timers.map_or(0, |timers| u64::from(timers.clamped().expire));
        let seconds_left = expire.saturating_sub(status.age_seconds.unwrap_or(0));
        let help = "The time until a secondary zone expires.";
        gauge("windrose_zone_expiry_seconds", help, &labels, seconds_left as f64);
    }
}
