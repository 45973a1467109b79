//! `windrose sim cache`

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType;
use serde_json::Value;

use crate::assert_holds;
use crate::rig::{Lab, Scripted, answer, recursive};

#[test]
fn prediction_halves_the_misses_on_pages_and_costs_nothing_without_a_pattern() {
    let report = Lab::new("", "").json("sim cache --seed 7");
    let ratio = |workload: usize, name: &str| report[workload][name].as_f64().unwrap();
    assert!(ratio(0, "miss_ratio") <= 0.5 && ratio(0, "upstream_ratio") <= 1.5, "{report}");
    assert!(ratio(1, "upstream_ratio") < 1.05 && report[1]["synthetic"] == true, "{report}");
}

/// The queries, the misses of a plain cache, and the questions without a TTL.
fn counts(report: &Value) -> [u64; 3] {
    let plain = &report[0]["results"][0];
    [&plain["queries"], &plain["misses"], &report[0]["questions_without_ttl"]]
        .map(|it| it.as_u64().unwrap())
}

#[test]
fn traces_are_read_from_csv_and_pcap() {
    let lab = Lab::new("", "");
    lab.folder.write("plain.csv", "0,a,x.example,60\n1.5,b,X.example.,60\n70,a,x.example,60\n");
    lab.folder.write("saved.csv", "\u{feff}Name;TTL;Client;Time\r\nx.example;60;a;0\r\nx.example;60;b;1,5\r\nx.example;60;a;70");
    let query = recursive("x.example", RecordType::A).bytes();
    let reply = answer(&Message::from_vec(&query).unwrap(), 1, 60).to_vec().unwrap();
    let words = |words: &[u32]| Vec::from_iter(words.iter().flat_map(|it| it.to_be_bytes()));
    let mut capture = words(&[0xa1b2_c3d4, 0x0002_0004, 0, 0, 65_535, 101]);
    for (seconds, payload) in [(0, &query), (0, &reply), (2, &query), (70, &query)] {
        let length = 28 + payload.len() as u32;
        capture.extend(words(&[seconds, 0, length, length, 0x4500_0000 + length, 0, 0x4011_0000]));
        capture.extend(words(&[0x0a00_0001, 0x0a00_0002, 0x0035_0035, (length - 20) << 16]));
        capture.extend(payload);
    }
    lab.folder.write("capture.pcap", capture);
    for file in ["plain.csv", "saved.csv", "capture.pcap"] {
        assert_eq!(counts(&lab.json(&format!("sim cache {file}"))), [3, 2, 0], "{file}");
    }
    lab.folder.write("bad.csv", "0,a,x.example,60\nnoon,a,x.example,60\n");
    assert_holds!(lab.fail("sim cache bad.csv"), "line 2", "\"noon\" is not a time");
    lab.folder.write("bad.csv", "# a, comment\n0,a,x.example,60\n#N/A,a,x.example,60\n");
    assert_holds!(lab.fail("sim cache bad.csv"), "line 3", "\"#N/A\" is not a time");
}

#[test]
fn our_own_logs_are_traces() {
    let (upstream, logs) =
        (Scripted::with_ttl(60), "[log.queries]\nshare = 1\n[log.dnstap]\nfile = \"tap\"");
    let mut lab = Lab::forwarder(&[upstream.address], "", logs).started();
    for name in ["x.example", "y.example", "x.example"] {
        lab.resolve(name);
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
    lab.stop();
    for file in ["state/queries.log", "tap"] {
        assert_eq!(counts(&lab.json(&format!("sim cache {file}"))), [3, 2, 0], "{file}");
    }
}
