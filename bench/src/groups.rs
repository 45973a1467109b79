//! The tables that are keyed by client groups.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, UNIX_EPOCH};

use hickory_proto::rr::RecordType;
use windrose_clients::{Figure, Reach, latency_group};
use windrose_control::{LATENCY_FILE, write_latencies};
use windrose_harness::{TestQuery, free_port};
use windrose_model::PublicKey;

use crate::generator::Generator;
use crate::report::{heading, target};
use crate::servers::{Content, Program, Server};
use crate::workload::{NAME, service};

const SITES: u32 = 17;

fn subnet(group: u32) -> IpAddr {
    Ipv4Addr::from_bits(0x0b00_0000 + (group << 8)).into()
}

/// The last byte of the group's answer.
fn answer(server: &Server, group: u32) -> u32 {
    let reply = TestQuery::new(NAME, RecordType::A).ecs(subnet(group), 24).exchange(server.address);
    reply.answers[0].data.to_string().rsplit('.').next().unwrap().parse().unwrap()
}

/// The figures come from a saved table. No agent links, so nothing is probed.
pub fn latency() {
    const GROUPS: u32 = 1_000_000;
    let names: Vec<_> = (0..SITES).map(|site| format!("s{site}")).collect();
    let (measured, mut file) = (UNIX_EPOCH.elapsed().unwrap().as_secs() as u32, Vec::new());
    let row = |group: u32| {
        let figure = |site| Figure {
            microseconds: if site == group % SITES { 10_000 } else { 90_000 },
            reach: Reach::Full,
            measured,
        };
        (latency_group(subnet(group)), 0, (0..SITES).map(|site| figure(site).to_word()).collect())
    };
    write_latencies(&mut file, &names, (0..GROUPS).map(row)).unwrap();
    let site = |it| format!("[site.s{it}]\nagents = \"{}\"\n", PublicKey([it as u8; 32]));
    let endpoint = |it| format!("{{ address = \"192.0.2.{}\", site = \"s{it}\" }},", it + 1);
    let services = &format!(
        "agents = \"127.0.0.1:{}\"\n{}[latency]\nactive = true\n[[service]]\nname = \"{NAME}\"\nselect = \"fastest\"\nendpoints = [{}]",
        free_port(),
        String::from_iter((0..SITES).map(site)),
        String::from_iter((0..SITES).map(endpoint)),
    );
    let files = &[(&*format!("state/{LATENCY_FILE}"), &file[..])];
    let server = Program::Windrose.start(Content { services, files, ..Content::default() });
    let right = (0..GROUPS)
        .step_by(49)
        .filter(|&group| answer(&server, group) == group % SITES + 1)
        .count();
    let (held, peak) = (server.metric("windrose_latency_groups"), server.process.peak_memory());
    heading(
        "A million client groups with latency to 17 sites",
        &[
            "Groups held",
            "Sampled groups at their fastest site",
            "File",
            "Ready after",
            "Memory",
            "Peak",
        ],
    );
    println!(
        "| {held} | {right} of {} | {:.0} MB | {:.1} s | {:.0} MB | {peak:.0} MB |\n",
        GROUPS.div_ceil(49),
        file.len() as f64 / 1e6,
        server.ready_after.as_secs_f64(),
        server.process.memory()
    );
    target("peak MB", peak, ..250.0);
    target("groups that found no room", f64::from(GROUPS) - held, ..=0.0);
}

/// The regular groups hold an endpoint that the policy would no longer give them, so that one which
/// is evicted shows.
pub fn flood() {
    const REGULARS: u32 = 50_000;
    let services = &service(NAME, 2, "ttl = 30\nselect = \"failover\"\npersist.idle = \"1h\"");
    let server = Program::Windrose.start(Content { services, ..Content::default() });
    let kept = || (0..REGULARS).filter(|&group| answer(&server, group) == 2).count();
    server.command(&["drain", NAME, "192.0.2.1"]);
    kept();
    std::thread::sleep(Duration::from_secs(1));
    server.command(&["undrain", NAME, "192.0.2.1"]);
    let (before, mut queries, mut memory) = (kept(), 0, Vec::new());
    heading(
        "A flood of random subnets at a persistent service",
        &["Queries", "Slots used", "Memory", "Regular groups kept"],
    );
    for _ in 0..3 {
        queries += Generator::new(server.address)
            .with_seed(queries)
            .saturate(|time| time > Duration::from_secs(15))
            .sent;
        memory.push(server.process.memory());
        println!(
            "| {queries} | {} | {:.1} MB | {} of {before} |",
            server.metric("windrose_persist_entries"),
            memory.last().unwrap(),
            kept()
        );
    }
    println!();
    target("memory at the end ÷ after a third", memory[2] / memory[0], ..=1.05);
    target("regular groups evicted", (before - kept()) as f64, ..=0.0);
}
