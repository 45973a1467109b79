//! The dashboard and the database with 10,000 services and 30 days of history.

use std::path::Path;
use std::time::{Duration, Instant, UNIX_EPOCH};

use hickory_proto::rr::RecordType;
use windrose_harness::{TestQuery, wait_until};
use windrose_history::{Batch, Event, Kind, Part, QUERIES, Row, Store};

use crate::generator::unpinned;
use crate::report::{heading, median, quantile, target};
use crate::rig::{Browser, Lab};
use crate::workload::{endpoints, service};

const SERVICES: usize = 10_000;
const DAYS: u64 = 30;
const EVENTS: u64 = 100_000;
const ROUNDS: usize = 7;

fn name(number: usize) -> String {
    format!("s{number}.example.com")
}

pub fn run() {
    let sites = (0..8)
        .map(|it| format!("[site.s{it}]\nlocation = [{}, {}]\n", it * 12 - 35, it * 40 - 140));
    let services = (0..SERVICES).map(|number| {
        let text = service(&name(number), 8, "");
        (0..8).fold(text, |text, it| {
            text.replace(&format!("weight = {} ", it + 1), &format!("site = \"s{it}\" "))
        })
    });
    let mut lab = Lab::new("", &String::from_iter(sites.chain(services)));
    lab.edit("threads = 2", "threads = 1");
    let path = lab.folder.write("state/history.sqlite", "");
    fill(&path);
    let size = path.metadata().unwrap().len() as f64 / 1e6;

    unpinned(|| {
        lab.start();
        let browser = Browser::start();
        let pages = [
            ("Overview", "", ".changes li"),
            ("A service, 24 hours", "service?name=NAME", ".chart canvas"),
            ("A service, 30 days", "service?name=NAME&range=30d", ".chart canvas"),
            ("Its policies", "policies?name=NAME", "form"),
            ("Explain", "explain?name=NAME", "table"),
        ];
        heading(
            &format!("10,000 services and 30 days of history, in {size:.0} MB"),
            &["Page", "Median ms", "Slowest ms"],
        );
        let mut slowest = 0f64;
        for (index, (label, page, ready)) in pages.into_iter().enumerate() {
            let load = |round| {
                browser.open("about:blank");
                browser.show(&lab, &page.replace("NAME", &name(1234 * round + index)));
                let poll = format!(
                    "const poll = () => document.querySelector({ready:?}) ? requestAnimationFrame(() => done(performance.now())) : setTimeout(poll, 5)"
                );
                browser
                    .evaluate(&format!("new Promise(done => {{ {poll}; poll() }})"))
                    .as_f64()
                    .unwrap()
            };
            let times: Vec<_> = (0..ROUNDS).map(load).collect();
            let worst = quantile(times.iter().copied(), 1.0);
            println!("| {label} | {:.0} | {worst:.0} |", median(&times, |it| *it));
            slowest = slowest.max(worst);
        }
        println!();
        target("seconds for the slowest page", slowest / 1000.0, ..1.0);
        drop(browser);

        let started = Instant::now();
        let rows = lab.run("usage --from 30d --period month").lines().count() - 1;
        println!(
            "- `usage --from 30d --period month`: {rows} rows in {:.1} s",
            started.elapsed().as_secs_f64()
        );
        println!(
            "- with every service asked each second, writing takes {:.1}% of a core",
            100.0 * writing_share(&mut lab)
        );
    });
}

/// The share of a core that threads other than the one for queries take, once the pause has settled.
fn writing_share(lab: &mut Lab) -> f64 {
    let mut busy_for = |seconds| {
        let (started, before) = (Instant::now(), lab.process().cpu_time_excluding_thread("core-0"));
        for second in 1..=seconds {
            (0..SERVICES)
                .for_each(|it| drop(TestQuery::new(&name(it), RecordType::A).exchange(lab.dns)));
            wait_until("the second is over", || started.elapsed() >= Duration::from_secs(second));
        }
        (lab.process().cpu_time_excluding_thread("core-0") - before)
            .div_duration_f64(started.elapsed())
    };
    busy_for(60);
    busy_for(120)
}

/// Every endpoint has answers in every period. One period of each length is recorded as the server does it,
/// and copied back in time for as long as it is kept.
fn fill(path: &Path) {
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
        let total = parts.iter().map(|it| it.count).sum();
        Row { time: now, subject, total, ttls: 30 * total, parts }
    };
    let event = |number: u64| Event {
        unix_ms: (now - DAYS * 86_400 * number / EVENTS) * 1000,
        kind: if number.is_multiple_of(2) { Kind::Up } else { Kind::Down },
        service: name(number as usize / 2 % SERVICES),
        endpoint: format!("192.0.2.{}", number / 2 % 8 + 1),
        ..Event::default()
    };
    let rows = (0..SERVICES).map(name).chain([QUERIES.into()]).map(row).collect();
    Store::open(path)
        .unwrap()
        .record(&Batch { rows, events: (0..EVENTS).map(event).collect() }, None)
        .unwrap();

    let connection = rusqlite::Connection::open(path).unwrap();
    connection.execute_batch("PRAGMA journal_mode = OFF; CREATE TEMP TABLE latest AS SELECT * FROM figures; DELETE FROM figures").unwrap();
    for (step, periods) in [(60, 25 * 60), (3600, DAYS * 24), (86_400, DAYS)] {
        for back in (0..=periods).rev() {
            let copy = "INSERT INTO figures SELECT step, time - ?, subject, total, ttls, parts FROM latest WHERE step = ?";
            connection.execute(copy, [back * step, step]).unwrap();
        }
    }
}
