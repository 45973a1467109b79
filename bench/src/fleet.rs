//! How fast a fleet acts and heals, and what it asks of its broker.

use std::cell::RefCell;
use std::thread::sleep;
use std::time::{Duration, Instant};

use hickory_proto::rr::RecordType;
use windrose_harness::{free_port, wait_until};

use crate::generator::{Generator, unpinned};
use crate::report::{heading, quantile, target};
use crate::rig::fleet_lab::Scene;
use crate::rig::{Fleet, Lab, Nginx, WWW, addresses, named_service};
use crate::workload::{NAME, service};

const TRIALS: usize = 9;
const STORIES: usize = 3;
const CHECKS: usize = 100;
const WINDOW: Duration = Duration::from_secs(10);

/// The time until no node answers with the address, or all do.
fn until(scene: &mut Scene, started: Instant, address: &str, is_answered: bool) -> f64 {
    let has_it = |lab: &mut Lab, _: &mut _| {
        lab.survey(RecordType::A, 50).any(|it| addresses(&it) == [address])
    };
    scene
        .sites
        .iter_mut()
        .for_each(|site| wait_until("the answers change", || site.with(has_it) == is_answered));
    started.elapsed().as_secs_f64()
}

pub fn failover() {
    heading(
        "From an event to its end in every node's answers, in s",
        &["Event", "Lowest", "Median", "Highest"],
    );
    let row = |event: &str, times: &[f64]| {
        println!(
            "| {event} | {} |",
            [0.0, 0.5, 1.0]
                .map(|at| format!("{:.2}", quantile(times.iter().copied(), at)))
                .join(" | ")
        )
    };
    let mut drains = Vec::new();
    unpinned(|| {
        for (event, from) in [
            ("An endpoint fails; every node checks it", ""),
            ("An endpoint fails; one node checks it", "from = \"s0\""),
        ] {
            let mut scene = Scene::new(&format!("interval = 1\nfall = 2\nrise = 1\n{from}"))
                .expect("the network lab needs root");
            let trial = |_| {
                sleep(Duration::from_millis(fastrand::u64(..1000)));
                let started = Instant::now();
                scene.sites[1].web = None;
                let time = until(&mut scene, started, "10.1.1.1", false);
                scene.sites[1].start_web();
                until(&mut scene, started, "10.1.1.1", true);
                let started = Instant::now();
                scene.sites[0].with(|lab, _| lab.run(&format!("drain {WWW} 10.1.2.1")));
                drains.push(until(&mut scene, started, "10.1.2.1", false));
                scene.sites[0].with(|lab, _| lab.run(&format!("undrain {WWW} 10.1.2.1")));
                scene.healed();
                time
            };
            row(event, &Vec::from_iter((0..TRIALS).map(trial)));
        }
    });
    row("`windrose drain` is started", &drains);
    println!();
    target("the slowest drain", quantile(drains, 1.0), ..=1.0);
}

pub fn faults() {
    let (times, mut look_ups) = (RefCell::new(Vec::new()), Vec::new());
    unpinned(|| {
        for _ in 0..STORIES {
            let mut scene = Scene::new("interval = \"500ms\"\ntimeout = \"2s\"")
                .expect("the network lab needs root");
            look_ups.extend(scene.go_through_faults(|fault, both| {
                times.borrow_mut().push((fault.to_owned(), both.map(|it| it.as_secs_f64())))
            }));
        }
    });
    let times = times.into_inner();
    heading(
        "From the end of a fault, in s",
        &["Fault", "Until all nodes agree", "Until JetStream confirms for all"],
    );
    for (fault, _) in &times[..times.len() / STORIES] {
        let column = |at: usize| {
            Vec::from_iter(
                times.iter().filter(|it| it.0 == *fault).map(|it| format!("{:.1}", it.1[at])),
            )
            .join(", ")
        };
        println!("| {fault} | {} | {} |", column(0), column(1));
    }
    println!(
        "\n- {} look-ups, none failed, the slowest in {:.1?}",
        look_ups.len(),
        look_ups.iter().max().unwrap()
    );
    target("the slowest agreement", quantile(times.iter().map(|it| it.1[0]), 1.0), ..=5.0);
}

pub fn traffic() {
    let columns = [
        "Nodes",
        "Work",
        "A node sends, kB/s",
        "A node receives, kB/s",
        "Broker's core",
        "Broker's memory",
        "A node's memory",
    ];
    heading("Traffic with one broker", &columns);
    unpinned(|| {
        measure::<3>();
        measure::<20>();
    });
}

fn measure<const N: usize>() {
    let (port, endpoints) =
        (free_port(), Vec::from_iter((1..=CHECKS).map(|it| format!("127.1.0.{it}"))));
    let endpoints = Vec::from_iter(endpoints.iter().map(|it| &**it));
    let _web = Nginx::logging(&endpoints, port);
    let checked = format!(
        "[check.web]\ntype = \"tcp\"\nport = {port}\n{}",
        named_service("api.example.com", "check = \"web\"", &endpoints)
    );
    let mut fleet = Fleet::<N>::serve(&service(NAME, 8, "persist = { idle = 600 }"));
    let row = |fleet: &Fleet<N>, work: &str, during: &dyn Fn()| {
        let broker = fleet.nats.process.as_ref().unwrap();
        let bytes = |direction| {
            fleet
                .nodes
                .iter()
                .map(|it| {
                    it.metric(&format!("windrose_fleet_bytes_total{{direction=\"{direction}\"}}"))
                })
                .sum::<f64>()
        };
        let (started, cpu, before) = (Instant::now(), broker.cpu_time(), ["out", "in"].map(bytes));
        during();
        let seconds = started.elapsed().as_secs_f64();
        let (busy, after) =
            ((broker.cpu_time() - cpu).as_secs_f64() / seconds, ["out", "in"].map(bytes));
        let [sent, received] = [0, 1].map(|at| (after[at] - before[at]) / seconds / 1e3 / N as f64);
        format!(
            "| {N} | {work} | {sent:.1} | {received:.1} | {:.1}% | {:.0} MB |",
            100.0 * busy,
            broker.memory()
        )
    };
    let print = |fleet: &mut Fleet<N>, line: String| {
        println!("{line} {:.0} MB |", fleet.nodes[1].process().memory())
    };
    sleep(WINDOW / 5);
    let line = row(&fleet, "Idle", &|| sleep(WINDOW));
    print(&mut fleet, line);
    let line = row(&fleet, "1,000 new ties a second, made by one node", &|| {
        drop(Generator::new(fleet.nodes[0].dns).pace(1000.0, WINDOW))
    });
    print(&mut fleet, line);
    fleet.nodes[0].edit("[fleet]", &format!("{checked}[fleet]"));
    fleet.nodes[0].run("push");
    sleep(WINDOW / 2);
    let line = row(&fleet, "100 checks on every node, every 5 s", &|| sleep(WINDOW));
    print(&mut fleet, line);
}
