//! The forwarder's cache: hits beside Unbound, a flood of random names, and prediction in the simulator.

use std::net::UdpSocket;

use hickory_proto::rr::RecordType;
use windrose_harness::TEST_TIMEOUT;

use crate::generator::{Asking, unpinned};
use crate::peers::compare;
use crate::report::{heading, target};
use crate::rig::{Lab, recursive};
use crate::servers::{Content, Program};

const POPULAR: usize = 1000;
const NAMES_A_STAGE: usize = 400_000;
/// The popular names are asked for once in so many of the flood's, which is more than the cache holds.
const BETWEEN: usize = 200_000;
/// Seeds that prediction was not tuned on.
const SEEDS: [u32; 5] = [11, 12, 13, 14, 15];

fn upstream() -> Lab {
    Lab::serve("* A 192.0.2.1", "")
}

pub fn hits() {
    let upstream = upstream();
    let content =
        Content { asking: Asking::Recursion, upstream: Some(upstream.dns), ..Content::default() };
    let ratios = compare("Cache hits", &[Program::Windrose, Program::Unbound], content);
    target("Windrose ÷ Unbound", ratios[1], 1.0..);
}

pub fn flood() {
    let upstream = upstream();
    let mut lab = unpinned(|| {
        Lab::forwarder(
            &[upstream.dns],
            "",
            "predict = true\ncache = \"16MB\"\npredict_memory = \"16MB\"",
        )
        .started()
    });
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(lab.dns).and_then(|()| socket.set_read_timeout(Some(TEST_TIMEOUT))).unwrap();
    let ask = |names: &[String]| {
        for names in names.chunks(50) {
            names
                .iter()
                .for_each(|it| _ = socket.send(&recursive(it, RecordType::A).bytes()).unwrap());
            let mut reply = [0; 512];
            names.iter().for_each(|_| assert!(socket.recv(&mut reply).is_ok() && reply[7] == 1));
        }
    };
    let popular = Vec::from_iter((0..POPULAR).map(|it| format!("p{it}.example.com")));
    (0..3).for_each(|_| ask(&popular));

    heading(
        "A flood of random names at a cache of 16 MB",
        &["Names", "Entries", "Cache", "Process", "Popular names kept"],
    );
    for stage in 1..=3 {
        let mut lost = 0.0;
        for _ in 0..NAMES_A_STAGE / BETWEEN {
            ask(&Vec::from_iter(
                (0..BETWEEN).map(|_| format!("r{:x}.example.com", fastrand::u64(..))),
            ));
            lost -= lab.metric("windrose_cache_misses_total");
            ask(&popular);
            lost += lab.metric("windrose_cache_misses_total");
        }
        let (entries, bytes) =
            (lab.metric("windrose_cache_entries"), lab.metric("windrose_cache_bytes") / 1e6);
        let kept = 100.0 * (1.0 - lost / (POPULAR * NAMES_A_STAGE / BETWEEN) as f64);
        println!(
            "| {} | {entries} | {bytes:.1} MB | {:.1} MB | {kept:.1}% |",
            stage * NAMES_A_STAGE,
            lab.process().memory()
        );
    }
}

pub fn prediction() {
    let columns = ["Seed", "Misses", "Upstream queries", "The control's upstream queries"];
    heading("Prediction ÷ refresh-ahead, on synthetic traffic", &columns);
    let row = |seed| {
        let report = Lab::new("", "").json(&format!("sim cache --seed {seed}"));
        let ratios = [(0, "miss_ratio"), (0, "upstream_ratio"), (1, "upstream_ratio")];
        let [misses, upstream, control] =
            ratios.map(|(workload, name)| report[workload][name].as_f64().unwrap());
        println!("| {seed} | {misses:.2} | {upstream:.2} | {control:.2} |");
        [misses, upstream, control]
    };
    let rows = SEEDS.map(row);
    let worst = |column: usize| rows.iter().map(|it| it[column]).fold(0.0, f64::max);
    println!();
    target("misses, at worst", worst(0), ..=0.5);
    target("upstream queries, at worst", worst(1), ..=1.5);
    target("the control's, at worst", worst(2), ..1.05);
}
