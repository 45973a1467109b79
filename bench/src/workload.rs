//! The name that is asked for, and the queries for it.

use std::net::Ipv4Addr;

use hickory_proto::rr::RecordType;
use windrose_harness::TestQuery;

pub const NAME: &str = "www.example.com";
/// Another service, whose queries are as long.
pub const NEIGHBOUR: &str = "api.example.com";

/// Endpoint `index` has this address, and weight `index % 8 + 1`.
pub fn endpoints(count: usize) -> impl Iterator<Item = (Ipv4Addr, usize)> {
    (0..count).map(|index| (Ipv4Addr::new(192, 0, 2, index as u8 + 1), index % 8 + 1))
}

/// A `[[service]]` section. `keys` are further lines of it.
pub fn service(name: &str, count: usize, keys: &str) -> String {
    let entry =
        |(address, weight)| format!("  {{ address = \"{address}\", weight = {weight} }},\n");
    let entries: String = endpoints(count).map(entry).collect();
    format!("[[service]]\nname = \"{name}\"\n{keys}\nendpoints = [\n{entries}]\n")
}

/// A query from a random /24, whose three bytes end the message.
pub fn query(name: &str, random: &mut fastrand::Rng) -> Vec<u8> {
    let subnet = Ipv4Addr::from_bits(random.u32(..) << 8);
    TestQuery::new(name, RecordType::A).ecs(subnet.into(), 24).bytes()
}
