//! What many checks cost.

use std::process::Command;
use std::time::{Duration, Instant};

use windrose_harness::{Process, TestDir, free_port};

use crate::report::heading;
use crate::servers::{Content, Program};

const CHECKS: usize = 10_000;
const INTERVAL: Duration = Duration::from_secs(5);

/// One nginx on CPU 1 stands for all the endpoints, which have addresses of their own on loopback.
pub fn run() {
    let (folder, port) = (TestDir::default(), free_port());
    let address = |number: usize| format!("127.1.{}.{}", number / 250, number % 250 + 1);
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; worker_rlimit_nofile 9000; events {{ worker_connections 8000; }}\n\
         http {{ access_log off; server {{ listen {port} backlog=4096; return 200 ok; }} }}"
    );
    let mut command = Command::new("nginx");
    command
        .args(["-e", "stderr", "-p"])
        .arg(folder.path())
        .arg("-c")
        .arg(folder.write("nginx.conf", config));
    let nginx = Process::spawn(&mut command, &folder.path().join("log"));
    windrose_harness::wait_until("nginx listens", || {
        std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()
    });

    let columns = [
        "Type",
        "Attempts a second",
        "Failed",
        "Share of a core",
        "µs an attempt",
        "× nginx's",
        "Memory",
        "Ready after",
    ];
    heading("10,000 checks at an interval of 5 s", &columns);
    for kind in ["tcp", "http"] {
        let service = |number: usize| {
            let endpoints: Vec<_> = (number * 10..).take(10).map(address).collect();
            format!(
                "[[service]]\nname = \"s{number}.example.com\"\ncheck = \"it\"\nendpoints = {endpoints:?}\n"
            )
        };
        let services = &format!(
            "[check.it]\ntype = \"{kind}\"\nport = {port}\ninterval = 5\n{}",
            String::from_iter((0..CHECKS / 10).map(service))
        );
        let server = Program::Windrose.start(Content {
            records: "www A 192.0.2.1\n",
            services,
            ..Content::default()
        });
        std::thread::sleep(INTERVAL);
        let count =
            |result| server.metric(&format!("windrose_checks_total{{result=\"{result}\"}}"));
        let (passed, counted_at) = (count("success"), Instant::now());
        let (before, started) = ([&server.process, &nginx].map(Process::cpu_time), Instant::now());
        std::thread::sleep(4 * INTERVAL);
        let [ours, theirs] = [server.process.cpu_time() - before[0], nginx.cpu_time() - before[1]];
        let (share, memory) = (ours.div_duration_f64(started.elapsed()), server.process.memory());
        let rate = (count("success") - passed) / counted_at.elapsed().as_secs_f64();
        println!(
            "| `{kind}` | {rate:.0} | {} | {:.0}% | {:.0} | {:.1} | {memory:.0} MB | {:.1} s |",
            count("failure"),
            100.0 * share,
            share / rate * 1e6,
            ours.div_duration_f64(theirs),
            server.ready_after.as_secs_f64(),
        );
    }
}
