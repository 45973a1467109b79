//! Tests of the history database's aggregation, retention and stored format, on a virtual clock.

use std::path::Path;

use windrose_harness::TestDir;
use windrose_history::{Batch, Breakdown, Part, Period, Reader, Row, Store, TimeRange, parse_time};

const HOUR: u64 = 3600;
const DAY: u64 = 86_400;
/// The Unix time of 2024-03-01 00:00 UTC.
const MARCH: u64 = 1_709_251_200;

fn open_reader(path: &Path, now: u64) -> Reader {
    Reader::open(path, windrose_model::History::default().retention, now).unwrap()
}

/// Returns the name and the number of answers of each period in the span.
fn usage_in(reader: &Reader, span: TimeRange, period: Period) -> Vec<(String, u64)> {
    let usage = reader.usage(span, period, Breakdown::Endpoint, None).unwrap().unwrap();
    usage.rows.into_iter().map(|row| (row.period, row.count)).collect()
}

fn all_usage(reader: &Reader, period: Period) -> Vec<(String, u64)> {
    usage_in(reader, TimeRange { from: None, to: None }, period)
}

/// Returns a row with one answer. Its sample alternates between 0 and 1 every ten minutes.
fn row_at(time: u64) -> Row {
    let endpoint = Part {
        name: "192.0.2.1".into(),
        count: 1,
        samples: 1,
        sum: (time / 600 % 2) as f64,
        ..Part::default()
    };
    Row { time, subject: "www".into(), total: 1, ttls: 30, parts: vec![endpoint] }
}

#[test]
fn any_range_adds_up_and_each_resolution_has_its_own_retention() {
    let dir = TestDir::default();
    let path = dir.path().join("history");
    let now = MARCH + DAY / 2;
    let times = (MARCH - 40 * DAY..now).step_by(600);

    let mut store = Store::open(&path).unwrap();
    let batch = Batch { rows: times.clone().map(row_at).collect(), events: Vec::new() };
    store.record(&batch, None).unwrap();
    while store.prune(windrose_model::History::default().retention, now).unwrap() {}

    let reader = open_reader(&path, now);
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..100 {
        let from = now - HOUR * rng.u64(25..35 * 24);
        let to = now - 60 * rng.u64(0..25 * 60);
        let expected = times.clone().filter(|time| (from..to).contains(time)).count() as u64;

        let span = TimeRange { from: Some(from), to: Some(to) };
        assert_eq!(usage_in(&reader, span, Period::All), [("all".into(), expected)]);
    }

    let months = [("2024-01", 11 * 144), ("2024-02", 29 * 144), ("2024-03", 72)];
    assert_eq!(all_usage(&reader, Period::Month), months.map(|(name, count)| (name.into(), count)));
    assert_eq!(all_usage(&reader, Period::Minute).len(), 25 * 6);
    assert_eq!(all_usage(&reader, Period::Hour).len(), 35 * 24);

    for (days, expected_step, expected_rows) in [(1, 60, 1440), (30, HOUR, 720), (365, DAY, 41)] {
        let (step, rows) = reader.series("www", now - days * DAY..now).unwrap();
        assert_eq!((step, rows.len()), (expected_step, expected_rows), "{days} days");
    }

    let (_, hours) = reader.series("www", now - 7 * DAY..now).unwrap();
    let hour = &hours[0];
    assert_eq!(hour.total, 6);
    assert_eq!(hour.ttls, 180);
    assert_eq!(hour.parts[0].samples, 6);
    assert_eq!(hour.parts[0].sum.round(), 3.0);
}

#[test]
fn times_are_parsed_as_dates_timestamps_or_ages() {
    let parse = |text| parse_time(text, MARCH + DAY).ok();

    let valid = [
        "2024-03",
        "2024-03-01",
        "2024-03-01 00:00",
        "2024-03-01T00:00:00Z",
        "1709251200",
        "24h",
        " 1D ",
    ];
    for text in valid {
        assert_eq!(parse(text), Some(MARCH), "{text}");
    }

    let invalid =
        ["", "2024", "2024-02-30", "03/01/2024", "2024-03-01T00:00+01:00", "1e99", "é€€€"];
    for text in invalid {
        assert_eq!(parse(text), None, "{text}");
    }
}

#[test]
fn a_version_1_database_is_read_and_its_pending_rows_are_replicated_once() {
    let dir = TestDir::default();
    let fixture = include_bytes!("../../../../tests/fixtures/history-1.sqlite");
    let node_path = dir.write("history", fixture);
    let (_, pending) = Store::open(&node_path).unwrap().next_shipment(0).unwrap().unwrap();

    // A second delivery must change nothing.
    let collector_path = dir.path().join("collected");
    let mut collector = Store::open(&collector_path).unwrap();
    for _ in 0..2 {
        collector.receive("a", &pending, MARCH).unwrap().unwrap();
    }

    for path in [node_path, collector_path] {
        let reader = open_reader(&path, MARCH + 60);
        assert_eq!(all_usage(&reader, Period::Day), [("2024-03-01".into(), 7)]);
        assert_eq!(reader.events(None, 0..u64::MAX, 10).unwrap()[0].message, "refused");
    }
}
