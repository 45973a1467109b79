//! Compares the RTTs that reflection measures with those of ping, in the tests' network lab.

use std::process::Command;

use crate::generator::unpinned;
use crate::report::{heading, target};
use crate::rig::reflection::{RESOLVERS, ReflectionLab, rtt_ms};
use crate::rig::run_command;

const LOOKUPS: usize = 30;

/// The RTTs between one resolver and one site, in milliseconds.
struct LinkRtts {
    configured: u64,
    reflection: f64,
    ping: f64,
}

/// Measures each resolver with both forms of reflection.
pub fn run() {
    // The lab's router and its resolvers need both CPUs.
    unpinned(|| {
        heading("Reflection compared with ping, in ms", &["Resolver", "Form", "10", "40", "80"]);
        let mut largest_difference = 0f64;
        for form in ["cname", "referral"] {
            let lab = match ReflectionLab::new(form) {
                Ok(lab) => lab,
                Err(cause) => return println!("skipped: {cause}"),
            };

            for (resolver, name) in RESOLVERS.into_iter().enumerate() {
                let mut cells = Vec::new();
                for LinkRtts { reflection, ping, .. } in measure_links(&lab, resolver) {
                    largest_difference = largest_difference.max((reflection - ping).abs());
                    cells.push(format!("{reflection:.0}, {ping:.1}"));
                }
                println!("| {name} | {form} | {} |", cells.join(" | "));
            }
        }

        println!();
        target("the largest difference", largest_difference, ..=3.0);
    });
}

/// Returns the RTTs between the resolver and each site, with the fastest link first.
fn measure_links(lab: &ReflectionLab, resolver: usize) -> Vec<LinkRtts> {
    for _ in 0..LOOKUPS {
        lab.look_up(resolver, 1);
    }

    let mut links = Vec::new();
    for (site, rtt) in lab.measured_rtts(resolver).into_iter().enumerate() {
        links.push(LinkRtts {
            configured: rtt_ms(resolver, site),
            reflection: rtt.unwrap(),
            ping: ping(lab, resolver, site),
        });
    }
    links.sort_by_key(|link| link.configured);
    links
}

/// Returns the lowest RTT of ten pings from the site to the resolver.
fn ping(lab: &ReflectionLab, resolver: usize, site: usize) -> f64 {
    let from = &lab.sites[site];
    let to = &lab.resolver_hosts[resolver];
    lab.network.link(from, to, |link| link.drops_pings = false);

    let output = from.run(|| {
        run_command(
            Command::new("ping").args(["-c10", "-i0.1", "-q", &to.address.to_string()]),
            true,
        )
    });

    // The summary is "rtt min/avg/max/mdev = ...".
    let (_, summary) = output.split_once(" = ").unwrap();
    summary.split('/').next().unwrap().parse().unwrap()
}
