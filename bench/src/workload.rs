//! The services that the benchmarks query, and the queries for them.

use std::net::Ipv4Addr;

use hickory_proto::rr::RecordType;
use windrose_harness::TestQuery;

/// The name of the main service.
pub const NAME: &str = "www.example.com";
/// The name of a second service. It has the same length as [`NAME`], and so do its queries.
pub const SECOND_NAME: &str = "api.example.com";

/// Returns the address and weight of `count` endpoints. The weights run from 1 to 8, and repeat.
pub fn endpoints(count: usize) -> impl Iterator<Item = (Ipv4Addr, usize)> {
    (0..count).map(|index| (Ipv4Addr::new(192, 0, 2, index as u8 + 1), index % 8 + 1))
}

/// Returns a `[[service]]` section with `count` endpoints. `keys` holds further lines for it.
pub fn service(name: &str, count: usize, keys: &str) -> String {
    let entry =
        |(address, weight)| format!("  {{ address = \"{address}\", weight = {weight} }},\n");
    let entries: String = endpoints(count).map(entry).collect();
    format!("[[service]]\nname = \"{name}\"\n{keys}\nendpoints = [\n{entries}]\n")
}

/// Returns a query with a random /24 as its ECS prefix. The prefix is the message's last three
/// bytes.
pub fn query(name: &str, random: &mut fastrand::Rng) -> Vec<u8> {
    let subnet = Ipv4Addr::from_bits(random.u32(..) << 8);
    TestQuery::new(name, RecordType::A).ecs(subnet.into(), 24).bytes()
}
