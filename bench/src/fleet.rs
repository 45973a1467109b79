//! Measures how fast a fleet fails over and recovers, and the load that it puts on NATS.

use std::cell::RefCell;
use std::thread::sleep;
use std::time::{Duration, Instant};

use hickory_proto::rr::RecordType;
use windrose_harness::{free_port, wait_until};

use crate::generator::{Generator, unpinned};
use crate::report::{heading, quantile, target};
use crate::rig::fleet_lab::FleetLab;
use crate::rig::{Fleet, Nginx, TestServer, WWW, addresses, named_service};
use crate::workload::{NAME, service};

const FAILOVER_ROUNDS: usize = 9;
const FAULT_ROUNDS: usize = 3;
const CHECKS: usize = 100;
const TRAFFIC_WINDOW: Duration = Duration::from_secs(10);

/// Waits until every node answers with `address`, or until none does if `is_answered` is false.
fn wait_for_all_nodes(fleet: &mut FleetLab, address: &str, is_answered: bool) {
    let answers_with_address = |lab: &mut TestServer, _: &mut _| {
        lab.query_groups(RecordType::A, 50).any(|reply| addresses(&reply) == [address])
    };
    for site in &mut fleet.sites {
        wait_until("the answers change", || site.run(answers_with_address) == is_answered);
    }
}

/// Stops a web server, and returns the seconds until no node answers with it. Then restores it.
fn time_failure(fleet: &mut FleetLab) -> f64 {
    let started = Instant::now();
    fleet.sites[1].web = None;
    wait_for_all_nodes(fleet, "10.1.1.1", false);
    let seconds = started.elapsed().as_secs_f64();

    fleet.sites[1].start_web();
    wait_for_all_nodes(fleet, "10.1.1.1", true);
    seconds
}

/// Drains an endpoint, and returns the seconds until no node answers with it. Then undrains it.
fn time_drain(fleet: &mut FleetLab) -> f64 {
    let started = Instant::now();
    fleet.sites[0].run(|lab, _| lab.run(&format!("drain {WWW} 10.1.2.1")));
    wait_for_all_nodes(fleet, "10.1.2.1", false);
    let seconds = started.elapsed().as_secs_f64();

    fleet.sites[0].run(|lab, _| lab.run(&format!("undrain {WWW} 10.1.2.1")));
    fleet.wait_until_recovered();
    seconds
}

/// Measures how long a failed or drained endpoint stays in the answers.
pub fn failover() {
    heading(
        "Seconds from an event until no node answers with the endpoint",
        &["Event", "Lowest", "Median", "Highest"],
    );
    let print_row = |event: &str, times: &[f64]| {
        let [lowest, median, highest] =
            [0.0, 0.5, 1.0].map(|fraction| quantile(times.iter().copied(), fraction));
        println!("| {event} | {lowest:.2} | {median:.2} | {highest:.2} |");
    };

    let cases = [
        ("An endpoint fails; every node checks it", ""),
        ("An endpoint fails; one node checks it", "from = \"s0\""),
    ];
    let mut drains = Vec::new();
    unpinned(|| {
        for (event, from) in cases {
            let check = format!("interval = 1\nfall = 2\nrise = 1\n{from}");
            let mut fleet = FleetLab::new(&check).expect("the network lab needs root");

            let mut failures = Vec::new();
            for _ in 0..FAILOVER_ROUNDS {
                // Start at a random point of the check interval.
                sleep(Duration::from_millis(fastrand::u64(..1000)));
                failures.push(time_failure(&mut fleet));
                drains.push(time_drain(&mut fleet));
            }
            print_row(event, &failures);
        }
    });
    print_row("`windrose drain` is started", &drains);

    println!();
    target("the slowest drain", quantile(drains, 1.0), ..=1.0);
}

/// The time that a fleet took to recover from one fault.
struct Recovery {
    fault: String,
    /// The seconds until all nodes agreed.
    agreed: f64,
    /// The seconds until JetStream confirmed the changes of all nodes.
    confirmed: f64,
}

