//! Measures the CPU time and memory that many health checks take.

use std::net::TcpStream;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use windrose_harness::{Process, TestDir, free_port, wait_until};

use crate::report::heading;
use crate::servers::{Program, ServerConfig};

const CHECKS: usize = 10_000;
const ENDPOINTS_PER_SERVICE: usize = 10;
const INTERVAL: Duration = Duration::from_secs(5);

/// Runs TCP checks and then HTTP checks. Each endpoint has its own loopback address, and one nginx
/// on CPU 1 serves them all.
pub fn run() {
    let directory = TestDir::default();
    let port = free_port();
    let nginx = start_nginx(&directory, port);

    let columns = [
        "Type",
        "Attempts per second",
        "Failed",
        "Share of a core",
        "µs per attempt",
        "× nginx's",
        "Memory",
        "Ready after",
    ];
    heading("10,000 checks at an interval of 5 s", &columns);
    for check_type in ["tcp", "http"] {
        let server = Program::Windrose.start(ServerConfig {
            records: "www A 192.0.2.1\n",
            sections: &checked_services(check_type, port, CHECKS),
            ..ServerConfig::default()
        });
        let attempts =
            |result| server.metric(&format!("windrose_checks_total{{result=\"{result}\"}}"));
        sleep(INTERVAL);

        let passed_before = attempts("success");
        let counted_at = Instant::now();
        let server_cpu_before = server.process.cpu_time();
        let nginx_cpu_before = nginx.cpu_time();
        let started = Instant::now();
        sleep(4 * INTERVAL);

        let server_cpu = server.process.cpu_time() - server_cpu_before;
        let nginx_cpu = nginx.cpu_time() - nginx_cpu_before;
        let cpu_share = server_cpu.div_duration_f64(started.elapsed());
        let memory = server.process.memory();
        let rate = (attempts("success") - passed_before) / counted_at.elapsed().as_secs_f64();
        println!(
            "| `{check_type}` | {rate:.0} | {} | {:.0}% | {:.0} | {:.1} | {memory:.0} MB | {:.1} s |",
            attempts("failure"),
            100.0 * cpu_share,
            cpu_share / rate * 1e6,
            server_cpu.div_duration_f64(nginx_cpu),
            server.ready_after.as_secs_f64(),
        );
    }
}

/// Starts an nginx that answers on every loopback address.
pub fn start_nginx(directory: &TestDir, port: u16) -> Process {
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; worker_rlimit_nofile 9000; events {{ worker_connections 8000; }}\n\
         http {{ access_log off; server {{ listen {port} backlog=4096; return 200 ok; }} }}"
    );
    let mut command = Command::new("nginx");
    command
        .args(["-e", "stderr", "-p"])
        .arg(directory.path())
        .arg("-c")
        .arg(directory.write("nginx.conf", config));

    let nginx = Process::spawn(&mut command, &directory.path().join("log"));
    wait_until("nginx listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    nginx
}

/// Returns the configuration of one check, and of services that apply it to `count` endpoints.
pub fn checked_services(check_type: &str, port: u16, count: usize) -> String {
    let address = |number: usize| format!("127.1.{}.{}", number / 250, number % 250 + 1);
    let service = |number: usize| {
        let first = number * ENDPOINTS_PER_SERVICE;
        let endpoints: Vec<_> = (first..first + ENDPOINTS_PER_SERVICE).map(address).collect();
        format!(
            "[[service]]\nname = \"s{number}.example.com\"\ncheck = \"web\"\nendpoints = {endpoints:?}\n"
        )
    };

    let services: String = (0..count / ENDPOINTS_PER_SERVICE).map(service).collect();
    format!("[check.web]\ntype = \"{check_type}\"\nport = {port}\ninterval = 5\n{services}")
}
