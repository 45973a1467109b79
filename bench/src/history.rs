//! Measures the dashboard and the history database with 10,000 services and 30 days of history.

use std::path::Path;
use std::time::{Duration, Instant, UNIX_EPOCH};

use hickory_proto::rr::RecordType;
use windrose_harness::{TestQuery, wait_until};
use windrose_history::{Batch, Event, EventKind, Part, QUERIES, Row, Store};

use crate::generator::unpinned;
use crate::report::{heading, quantile, target};
use crate::rig::{Browser, TestServer};
use crate::workload::{endpoints, service};

const SERVICES: usize = 10_000;
const DAYS: u64 = 30;
const EVENTS: u64 = 100_000;
const ROUNDS: usize = 7;
/// The name of the server's only worker thread.
const WORKER_THREAD: &str = "worker-0";

/// Each page's label, its URL fragment, and a CSS selector that matches once its content is drawn.
const PAGES: [(&str, &str, &str); 5] = [
    ("Overview", "", ".changes li"),
    ("A service, 24 hours", "service?name=NAME", ".chart canvas"),
    ("A service, 30 days", "service?name=NAME&range=30d", ".chart canvas"),
    ("Its policies", "policies?name=NAME", "form"),
    ("Explain", "explain?name=NAME", "table"),
];

fn service_name(number: usize) -> String {
    format!("s{number}.example.com")
}

/// Times the dashboard's pages, an export of the usage, and the writing of new history.
pub fn run() {
    let mut lab = TestServer::new("", &sites_and_services());
    lab.edit("threads = 2", "threads = 1");

    let path = lab.dir.write("state/history.sqlite", "");
    fill_database(&path);
    let megabytes = path.metadata().unwrap().len() as f64 / 1e6;

    unpinned(|| {
        lab.start();
        heading(
            &format!("10,000 services and 30 days of history, in {megabytes:.0} MB"),
            &["Page", "Median ms", "Slowest ms"],
        );
        time_pages(&lab);

        let started = Instant::now();
        let rows = lab.run("usage --from 30d --period month").lines().count() - 1;
        println!(
            "- `usage --from 30d --period month`: {rows} rows in {:.1} s",
            started.elapsed().as_secs_f64()
        );

        // The first minute lets the interval between writes settle.
        background_cpu_share(&mut lab, 60);
        println!(
            "- with every service queried each second, writing takes {:.1}% of a core",
            100.0 * background_cpu_share(&mut lab, 120)
        );
    });
}

/// Returns the configuration of eight sites, and of services with one endpoint at each.
fn sites_and_services() -> String {
    let mut config = String::new();
    for site in 0..8 {
        config +=
            &format!("[site.s{site}]\nlocation = [{}, {}]\n", site * 12 - 35, site * 40 - 140);
    }

    for number in 0..SERVICES {
        let mut section = service(&service_name(number), 8, "");
        for site in 0..8 {
            section = section
                .replace(&format!("weight = {} ", site + 1), &format!("site = \"s{site}\" "));
        }
        config += &section;
    }
    config
}

/// Loads each page several times, each time for a different service, and prints the load times.
fn time_pages(lab: &TestServer) {
    let browser = Browser::start();
    let mut slowest_of_all = 0f64;
    for (index, (label, page, selector)) in PAGES.into_iter().enumerate() {
        let poll = format!(
            "const poll = () => document.querySelector({selector:?}) ? requestAnimationFrame(() => done(performance.now())) : setTimeout(poll, 5)"
        );
        let script = format!("new Promise(done => {{ {poll}; poll() }})");
        let load_time = |round| {
            browser.open("about:blank");
            browser.show(lab, &page.replace("NAME", &service_name(1234 * round + index)));
            browser.evaluate(&script).as_f64().unwrap()
        };
        let times: Vec<_> = (0..ROUNDS).map(load_time).collect();

        let median = quantile(times.iter().copied(), 0.5);
        let slowest = quantile(times, 1.0);
        println!("| {label} | {median:.0} | {slowest:.0} |");
        slowest_of_all = slowest_of_all.max(slowest);
    }

    println!();
    target("seconds for the slowest page", slowest_of_all / 1000.0, ..1.0);
}

/// Queries every service once a second for `seconds`. Returns the fraction of a CPU core that the
/// threads other than the worker used in that time.
fn background_cpu_share(lab: &mut TestServer, seconds: u64) -> f64 {
    let started = Instant::now();
    let before = lab.process().cpu_time_excluding_thread(WORKER_THREAD);

    for second in 1..=seconds {
        for number in 0..SERVICES {
            TestQuery::new(&service_name(number), RecordType::A).exchange(lab.dns);
        }
        wait_until("the second is over", || started.elapsed() >= Duration::from_secs(second));
    }

    let used = lab.process().cpu_time_excluding_thread(WORKER_THREAD) - before;
    used.div_duration_f64(started.elapsed())
}

/// Writes a history in which every endpoint has answers in every period.
///
/// The server's own code records one minute, one hour and one day. These rows are then copied back
/// in time, as far as they are retained.
fn fill_database(path: &Path) {
    let now = UNIX_EPOCH.elapsed().unwrap().as_secs();
    let mut random = fastrand::Rng::with_seed(1);
    let row = |subject| {
        let parts = endpoints(8).enumerate().map(|(site, (address, _))| Part {
            name: address.to_string(),
            site: format!("s{site}"),
            count: random.u64(300..60_000),
            samples: 4,
            sum: random.f64() * 100.0,
        });
        let parts: Vec<_> = parts.collect();
        let total = parts.iter().map(|part| part.count).sum();
        Row { time: now, subject, total, ttls: 30 * total, parts }
    };
    let rows = (0..SERVICES).map(service_name).chain([QUERIES.into()]).map(row).collect();

    let event = |number: u64| Event {
        unix_ms: (now - DAYS * 86_400 * number / EVENTS) * 1000,
        kind: if number.is_multiple_of(2) { EventKind::Up } else { EventKind::Down },
        service: service_name(number as usize / 2 % SERVICES),
        endpoint: format!("192.0.2.{}", number / 2 % 8 + 1),
        ..Event::default()
    };
    let events = (0..EVENTS).map(event).collect();
    Store::open(path).unwrap().record(&Batch { rows, events }, None).unwrap();

    let connection = rusqlite::Connection::open(path).unwrap();
    let move_rows = "PRAGMA journal_mode = OFF; CREATE TEMP TABLE latest AS SELECT * FROM figures; DELETE FROM figures";
    connection.execute_batch(move_rows).unwrap();

    let copy = "INSERT INTO figures SELECT step, time - ?, subject, total, ttls, parts FROM latest WHERE step = ?";
    for (step, periods) in [(60, 25 * 60), (3600, DAYS * 24), (86_400, DAYS)] {
        for periods_ago in (0..=periods).rev() {
            connection.execute(copy, [periods_ago * step, step]).unwrap();
        }
    }
}
