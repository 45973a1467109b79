//! The history's periods and retention, on a made-up clock.

use std::path::Path;

use windrose_harness::TestDir;
use windrose_history::{Batch, Breakdown, Part, Period, Reader, Row, Span, Store, parse_time};

const DAY: u64 = 86_400;
/// The start of 2024-03-01.
const MARCH: u64 = 1_709_251_200;

fn reader(path: &Path, now: u64) -> Reader {
    Reader::open(path, windrose_model::History::default().retention, now).unwrap()
}

fn usage(reader: &Reader, [from, to]: [Option<u64>; 2], period: Period) -> Vec<(String, u64)> {
    let usage =
        reader.usage(Span { from, to }, period, Breakdown::Endpoint, None).unwrap().unwrap();
    usage.rows.into_iter().map(|it| (it.period, it.count)).collect()
}

#[test]
fn any_range_adds_up_and_each_period_is_kept_for_its_own_time() {
    let folder = TestDir::default();
    let (path, now) = (folder.path().join("history"), MARCH + DAY / 2);
    let mut store = Store::open(&path).unwrap();
    let row = |time| {
        let part = Part {
            name: "192.0.2.1".into(),
            count: 1,
            samples: 1,
            sum: (time / 600 % 2) as f64,
            ..Part::default()
        };
        Row { time, subject: "www".into(), total: 1, ttls: 30, parts: vec![part] }
    };
    let times = (MARCH - 40 * DAY..now).step_by(600);
    store
        .record(&Batch { rows: times.clone().map(row).collect(), events: Vec::new() }, None)
        .unwrap();
    while store.prune(windrose_model::History::default().retention, now).unwrap() {}

    let (reader, mut random) = (reader(&path, now), fastrand::Rng::with_seed(1));
    for _ in 0..100 {
        let (from, to) = (now - 3600 * random.u64(25..35 * 24), now - 60 * random.u64(0..25 * 60));
        let expected = times.clone().filter(|it| (from..to).contains(it)).count() as u64;
        assert_eq!(usage(&reader, [Some(from), Some(to)], Period::All), [("all".into(), expected)]);
    }
    let months = [("2024-01", 11 * 144), ("2024-02", 29 * 144), ("2024-03", 72)]
        .map(|(name, count)| (name.into(), count));
    assert_eq!(usage(&reader, [None; 2], Period::Month), months);
    assert_eq!(
        [Period::Minute, Period::Hour].map(|it| usage(&reader, [None; 2], it).len()),
        [25 * 6, 35 * 24]
    );

    let series = |days| {
        reader.series("www", now - days * DAY..now).map(|(step, rows)| (step, rows.len())).unwrap()
    };
    assert_eq!([1, 30, 365].map(series), [(60, 1440), (3600, 720), (DAY, 41)]);
    let hour = reader.series("www", now - 7 * DAY..now).unwrap().1.remove(0);
    assert_eq!(
        (hour.total, hour.ttls, hour.parts[0].samples, hour.parts[0].sum.round()),
        (6, 180, 6, 3.0)
    );
}

#[test]
fn times_are_read_as_people_write_them() {
    let read = |text| parse_time(text, MARCH + DAY).ok();
    for text in [
        "2024-03",
        "2024-03-01",
        "2024-03-01 00:00",
        "2024-03-01T00:00:00Z",
        "1709251200",
        "24h",
        " 1D ",
    ] {
        assert_eq!(read(text), Some(MARCH), "{text}");
    }
    for text in ["", "2024", "2024-02-30", "03/01/2024", "2024-03-01T00:00+01:00", "1e99", "é€€€"]
    {
        assert_eq!(read(text), None, "{text}");
    }
}

#[test]
fn the_first_format_is_read_with_what_it_has_yet_to_ship() {
    let folder = TestDir::default();
    let path = folder.write("history", include_bytes!("../fixtures/history-1.sqlite"));
    let (_, shipment) = Store::open(&path).unwrap().next_shipment(0).unwrap().unwrap();
    let collected = folder.path().join("collected");
    let mut collector = Store::open(&collected).unwrap();
    (0..2).for_each(|_| collector.receive("a", &shipment, MARCH).unwrap().unwrap());
    for reader in [path, collected].map(|it| reader(&it, MARCH + 60)) {
        assert_eq!(usage(&reader, [None; 2], Period::Day), [("2024-03-01".into(), 7)]);
        assert_eq!(reader.events(None, 0..u64::MAX, 10).unwrap()[0].message, "refused");
    }
}
