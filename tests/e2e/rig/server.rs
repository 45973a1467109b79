//! A Windrose server under test, with its files and its DNS, command-line and HTTP clients.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType;
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use nix::libc;
use nix::sys::signal::Signal;
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};
use serde_json::Value;
use windrose_harness::wasm::Policy;
use windrose_harness::{
    PendingQuery, Process, TestDir, TestQuery, ZONE_HEAD, free_port, wait_until,
};

/// The path of the binary under test: `WINDROSE_UNDER_TEST`, or else the one that Cargo has built.
pub static WINDROSE: LazyLock<String> = LazyLock::new(|| {
    std::env::var("WINDROSE_UNDER_TEST").unwrap_or_else(|_| env!("CARGO_BIN_EXE_windrose").into())
});
pub const WWW: &str = "www.example.com";

/// The number of queries in a batch, which are all sent before any reply is read.
const IN_FLIGHT: u32 = 25;

/// Returns the RDATA of each answer record, as text.
pub fn addresses(reply: &Message) -> Vec<String> {
    reply.answers.iter().map(|record| record.data.to_string()).collect()
}

/// Returns the ECS scope prefix length of a reply.
pub fn ecs_scope(reply: &Message) -> u8 {
    match reply.edns.as_ref().and_then(|edns| edns.option(EdnsCode::Subnet)) {
        Some(EdnsOption::Subnet(subnet)) => subnet.scope_prefix(),
        _ => panic!("no ECS option in {reply}"),
    }
}

/// Whether this run of the suite starts servers with io_uring blocked.
pub fn uring_is_blocked() -> bool {
    std::env::var("IO_URING").is_ok_and(|value| value == "blocked")
}

/// Makes io_uring's system calls fail in this thread and its children, as Docker's seccomp profile
/// does.
fn block_io_uring() {
    let calls = [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter, libc::SYS_io_uring_register];
    let rules = calls.map(|call| (call, Vec::new()));
    let refusal = SeccompAction::Errno(libc::EPERM as u32);
    let arch = std::env::consts::ARCH.try_into().unwrap();

    let filter = SeccompFilter::new(rules.into(), SeccompAction::Allow, refusal, arch).unwrap();
    seccompiler::apply_filter(&BpfProgram::try_from(filter).unwrap()).unwrap();
}

/// Has libfaketime shift the wall clock of a command.
fn shift_clock(command: &mut Command, offset: &str) {
    let library =
        format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
    assert!(std::path::Path::new(&library).exists(), "tests/run installs faketime");

    command.envs([
        ("LD_PRELOAD", &*library),
        ("FAKETIME", offset),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
        ("FAKETIME_FORCE_MONOTONIC_FIX", "0"),
    ]);
}

/// A server in a temporary directory, listening on loopback.
pub struct TestServer {
    process: Option<Process>,
    /// The binary that serves, and that runs the commands.
    pub program: PathBuf,
    pub dir: TestDir,
    pub dns: SocketAddr,
    pub admin: SocketAddr,
    /// The offset of the server's clock, such as `+3h`.
    pub clock_offset: Option<&'static str>,
}

impl TestServer {
    /// Writes the zone example.com with these records, and a configuration that ends with
    /// `rest`. Keys at the start of `rest` belong to `[server]`.
    pub fn new(records: &str, rest: &str) -> Self {
        let [dns, admin] = [(); 2].map(|()| SocketAddr::from((Ipv4Addr::LOCALHOST, free_port())));
        let dir = TestDir::default();
        dir.write("example.com.zone", format!("{ZONE_HEAD}{records}\n"));

        let zone = "[[zone]]\nname = \"example.com\"\nfile = \"example.com.zone\"";
        let server = format!("[server]\nlisten = [\"{dns}\"]\nadmin = \"{admin}\"\nthreads = 2");
        dir.write("windrose.toml", format!("{zone}\n{server}\n{rest}"));

        Self {
            process: None,
            program: PathBuf::from(&*WINDROSE),
            dir,
            dns,
            admin,
            clock_offset: None,
        }
    }

    /// Like [`Self::new`], but also starts the server.
    pub fn serve(records: &str, rest: &str) -> Self {
        let mut server = Self::new(records, rest);
        server.start();
        server
    }

    /// Starts a server for tests that depend on a policy's state, which each worker keeps
    /// separately.
    pub fn serve_with_one_worker(rest: &str) -> Self {
        let mut server = Self::new("", rest);
        server.edit("threads = 2", "threads = 1");
        server.start();
        server
    }

    /// Starts the server, and waits until it serves.
    pub fn start(&mut self) {
        self.spawn(uring_is_blocked());
        self.wait_until_ready();
    }

