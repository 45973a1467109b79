//! Measures the tables that are keyed by client group: the latency table and the persistence table.

use std::net::{IpAddr, Ipv4Addr};
use std::thread::sleep;
use std::time::{Duration, Instant, UNIX_EPOCH};

use hickory_proto::rr::RecordType;
use windrose_client_data::{LATENCY_FILE, write_latencies};
use windrose_clients::{Reach, RttMeasurement, resolver_group};
use windrose_harness::{TestQuery, free_port, wait_until};
use windrose_model::PublicKey;

use crate::generator::Generator;
use crate::report::{heading, target};
use crate::servers::{Program, Server, ServerConfig};
use crate::workload::{NAME, service};

const SITES: u32 = 17;
const LATENCY_GROUPS: u32 = 1_000_000;
/// One in this many groups of the latency table is queried.
const SAMPLE_STEP: u32 = 49;
const REGULAR_GROUPS: u32 = 50_000;

/// Returns the /24 of the client group with this number.
fn subnet(group: u32) -> IpAddr {
    Ipv4Addr::from_bits(0x0b00_0000 + (group << 8)).into()
}

/// Sends a query for the client group, and returns the last byte of the address in the answer.
fn answered_host(server: &Server, group: u32) -> u32 {
    let reply = TestQuery::new(NAME, RecordType::A).ecs(subnet(group), 24).exchange(server.address);
    let address = reply.answers[0].data.to_string();
    address.rsplit('.').next().unwrap().parse().unwrap()
}

/// Returns a saved latency table, in which the fastest site of each group is `group % SITES`.
fn latency_file() -> Vec<u8> {
    let names: Vec<_> = (0..SITES).map(|site| format!("s{site}")).collect();
    let measured = UNIX_EPOCH.elapsed().unwrap().as_secs() as u32;
    let row = |group: u32| {
        let rtt = |site| RttMeasurement {
            microseconds: if site == group % SITES { 10_000 } else { 90_000 },
            reach: Reach::Full,
            measured_at: measured,
        };
        (resolver_group(subnet(group)), 0, (0..SITES).map(|site| rtt(site).to_word()).collect())
    };

    let mut file = Vec::new();
    write_latencies(&mut file, &names, (0..LATENCY_GROUPS).map(row)).unwrap();
    file
}

/// Measures a server that starts with a full latency table. No agent connects, so nothing is probed.
pub fn latency_table() {
    let site = |site| format!("[site.s{site}]\nagents = \"{}\"\n", PublicKey([site as u8; 32]));
    let endpoint = |site| format!("{{ address = \"192.0.2.{}\", site = \"s{site}\" }},", site + 1);
    let sections = &format!(
        "agents = \"127.0.0.1:{}\"\n{}[latency]\nactive = true\n[[service]]\nname = \"{NAME}\"\nselect = \"fastest\"\nendpoints = [{}]",
        free_port(),
        String::from_iter((0..SITES).map(site)),
        String::from_iter((0..SITES).map(endpoint)),
    );
    let path = format!("state/{LATENCY_FILE}");
    let file = latency_file();
    let files = &[(path.as_str(), file.as_slice())];
    let server =
        Program::Windrose.start(ServerConfig { sections, files, ..ServerConfig::default() });

    // The table is read behind the first answers.
    let first_answered = Instant::now();
    let mut stored = 0.0;
    wait_until("the table has been read", || {
        sleep(Duration::from_millis(200));
        let before = std::mem::replace(&mut stored, server.metric("windrose_latency_groups"));
        stored > 0.0 && stored == before
    });
    let read_after = server.ready_after + first_answered.elapsed();

    let at_fastest_site = (0..LATENCY_GROUPS)
        .step_by(SAMPLE_STEP as usize)
        .filter(|&group| answered_host(&server, group) == group % SITES + 1)
        .count();
    let peak = server.process.peak_memory();

    let columns = [
        "Groups held",
        "Sampled groups at their fastest site",
        "File",
        "First answer after",
        "Read within",
        "Memory",
        "Peak",
    ];
    heading("A million client groups with latency to 17 sites", &columns);
    println!(
        "| {stored} | {at_fastest_site} of {} | {:.0} MB | {:.2} s | {:.1} s | {:.0} MB | {peak:.0} MB |\n",
        LATENCY_GROUPS.div_ceil(SAMPLE_STEP),
        file.len() as f64 / 1e6,
        server.ready_after.as_secs_f64(),
        read_after.as_secs_f64(),
        server.process.memory()
    );
    target("peak MB", peak, ..250.0);
    target("groups that did not fit in the table", f64::from(LATENCY_GROUPS) - stored, ..=0.0);
}

/// Floods a persistent service with random ECS prefixes.
///
/// The regular client groups have affinity to an endpoint that the policy would no longer pick, so
/// an eviction would change their answer.
pub fn persistence_flood() {
    let sections = &service(NAME, 2, "ttl = 30\nselect = \"failover\"\npersist.idle = \"1h\"");
    let server = Program::Windrose.start(ServerConfig { sections, ..ServerConfig::default() });
    let count_on_second_endpoint =
        || (0..REGULAR_GROUPS).filter(|&group| answered_host(&server, group) == 2).count();

    // Create the affinity entries while only the second endpoint is eligible.
    server.command(&["drain", NAME, "192.0.2.1"]);
    count_on_second_endpoint();
    std::thread::sleep(Duration::from_secs(1));
    server.command(&["undrain", NAME, "192.0.2.1"]);
    let before = count_on_second_endpoint();

    heading(
        "A flood of random ECS prefixes at a persistent service",
        &["Queries", "Slots used", "Memory", "Regular groups kept"],
    );
    let mut queries = 0;
    let mut memory_by_stage = Vec::new();
    for _ in 0..3 {
        let generator = Generator::new(server.address).with_seed(queries);
        queries += generator.saturate(|elapsed| elapsed > Duration::from_secs(15)).sent;

        let memory = server.process.memory();
        memory_by_stage.push(memory);
        println!(
            "| {queries} | {} | {memory:.1} MB | {} of {before} |",
            server.metric("windrose_persist_entries"),
            count_on_second_endpoint()
        );
    }

    println!();
    target("memory at the end ÷ after a third", memory_by_stage[2] / memory_by_stage[0], ..=1.05);
    target("regular groups evicted", (before - count_on_second_endpoint()) as f64, ..=0.0);
}