/// Measures how long a fleet takes to recover from each kind of fault.
pub fn faults() {
    let recoveries = RefCell::new(Vec::new());
    let mut lookup_times = Vec::new();
    unpinned(|| {
        for _ in 0..FAULT_ROUNDS {
            let mut fleet = FleetLab::new("interval = \"500ms\"\ntimeout = \"2s\"")
                .expect("the network lab needs root");
            lookup_times.extend(fleet.run_faults(|fault, times| {
                let [agreed, confirmed] = times.map(|time| time.as_secs_f64());
                recoveries.borrow_mut().push(Recovery { fault: fault.into(), agreed, confirmed });
            }));
        }
    });
    let recoveries = recoveries.into_inner();

    heading(
        "Seconds from the end of a fault",
        &["Fault", "Until all nodes agree", "Until JetStream confirms for all"],
    );
    let first_round = &recoveries[..recoveries.len() / FAULT_ROUNDS];
    for Recovery { fault, .. } in first_round {
        let cell = |seconds: fn(&Recovery) -> f64| {
            let rounds = recoveries.iter().filter(|recovery| recovery.fault == *fault);
            let times: Vec<_> = rounds.map(|round| format!("{:.1}", seconds(round))).collect();
            times.join(", ")
        };
        let agreed = cell(|recovery| recovery.agreed);
        let confirmed = cell(|recovery| recovery.confirmed);
        println!("| {fault} | {agreed} | {confirmed} |");
    }

    println!(
        "\n- {} lookups, none failed, the slowest in {:.1?}",
        lookup_times.len(),
        lookup_times.iter().max().unwrap()
    );
    let slowest = quantile(recoveries.iter().map(|recovery| recovery.agreed), 1.0);
    target("the slowest agreement", slowest, ..=5.0);
}

/// Measures the NATS traffic of a small fleet and of a large one.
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
        traffic_of_fleet::<3>();
        traffic_of_fleet::<20>();
    });
}

/// Prints the rows for a fleet of `N` nodes.
fn traffic_of_fleet<const N: usize>() {
    let port = free_port();
    let endpoints: Vec<_> = (1..=CHECKS).map(|host| format!("127.1.0.{host}")).collect();
    let endpoints: Vec<_> = endpoints.iter().map(String::as_str).collect();
    let _web = Nginx::logging(&endpoints, port);

    let mut fleet = Fleet::<N>::serve(&service(NAME, 8, "persist = { idle = 600 }"));
    sleep(TRAFFIC_WINDOW / 5);
    measure_traffic(&mut fleet, "Idle", || sleep(TRAFFIC_WINDOW));

    let first_node = fleet.nodes[0].dns;
    measure_traffic(&mut fleet, "1,000 new affinity entries per second, made by one node", || {
        Generator::new(first_node).pace(1000.0, TRAFFIC_WINDOW);
    });

    let checked_service = format!(
        "[check.web]\ntype = \"tcp\"\nport = {port}\n{}",
        named_service("api.example.com", "check = \"web\"", &endpoints)
    );
    fleet.nodes[0].edit("[fleet]", &format!("{checked_service}[fleet]"));
    fleet.nodes[0].run("push");
    sleep(TRAFFIC_WINDOW / 2);
    measure_traffic(&mut fleet, "100 checks on every node, every 5 s", || sleep(TRAFFIC_WINDOW));
}

/// Prints one row, with the traffic that the fleet has while `work` runs.
fn measure_traffic<const N: usize>(fleet: &mut Fleet<N>, label: &str, work: impl FnOnce()) {
    let broker = fleet.nats.process.as_ref().unwrap();
    let total_bytes = |direction: &str| {
        let series = format!("windrose_fleet_bytes_total{{direction=\"{direction}\"}}");
        fleet.nodes.iter().map(|node| node.metric(&series)).sum::<f64>()
    };

    let started = Instant::now();
    let cpu_before = broker.cpu_time();
    let sent_before = total_bytes("out");
    let received_before = total_bytes("in");
    work();

    let seconds = started.elapsed().as_secs_f64();
    let broker_busy = 100.0 * (broker.cpu_time() - cpu_before).as_secs_f64() / seconds;
    let kilobyte_rate_per_node = |bytes: f64| bytes / seconds / 1e3 / N as f64;
    let sent = kilobyte_rate_per_node(total_bytes("out") - sent_before);
    let received = kilobyte_rate_per_node(total_bytes("in") - received_before);
    let broker_memory = broker.memory();
    let node_memory = fleet.nodes[1].process().memory();
    println!(
        "| {N} | {label} | {sent:.1} | {received:.1} | {broker_busy:.1}% | {broker_memory:.0} MB | {node_memory:.0} MB |"
    );
}
