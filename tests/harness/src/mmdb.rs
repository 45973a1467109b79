//! Writes a database in MaxMind's format, version 2.

use std::net::IpAddr;

use serde_json::{Value, json};
use windrose_model::Network;

#[derive(Clone, Copy)]
enum Branch {
    Empty,
    Node(usize),
    /// An offset into the data.
    Leaf(usize),
}

/// Each network has the record with its index, and replaces what earlier ones say there.
pub fn mmdb(records: &[Value], networks: impl IntoIterator<Item = (Network, usize)>) -> Vec<u8> {
    let (mut data, mut nodes) = (Vec::new(), vec![[Branch::Empty; 2]]);
    let store = |record| (data.len(), encode(record, "", &mut data)).0;
    let offsets: Vec<_> = records.iter().map(store).collect();
    for (network, record) in networks {
        let (bits, length) = match network.address() {
            IpAddr::V4(address) => (address.to_bits().into(), network.prefix_len() + 96),
            IpAddr::V6(address) => (address.to_bits(), network.prefix_len()),
        };
        let (side, mut node) = (|depth: u8| (bits >> (127 - depth)) as usize & 1, 0);
        for depth in 0..length - 1 {
            node = match nodes[node][side(depth)] {
                Branch::Node(next) => next,
                whole => {
                    nodes[node][side(depth)] = Branch::Node(nodes.len());
                    nodes.push([whole; 2]);
                    nodes.len() - 1
                }
            };
        }
        nodes[node][side(length - 1)] = Branch::Leaf(offsets[record]);
    }
    let number = |branch: &Branch| match *branch {
        Branch::Node(index) => index as u32,
        Branch::Empty => nodes.len() as u32,
        Branch::Leaf(offset) => (nodes.len() + 16 + offset) as u32,
    };
    let tree: Vec<_> = nodes.iter().flatten().flat_map(|it| number(it).to_be_bytes()).collect();
    let mut file = [&tree[..], &[0; 16], &data, b"\xab\xcd\xefMaxMind.com"].concat();
    let metadata = json!({
        "binary_format_major_version": 2, "binary_format_minor_version": 0, "build_epoch": 1,
        "database_type": "GeoIP2-City", "description": {}, "ip_version": 6, "languages": [],
        "node_count": nodes.len(), "record_size": 32,
    });
    encode(&metadata, "", &mut file);
    file
}

/// Readers insist on the width of each number of the metadata, which goes by its `key`.
fn encode(value: &Value, key: &str, out: &mut Vec<u8>) {
    let mut field = |kind: u8, size: usize, bytes: &[u8]| {
        assert!(size < 29);
        out.push(if kind < 8 { kind << 5 } else { 0 } | size as u8);
        out.extend(kind.checked_sub(7).filter(|_| kind > 7).iter().chain(bytes));
    };
    match (value, value.as_u64()) {
        (Value::String(text), _) => field(2, text.len(), text.as_bytes()),
        (_, Some(number)) if key == "build_epoch" => field(9, 8, &number.to_be_bytes()),
        (_, Some(number)) if key.ends_with("version") || key == "record_size" => {
            field(5, 2, &number.to_be_bytes()[6..])
        }
        (_, Some(number)) => field(6, 4, &number.to_be_bytes()[4..]),
        (Value::Number(number), _) => field(3, 8, &number.as_f64().unwrap().to_be_bytes()),
        (Value::Array(list), _) if list.is_empty() => field(11, 0, &[]),
        (Value::Object(map), _) => {
            field(7, map.len(), &[]);
            for (key, value) in map {
                encode(&key.as_str().into(), "", out);
                encode(value, key, out);
            }
        }
        _ => panic!("{value} has no form here"),
    }
}

/// A record of the City database.
pub fn city(continent: &str, country: &str, [latitude, longitude]: [f64; 2]) -> Value {
    json!({
        "continent": { "code": continent }, "country": { "iso_code": country },
        "location": { "latitude": latitude, "longitude": longitude },
    })
}
