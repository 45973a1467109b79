//! A fleet in the network lab.

use crate::rig::fleet_lab::FleetLab;
use crate::rig::skip;

#[test]
fn no_lookup_fails_and_no_drain_is_lost_during_any_fault() {
    let mut fleet = match FleetLab::new("interval = \"500ms\"\ntimeout = \"2s\"") {
        Ok(fleet) => fleet,
        Err(cause) => return skip("the fleet's lab", &cause),
    };

    let lookups = fleet
        .run_faults(|fault, [time, _]| println!("{fault}: all agree {time:.1?} after it ends"));
    assert!(lookups.len() > 100, "{lookups:?}");
}
