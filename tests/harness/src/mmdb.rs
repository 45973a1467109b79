//! Writes geolocation databases in the MaxMind DB format, version 2.

use std::net::IpAddr;

use serde_json::{Value, json};
use windrose_model::Network;

/// The number of zero bytes between the search tree and the data section.
const SEPARATOR_BYTES: usize = 16;
const METADATA_MARKER: &[u8] = b"\xab\xcd\xefMaxMind.com";

/// Where one side of a node of the search tree leads.
#[derive(Clone, Copy)]
enum Branch {
    Empty,
    /// The index of another node.
    Node(usize),
    /// The offset of a record in the data section.
    Leaf(usize),
}

/// The type numbers of the format's data fields.
#[derive(Clone, Copy)]
enum FieldType {
    String = 2,
    Double = 3,
    Uint16 = 5,
    Uint32 = 6,
    Map = 7,
    Int32 = 8,
    Uint64 = 9,
    Array = 11,
    Boolean = 14,
    Float = 15,
}

/// Builds a database that maps each network to the record at the given index of `records`.
///
/// Where networks overlap, the later one wins. `{ "$f32": NUMBER }` stands for a 32-bit float.
pub fn mmdb(records: &[Value], networks: impl IntoIterator<Item = (Network, usize)>) -> Vec<u8> {
    let mut data = Vec::new();
    let mut offsets = Vec::new();
    for record in records {
        offsets.push(data.len());
        encode(record, "", &mut data);
    }

    let mut nodes = vec![[Branch::Empty; 2]];
    for (network, record) in networks {
        insert(&mut nodes, network, offsets[record]);
    }

    let mut file = Vec::new();
    for branch in nodes.iter().flatten() {
        let pointer = match *branch {
            Branch::Node(index) => index,
            Branch::Empty => nodes.len(),
            Branch::Leaf(offset) => nodes.len() + SEPARATOR_BYTES + offset,
        };
        file.extend((pointer as u32).to_be_bytes());
    }
    file.extend([0; SEPARATOR_BYTES]);
    file.extend(data);

    let metadata = json!({
        "binary_format_major_version": 2,
        "binary_format_minor_version": 0,
        "build_epoch": 1,
        "database_type": "GeoIP2-City",
        "description": {},
        "ip_version": 6,
        "languages": [],
        "node_count": nodes.len(),
        "record_size": 32,
    });
    file.extend(METADATA_MARKER);
    encode(&metadata, "", &mut file);
    file
}

/// Returns a record as the GeoIP2 City database has them.
pub fn city(continent: &str, country: &str, [latitude, longitude]: [f64; 2]) -> Value {
    json!({
        "continent": { "code": continent },
        "country": { "iso_code": country },
        "location": { "latitude": latitude, "longitude": longitude },
    })
}

/// Points a network at the record at `offset`. IPv4 networks go under `::/96`.
fn insert(nodes: &mut Vec<[Branch; 2]>, network: Network, offset: usize) {
    let (bits, prefix_len) = match network.address() {
        IpAddr::V4(address) => (address.to_bits().into(), network.prefix_len() + 96),
        IpAddr::V6(address) => (address.to_bits(), network.prefix_len()),
    };
    let bit_at = |depth: u8| (bits >> (127 - depth)) as usize & 1;

    let mut node = 0;
    for depth in 0..prefix_len - 1 {
        node = match nodes[node][bit_at(depth)] {
            Branch::Node(child) => child,
            // Both halves of a split range start with the value that the whole range had.
            inherited => {
                let child = nodes.len();
                nodes[node][bit_at(depth)] = Branch::Node(child);
                nodes.push([inherited; 2]);
                child
            }
        };
    }
    nodes[node][bit_at(prefix_len - 1)] = Branch::Leaf(offset);
}

/// Appends a value. Readers require a fixed width for each integer of the metadata, so `key`, the
/// value's key in its map, selects the width.
fn encode(value: &Value, key: &str, out: &mut Vec<u8>) {
    match value {
        Value::String(text) => {
            put_header(FieldType::String, text.len(), out);
            out.extend(text.as_bytes());
        }
        Value::Bool(boolean) => put_header(FieldType::Boolean, (*boolean).into(), out),
        Value::Object(map) if map.contains_key("$f32") => {
            put_header(FieldType::Float, 4, out);
            out.extend((map["$f32"].as_f64().unwrap() as f32).to_be_bytes());
        }
        Value::Number(number) => match (number.as_u64(), number.as_i64()) {
            (Some(integer), _) => encode_integer(integer, key, out),
            (None, Some(negative)) => {
                put_header(FieldType::Int32, 4, out);
                out.extend((negative as i32).to_be_bytes());
            }
            (None, None) => {
                put_header(FieldType::Double, 8, out);
                out.extend(number.as_f64().unwrap().to_be_bytes());
            }
        },
        Value::Array(items) if items.is_empty() => put_header(FieldType::Array, 0, out),
        Value::Object(map) => {
            put_header(FieldType::Map, map.len(), out);
            for (key, value) in map {
                encode(&key.as_str().into(), "", out);
                encode(value, key, out);
            }
        }
        _ => panic!("encoding {value} is not implemented"),
    }
}

fn encode_integer(integer: u64, key: &str, out: &mut Vec<u8>) {
    let (field_type, width) = if key == "build_epoch" {
        (FieldType::Uint64, 8)
    } else if key.ends_with("version") || key == "record_size" {
        (FieldType::Uint16, 2)
    } else {
        (FieldType::Uint32, 4)
    };

    put_header(field_type, width, out);
    out.extend(&integer.to_be_bytes()[8 - width..]);
}

/// Appends a field's control byte. A type above 7 is an extended type, and takes a second byte.
fn put_header(field_type: FieldType, size: usize, out: &mut Vec<u8>) {
    assert!(size < 29, "sizes that need extra bytes are not implemented");

    let type_number = field_type as u8;
    if type_number <= 7 {
        out.push(type_number << 5 | size as u8);
    } else {
        out.extend([size as u8, type_number - 7]);
    }
}
