//! Generates valid and corrupt query packets for property tests.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::TestQuery;

/// Most of these labels exist in `tests/fixtures/varied.zone` or `varied.toml`.
const LABELS: &[&str] =
    &["www", "WWW", "alias", "old", "sub", "ns", "w", "big", "cdn", "loop", "*", "x"];
const ZONES: &[&str] = &["example.com", "EXAMPLE.com", "example.com", "com", ""];
const COMMON_TYPES: &[u16] = &[1, 2, 5, 6, 15, 16, 28, 33, 39, 43, 65, 252, 255];
/// The codes of NSID, COOKIE, padding and an unassigned option.
const OPTION_CODES: &[u16] = &[3, 10, 12, 999];
/// Values of the OPT record's TTL field: no flags, DO, another flag, and EDNS version 1.
const OPT_TTLS: &[u32] = &[0, 0, 0x8000, 0x4000, 0x1_0000];
/// The header flags RD, AD and CD.
const QUERY_FLAGS: u16 = 0x0130;

/// Returns a runner that tries the same 30,000 cases every time.
pub fn seeded_runner() -> TestRunner {
    TestRunner::new(Config {
        cases: 30_000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })
}

/// Generates valid queries, and then inserts, removes or changes bytes in more than half of them.
pub fn query_packets() -> impl Strategy<Value = Vec<u8>> {
    let name = (vec(select(LABELS), 0..4), select(ZONES));
    let record_type = prop_oneof![4 => select(COMMON_TYPES), 1 => any::<u16>()];
    let edns = proptest::option::weighted(0.8, (0..5000_u16, select(OPT_TTLS)));

    let ecs_value =
        select(vec![vec![0, 1, 24, 0, 10, 1, 2], vec![0, 1, 0, 0], vec![0, 2, 20, 0, 32, 1, 16]]);
    let option = prop_oneof![
        ecs_value.prop_map(|value| (8, value)),
        (select(OPTION_CODES), vec(any::<u8>(), 0..9))
    ];

    let mutation = (0..4_u8, any::<Index>(), prop_oneof![any::<u8>(), 0..3_u8]);

    (any::<u16>(), name, record_type, edns, vec(option, 0..3), vec(mutation, 0..3)).prop_map(
        |(id, (labels, zone), record_type, edns, options, mutations)| {
            let name = format!("{}.{zone}", labels.join("."));
            let flags = id & QUERY_FLAGS;
            let query = TestQuery { id, flags, name, record_type, class: 1, edns, options };

            let mut bytes = query.bytes();
            for (operation, position, byte) in mutations {
                let offset = position.index(bytes.len());
                match operation {
                    0 => bytes.insert(offset, byte),
                    1 => bytes.truncate(offset + 1),
                    _ => bytes[offset] = byte,
                }
            }
            bytes
        },
    )
}
