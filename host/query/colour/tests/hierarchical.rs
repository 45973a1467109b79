//! Tests hierarchical colouring of many resolvers, on a virtual clock.

use std::net::Ipv4Addr;

use windrose_clients::resolver_group;
use windrose_colour::{Clusters, ObservedAnswer, new_allocator};
use windrose_config::Config;
use windrose_harness::TestDir;
use windrose_model::{Colouring, Network};

/// Each resolver has one client network, which has the same number.
const RESOLVERS: u32 = 10_000;
/// The number of further client networks, which use a different resolver in each round.
const ROAMING_NETWORKS: u32 = 1000;
const TICK_MS: u64 = 120_000;

fn config_with_ten_spare_addresses() -> Config {
    let spares: Vec<_> = (0..10).map(|digit| format!("192.0.2.10{digit}")).collect();
    let text = format!(
        "[[zone]]\nname = \"a\"\n[[service]]\nname = \"a\"\n\
         endpoints = {{ address = \"192.0.2.1\", spare = {spares:?} }}"
    );

    let dir = TestDir::default();
    Config::load(&dir.write("a.toml", text), &mut Default::default()).unwrap()
}

fn client_network(number: u32) -> Network {
    Network::new(Ipv4Addr::from_bits(0x0c00_0000 + (number << 4)).into(), 28)
}

/// Returns the number of the resolver that a client network uses in a round.
fn resolver_of(network: u32, round: u32) -> u32 {
    if network < RESOLVERS { network } else { (network * 7 + round * round * 1237) % RESOLVERS }
}

#[test]
fn ten_addresses_map_ten_thousand_resolvers_in_five_rounds() {
    let config = config_with_ten_spare_addresses();
    let settings = Colouring { is_hierarchical: true, ..Colouring::default() };
    let mut scheduler = new_allocator(&config.model.services[0], settings, 0);
    let mut clusters = Clusters::new(0);
    let resolver_group =
        |number: u32| resolver_group(Ipv4Addr::from_bits(0x0b00_0000 + (number << 8)).into());

    let mut rounds = 0;
    let mut colours = scheduler.assignments().colours;
    for now in (0..100).map(|tick| tick * TICK_MS) {
        for number in 0..RESOLVERS + ROAMING_NETWORKS {
            let resolver = resolver_group(resolver_of(number, rounds));
            let answer = ObservedAnswer { resolver, endpoint: 0, is_coloured: false, ttl: 60 };
            scheduler.record_answer(answer, now, &clusters);

            if let Some(colour) = colours.get(&resolver) {
                let client = client_network(number);
                scheduler.record_requests((0, colour.spare), client, 1, now, &mut clusters);
            }
        }

        if scheduler.tick(&[], now, &mut clusters) {
            colours = scheduler.assignments().colours;
            if !colours.is_empty() {
                rounds += 1;
            }
        }
        if clusters.prefix_count() > 0 {
            break;
        }
    }
    assert_eq!(rounds, 5);

    let mapped_resolver =
        |number| clusters.find(client_network(number).address()).map(|cluster| cluster.1);
    assert!((0..RESOLVERS).all(|number| mapped_resolver(number) == Some(resolver_group(number))));

    let roaming = RESOLVERS..RESOLVERS + ROAMING_NETWORKS;
    let wrongly_mapped = roaming.filter(|&number| mapped_resolver(number).is_some()).count();
    assert!(wrongly_mapped < 150, "{wrongly_mapped} roaming networks passed the check digit");
}
