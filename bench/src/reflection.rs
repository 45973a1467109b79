//! How close reflection comes to ping, in the tests' network lab.

use std::process::Command;

use crate::report::{heading, target};
use crate::rig::outputs;
use crate::rig::reflection::{RESOLVERS, Scene, round_trip_ms};

const NAMES: usize = 30;

pub fn run() {
    // Its router and its resolvers need both processors.
    crate::generator::unpinned(|| {
        heading("Reflection beside ping, in ms", &["Resolver", "Form", "10", "40", "80"]);
        let mut worst = 0.0f64;
        for form in ["cname", "referral"] {
            let scene = match Scene::new(form) {
                Ok(scene) => scene,
                Err(cause) => return println!("skipped: {cause}"),
            };
            for (number, name) in RESOLVERS.into_iter().enumerate() {
                (0..NAMES).for_each(|_| drop(scene.look_up(number, 1)));
                let mut cells: Vec<_> = (0..3)
                    .zip(scene.figures(number))
                    .map(|(site, it)| {
                        (round_trip_ms(number, site), it.unwrap(), ping(&scene, number, site))
                    })
                    .collect();
                cells.sort_by_key(|it| it.0);
                worst = cells
                    .iter()
                    .fold(worst, |worst, (_, figure, ping)| worst.max((figure - ping).abs()));
                println!(
                    "| {name} | {form} | {} |",
                    Vec::from_iter(
                        cells.iter().map(|(_, figure, ping)| format!("{figure:.0}, {ping:.1}"))
                    )
                    .join(" | ")
                );
            }
        }
        println!();
        target("the largest difference", worst, ..=3.0);
    });
}

/// The lowest of ten.
fn ping(scene: &Scene, number: usize, site: usize) -> f64 {
    let (from, to) = (&scene.sites[site], &scene.hosts[number]);
    scene.network.link(from, to, |link| link.drops_pings = false);
    let text = from.run(|| {
        outputs(Command::new("ping").args(["-c10", "-i0.1", "-q", &to.address.to_string()]), true)
    });
    text.split_once(" = ").unwrap().1.split('/').next().unwrap().parse().unwrap()
}
