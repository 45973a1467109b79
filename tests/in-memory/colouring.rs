//! Hierarchical colouring of many resolvers, on a virtual clock.

use std::net::Ipv4Addr;

use windrose_clients::latency_group;
use windrose_colour::{Clusters, Sighting, colourist};
use windrose_config::Config;
use windrose_harness::TestDir;
use windrose_model::{Colouring, Network};

const RESOLVERS: u32 = 10_000;

#[test]
fn ten_addresses_map_ten_thousand_resolvers_in_five_rounds() {
    let spares = Vec::from_iter((0..10).map(|it| format!("192.0.2.10{it}")));
    let text = format!(
        "[[zone]]\nname = \"a\"\n[[service]]\nname = \"a\"\nendpoints = {{ address = \"192.0.2.1\", spare = {spares:?} }}"
    );
    let config =
        Config::load(&TestDir::default().write("a.toml", text), &mut Default::default()).unwrap();
    let settings = Colouring { is_hierarchical: true, ..Colouring::default() };
    let (mut colourist, mut clusters) =
        (colourist(&config.model.services[0], settings, 0), Clusters::new(0));
    let resolver =
        |number: u32| latency_group(Ipv4Addr::from_bits(0x0b00_0000 + (number << 8)).into());
    let client =
        |number: u32| Network::new(Ipv4Addr::from_bits(0x0c00_0000 + (number << 4)).into(), 28);
    let mapped =
        |clusters: &Clusters, number| clusters.find(client(number).address()).map(|it| it.1);

    let (mut rounds, mut colours) = (0, colourist.tints().colours);
    for now in (0..100).map(|it| it * 120_000) {
        // The networks from 10,000 on change their resolver from one round to the next.
        for number in 0..RESOLVERS + 1000 {
            let resolver = resolver(if number < RESOLVERS {
                number
            } else {
                (number * 7 + rounds * rounds * 1237) % RESOLVERS
            });
            colourist.see_answer(
                Sighting { resolver, endpoint: 0, is_coloured: false, ttl: 60 },
                now,
                &clusters,
            );
            if let Some(colour) = colours.get(&resolver) {
                colourist.see_visits((0, colour.spare), client(number), 1, now, &mut clusters);
            }
        }
        if colourist.tick(&[], now, &mut clusters) {
            colours = colourist.tints().colours;
            rounds += u32::from(!colours.is_empty());
        }
        if clusters.prefix_count() > 0 {
            break;
        }
    }
    assert_eq!(rounds, 5);
    assert!((0..RESOLVERS).all(|number| mapped(&clusters, number) == Some(resolver(number))));
    let mistaken =
        (RESOLVERS..RESOLVERS + 1000).filter(|&number| mapped(&clusters, number).is_some()).count();
    assert!(mistaken < 150, "the check digit has let {mistaken} through");
}
