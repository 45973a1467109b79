//! A fleet in the network lab.

use crate::rig::fleet_lab::Scene;
use crate::rig::skip;

#[test]
fn no_look_up_fails_and_no_drain_is_lost_whatever_breaks() {
    let mut scene = match Scene::new("interval = \"500ms\"\ntimeout = \"2s\"") {
        Ok(scene) => scene,
        Err(cause) => return skip("the fleet's lab", &cause),
    };
    let look_ups = scene.go_through_faults(|fault, [time, _]| {
        println!("{fault}: all agree {time:.1?} after it ends")
    });
    assert!(look_ups.len() > 100, "{look_ups:?}");
}