    /// Starts the server without waiting for it.
    pub fn spawn(&mut self, block_uring: bool) {
        let mut command = self.command("serve");
        let log = self.dir.path().join("log");
        if let Some(offset) = self.clock_offset {
            shift_clock(&mut command, offset);
        }

        // A seccomp filter cannot be removed, so it is applied in a thread of its own.
        let spawn = move || {
            if block_uring {
                block_io_uring();
            }
            Process::spawn(&mut command, &log)
        };
        self.process = Some(std::thread::spawn(spawn).join().unwrap());
    }

    pub fn wait_until_ready(&mut self) {
        wait_until("the server is ready", || {
            assert!(self.process().is_running(), "the server has ended");
            self.log().contains(" serving ")
        });
    }

    /// Kills the server, as in a crash, and starts it again.
    pub fn restart(&mut self) {
        self.kill();
        self.start();
    }

    pub fn kill(&mut self) {
        self.process().signal(Signal::SIGKILL);
        self.process().wait();
    }

    pub fn process(&mut self) -> &mut Process {
        self.process.as_mut().unwrap()
    }

    pub fn log(&self) -> String {
        self.dir.read("log")
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("the log has {text:?}"), || self.log().contains(text));
    }

    /// Replaces text in the configuration file.
    #[track_caller]
    pub fn edit(&self, from: &str, to: &str) {
        self.dir.edit("windrose.toml", from, to);
    }

    /// Prepares a `windrose` command, run by the user `tester` in the server's directory.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(&self.program);
        command.args(arguments.split(' ')).current_dir(self.dir.path());
        command.env("USER", "tester").env_remove("SUDO_USER");
        command
    }

    /// Runs `windrose`, which must succeed, and returns its standard output and error.
    #[track_caller]
    pub fn run(&self, arguments: &str) -> String {
        run_command(&mut self.command(arguments), true)
    }

    /// Loads a policy for www, from the file mine.wasm.
    #[track_caller]
    pub fn load_policy(&self, policy: Policy, flags: &str) {
        self.dir.write("mine.wasm", policy.build());
        self.run(format!("policy load {WWW} mine.wasm {flags}").trim());
    }

    /// Runs `windrose`, which must fail, and returns its standard output and error.
    #[track_caller]
    pub fn run_failing(&self, arguments: &str) -> String {
        run_command(&mut self.command(arguments), false)
    }

    /// Runs `windrose` with `--json`, and returns its output whether or not it succeeds.
    pub fn json(&self, arguments: &str) -> Value {
        let output = self.command(arguments).arg("--json").output().unwrap();
        serde_json::from_slice(&output.stdout).unwrap()
    }

    /// Returns the status of the first service.
    pub fn service_status(&self) -> Value {
        self.json("status")["services"][0].take()
    }

    /// Returns the status of the first service's first endpoint.
    pub fn endpoint_status(&self) -> Value {
        self.service_status()["endpoints"][0].take()
    }

    /// Waits until the first endpoint is down with an error that contains `text`.
    #[track_caller]
    pub fn wait_for_check_error(&self, text: &str) {
        wait_until(&format!("the error has {text:?}"), || {
            let endpoint = self.endpoint_status();
            endpoint["up"] == false
                && endpoint["error"].as_str().is_some_and(|error| error.contains(text))
        });
    }

    /// Waits until the first endpoint is up.
    #[track_caller]
    pub fn wait_until_up(&self) {
        wait_until("the endpoint is up", || self.endpoint_status()["up"] == true);
    }

    /// Edits the configuration, and reloads it.
    #[track_caller]
    pub fn edit_and_reload(&self, from: &str, to: &str) {
        self.edit(from, to);
        self.run("reload");
    }

    /// Returns the answer for www and its ECS scope, for the client's /24 or /56.
    pub fn answer_and_scope(&self, client: &str) -> (String, u8) {
        let address: IpAddr = client.parse().unwrap();
        let prefix = if address.is_ipv4() { 24 } else { 56 };

        let reply = TestQuery::new(WWW, RecordType::A).ecs(address, prefix).exchange(self.dns);
        (addresses(&reply).join(" "), ecs_scope(&reply))
    }

    /// Runs dig against the server, and returns its output with white space collapsed.
    #[track_caller]
    pub fn dig(&self, arguments: &str) -> String {
        let mut dig = Command::new("dig");
        dig.args(["-r", "-p", &self.dns.port().to_string(), "+tries=1", "+time=30", "+norecurse"]);
        dig.args((!arguments.contains('@')).then_some("@127.0.0.1")).args(arguments.split(' '));

        let collapse = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
        run_command(&mut dig, true).lines().map(collapse).collect::<Vec<_>>().join("\n")
    }

    /// Requests a path from the admin address, and returns the status code and the body.
    pub fn curl(&self, path: &str, arguments: &[&str]) -> (u16, String) {
        let mut curl = Command::new("curl");
        curl.args(["-sS", "--noproxy", "*", "-m", "60", "-w", "%{http_code}"]).args(arguments);

        let mut body = run_command(curl.arg(format!("http://{}{path}", self.admin)), true);
        let status = body.split_off(body.len() - 3).parse().unwrap();
        (status, body)
    }

    /// Creates a token, and returns it. `arguments` begin with its name.
    pub fn create_token(&self, arguments: &str) -> String {
        self.json(&format!("token create {arguments}"))["token"].as_str().unwrap().into()
    }

    /// Calls an API route: with POST if there is a body, and otherwise with GET.
    pub fn api_call(&self, token: &str, route: &str, body: Option<Value>) -> (u16, Value) {
        let header = format!("Authorization: Bearer {}", token.trim());
        let body = body.map(|body| body.to_string());
        let mut arguments = vec!["-H", &header];
        if let Some(body) = &body {
            arguments.extend(["--data-binary", body]);
        }

        let (status, text) = self.curl(&format!("/api/v1/{route}"), &arguments);
        (status, serde_json::from_str(&text).unwrap_or(text.into()))
    }

    /// Gets an API route with the admin token. The request must succeed.
    #[track_caller]
    pub fn api_get(&self, route: &str) -> Value {
        let (status, body) = self.api_call(&self.dir.read("state/admin.token"), route, None);
        assert_eq!(status, 200, "{body}");
        body
    }

    /// Stops the server with SIGTERM. It must exit cleanly.
    pub fn stop(&mut self) {
        self.process().signal(Signal::SIGTERM);
        assert!(self.process().wait().success());
    }

    /// Returns the value of a series, named with its labels as on the metrics page.
    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        let (_, page) = self.curl("/metrics", &[]);
        let value = page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("{series} is not in:\n{page}")).parse().unwrap()
    }

    /// Sends a query with ECS for the /24 numbered `group` in 10.0.0.0/8. Each query has its own
    /// source port, so the queries reach all workers.
    pub fn query(&self, name: &str, record_type: RecordType, group: u32) -> Message {
        self.send(name, record_type, group).reply()
    }

    fn send(&self, name: &str, record_type: RecordType, group: u32) -> PendingQuery {
        let subnet = Ipv4Addr::from_bits(0x0a00_0000 + (group << 8));
        TestQuery::new(name, record_type).ecs(subnet.into(), 24).send(self.dns)
    }

    /// Returns the addresses of one reply for www, in order.
    pub fn addresses(&self, record_type: RecordType, group: u32) -> Vec<String> {
        addresses(&self.query(WWW, record_type, group))
    }

    /// Queries www from the first `count` client groups, and returns the replies.
    pub fn query_groups(
        &self,
        record_type: RecordType,
        count: u32,
    ) -> impl Iterator<Item = Message> {
        let batch = move |first| {
            let groups = first..count.min(first + IN_FLIGHT);
            groups.map(|group| self.send(WWW, record_type, group)).collect::<Vec<_>>()
        };
        (0..count).step_by(IN_FLIGHT as usize).flat_map(batch).map(PendingQuery::reply)
    }

    /// Returns the share of `count` replies for www that contain each address. None may be empty.
    pub fn answer_shares(&self, record_type: RecordType, count: u32) -> BTreeMap<String, f64> {
        let mut shares = BTreeMap::new();
        for reply in self.query_groups(record_type, count) {
            assert!(!reply.answers.is_empty(), "an empty answer");
            for address in addresses(&reply) {
                *shares.entry(address).or_default() += 1.0 / f64::from(count);
            }
        }
        shares
    }

    /// Returns every IPv4 address that www is answered with now.
    pub fn answered_addresses(&self) -> Vec<String> {
        self.answer_shares(RecordType::A, 300).into_keys().collect()
    }

    #[track_caller]
    pub fn wait_for_answers(&self, expected: &[&str]) {
        wait_until(&format!("the answers are {expected:?}"), || {
            self.answered_addresses() == expected
        });
    }

    /// Asserts each address's share of the answers, to within five standard deviations.
    #[track_caller]
    pub fn assert_shares(&self, record_type: RecordType, count: u32, expected: &[(&str, f64)]) {
        let shares = self.answer_shares(record_type, count);
        let is_near = |&(address, share): &(&str, f64)| {
            let tolerance = 5.0 * (share * (1.0 - share) / f64::from(count)).sqrt() + 1e-9;
            shares.get(address).is_some_and(|found| (found - share).abs() <= tolerance)
        };

        assert!(shares.len() == expected.len() && expected.iter().all(is_near), "{shares:?}");
    }
}

/// Runs a command, asserts whether it `succeeds`, and returns its standard output and error.
#[track_caller]
pub fn run_command(command: &mut Command, succeeds: bool) -> String {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("{command:?}: {error}; tests/run installs it"));
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into();

    assert_eq!(output.status.code().map(|code| code == 0), Some(succeeds), "{command:?}:\n{text}");
    text
}
