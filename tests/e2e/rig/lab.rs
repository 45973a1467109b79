//! A server with its files, and the ways to ask it things.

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

/// Queries that a survey sends before it reads a reply.
const IN_FLIGHT: u32 = 25;

pub fn addresses(reply: &Message) -> Vec<String> {
    reply.answers.iter().map(|it| it.data.to_string()).collect()
}

pub fn scope(reply: &Message) -> u8 {
    match reply.edns.as_ref().and_then(|it| it.option(EdnsCode::Subnet)) {
        Some(EdnsOption::Subnet(subnet)) => subnet.scope_prefix(),
        _ => panic!("no client subnet in {reply}"),
    }
}

pub fn uring_is_blocked() -> bool {
    std::env::var("IO_URING").is_ok_and(|value| value == "blocked")
}

pub struct Lab {
    process: Option<Process>,
    /// The binary that serves, and that runs the commands.
    pub program: PathBuf,
    pub folder: TestDir,
    pub dns: SocketAddr,
    pub admin: SocketAddr,
    /// How far the server's clock is set off, such as `+3h`.
    pub skew: Option<&'static str>,
}

impl Lab {
    /// Writes the zone example.com with these records, and a configuration that goes on with
    /// `rest`. Keys at the start of `rest` belong to `[server]`.
    pub fn new(records: &str, rest: &str) -> Self {
        let [dns, admin] = [(); 2].map(|()| SocketAddr::from((Ipv4Addr::LOCALHOST, free_port())));
        let folder = TestDir::default();
        folder.write("example.com.zone", format!("{ZONE_HEAD}{records}\n"));
        let zone = "[[zone]]\nname = \"example.com\"\nfile = \"example.com.zone\"";
        let server = format!("[server]\nlisten = [\"{dns}\"]\nadmin = \"{admin}\"\nthreads = 2");
        folder.write("windrose.toml", format!("{zone}\n{server}\n{rest}"));
        Self { process: None, program: PathBuf::from(&*WINDROSE), folder, dns, admin, skew: None }
    }

    pub fn serve(records: &str, rest: &str) -> Self {
        let mut lab = Self::new(records, rest);
        lab.start();
        lab
    }

    /// For what depends on a policy's state, of which each core has its own.
    pub fn serve_on_one_core(rest: &str) -> Self {
        let mut lab = Self::new("", rest);
        lab.edit("threads = 2", "threads = 1");
        lab.start();
        lab
    }

    pub fn start(&mut self) {
        self.spawn(uring_is_blocked());
        self.wait_until_ready();
    }

    pub fn spawn(&mut self, block_uring: bool) {
        let (mut command, log) = (self.command("serve"), self.folder.path().join("log"));
        if let Some(skew) = self.skew {
            let library = format!(
                "/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1",
                std::env::consts::ARCH
            );
            assert!(std::path::Path::new(&library).exists(), "tests/run installs faketime");
            command.envs([
                ("LD_PRELOAD", &*library),
                ("FAKETIME", skew),
                ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
                ("FAKETIME_FORCE_MONOTONIC_FIX", "0"),
            ]);
        }
        // A filter stays with its thread and that thread's children.
        let spawn = move || {
            if block_uring {
                let calls = [
                    libc::SYS_io_uring_setup,
                    libc::SYS_io_uring_enter,
                    libc::SYS_io_uring_register,
                ];
                let (rules, refusal) = (
                    calls.map(|call| (call, Vec::new())),
                    SeccompAction::Errno(libc::EPERM as u32),
                );
                let arch = std::env::consts::ARCH.try_into().unwrap();
                let filter =
                    SeccompFilter::new(rules.into(), SeccompAction::Allow, refusal, arch).unwrap();
                seccompiler::apply_filter(&BpfProgram::try_from(filter).unwrap()).unwrap();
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

    /// Ends it as a crash would, and starts it again.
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
        self.folder.read("log")
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("the log has {text:?}"), || self.log().contains(text));
    }

    #[track_caller]
    pub fn edit(&self, from: &str, to: &str) {
        self.folder.edit("windrose.toml", from, to);
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(&self.program);
        command.args(arguments.split(' ')).current_dir(self.folder.path());
        command.env("USER", "tester").env_remove("SUDO_USER");
        command
    }

    /// Runs `windrose`, which must succeed, and returns both its outputs.
    #[track_caller]
    pub fn run(&self, arguments: &str) -> String {
        outputs(&mut self.command(arguments), true)
    }

    /// Loads a module for www, as mine.wasm.
    #[track_caller]
    pub fn load(&self, policy: Policy, flags: &str) {
        self.folder.write("mine.wasm", policy.build());
        self.run(format!("policy load {WWW} mine.wasm {flags}").trim());
    }

    /// Runs `windrose`, which must fail.
    #[track_caller]
    pub fn fail(&self, arguments: &str) -> String {
        outputs(&mut self.command(arguments), false)
    }

    pub fn json(&self, arguments: &str) -> Value {
        serde_json::from_slice(&self.command(arguments).arg("--json").output().unwrap().stdout)
            .unwrap()
    }

    /// The status of the first service.
    pub fn service_status(&self) -> Value {
        self.json("status")["services"][0].take()
    }

    /// The status of its first endpoint.
    pub fn endpoint(&self) -> Value {
        self.service_status()["endpoints"][0].take()
    }

    /// Waits until that is down for a reason that holds `text`.
    #[track_caller]
    pub fn wait_for_error(&self, text: &str) {
        wait_until(&format!("the error has {text:?}"), || {
            let endpoint = self.endpoint();
            endpoint["up"] == false
                && endpoint["error"].as_str().is_some_and(|it| it.contains(text))
        });
    }

    #[track_caller]
    pub fn wait_until_up(&self) {
        wait_until("the endpoint is up", || self.endpoint()["up"] == true);
    }

    /// Edits the configuration, and puts it in force.
    #[track_caller]
    pub fn change(&self, from: &str, to: &str) {
        self.edit(from, to);
        self.run("reload");
    }

    /// The address and the scope that www gives to a /24 or /56.
    pub fn steer(&self, client: &str) -> (String, u8) {
        let address: IpAddr = client.parse().unwrap();
        let question = TestQuery::new(WWW, RecordType::A)
            .ecs(address, if address.is_ipv4() { 24 } else { 56 });
        let reply = question.exchange(self.dns);
        (addresses(&reply).join(" "), scope(&reply))
    }

    /// dig's output, with white space folded.
    #[track_caller]
    pub fn dig(&self, arguments: &str) -> String {
        let mut dig = Command::new("dig");
        dig.args(["-r", "-p", &self.dns.port().to_string(), "+tries=1", "+time=30", "+norecurse"]);
        dig.args((!arguments.contains('@')).then_some("@127.0.0.1")).args(arguments.split(' '));
        let fold = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
        outputs(&mut dig, true).lines().map(fold).collect::<Vec<_>>().join("\n")
    }

    /// The status code and the body.
    pub fn curl(&self, path: &str, arguments: &[&str]) -> (u16, String) {
        let mut curl = Command::new("curl");
        curl.args(["-sS", "--noproxy", "*", "-m", "60", "-w", "%{http_code}"]).args(arguments);
        let mut body = outputs(curl.arg(format!("http://{}{path}", self.admin)), true);
        (body.split_off(body.len() - 3).parse().unwrap(), body)
    }

    /// Makes a token, and returns it. `arguments` begin with its name.
    pub fn token(&self, arguments: &str) -> String {
        self.json(&format!("token create {arguments}"))["token"].as_str().unwrap().into()
    }

    /// Reads a route of the API, or with a body posts to it.
    pub fn call(&self, token: &str, route: &str, body: Option<Value>) -> (u16, Value) {
        let (header, body) =
            (format!("Authorization: Bearer {}", token.trim()), body.map(|it| it.to_string()));
        let arguments =
            ["-H", &header].into_iter().chain(body.iter().flat_map(|it| ["--data-binary", it]));
        let (status, text) = self.curl(&format!("/api/v1/{route}"), &Vec::from_iter(arguments));
        (status, serde_json::from_str(&text).unwrap_or(text.into()))
    }

    #[track_caller]
    pub fn read(&self, route: &str) -> Value {
        let (status, body) = self.call(&self.folder.read("state/admin.token"), route, None);
        assert_eq!(status, 200, "{body}");
        body
    }

    /// Ends it as SIGTERM does.
    pub fn stop(&mut self) {
        self.process().signal(Signal::SIGTERM);
        assert!(self.process().wait().success());
    }

    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        let (_, page) = self.curl("/metrics", &[]);
        let value = page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("{series} is not in:\n{page}")).parse().unwrap()
    }

    /// Asks from the /24 with this number. Each query has a port of its own, so they reach all cores.
    pub fn ask(&self, name: &str, record_type: RecordType, group: u32) -> Message {
        self.send(name, record_type, group).reply()
    }

    fn send(&self, name: &str, record_type: RecordType, group: u32) -> PendingQuery {
        let subnet = Ipv4Addr::from_bits(0x0a00_0000 + (group << 8));
        TestQuery::new(name, record_type).ecs(subnet.into(), 24).send(self.dns)
    }

    /// The addresses of one reply for www, in order.
    pub fn addresses(&self, record_type: RecordType, group: u32) -> Vec<String> {
        addresses(&self.ask(WWW, record_type, group))
    }

    /// The replies for www to the first `count` groups.
    pub fn survey(&self, record_type: RecordType, count: u32) -> impl Iterator<Item = Message> {
        let batch = move |first| {
            let groups = first..count.min(first + IN_FLIGHT);
            groups.map(|group| self.send(WWW, record_type, group)).collect::<Vec<_>>()
        };
        (0..count).step_by(IN_FLIGHT as usize).flat_map(batch).map(PendingQuery::reply)
    }

    /// The share of `count` replies for www that held each address. None may be empty.
    pub fn spread(&self, record_type: RecordType, count: u32) -> BTreeMap<String, f64> {
        let mut shares = BTreeMap::new();
        for reply in self.survey(record_type, count) {
            assert!(!reply.answers.is_empty(), "an empty answer");
            for address in addresses(&reply) {
                *shares.entry(address).or_default() += 1.0 / f64::from(count);
            }
        }
        shares
    }

    /// Every IPv4 address that www is answered with now.
    pub fn answered(&self) -> Vec<String> {
        self.spread(RecordType::A, 300).into_keys().collect()
    }

    #[track_caller]
    pub fn wait_for_answers(&self, expected: &[&str]) {
        wait_until(&format!("the answers are {expected:?}"), || self.answered() == expected);
    }

    /// Each share must be within five standard deviations.
    #[track_caller]
    pub fn assert_spread(&self, record_type: RecordType, count: u32, expected: &[(&str, f64)]) {
        let spread = self.spread(record_type, count);
        let is_near = |&(address, share): &(&str, f64)| {
            let tolerance = 5.0 * (share * (1.0 - share) / f64::from(count)).sqrt() + 1e-9;
            spread.get(address).is_some_and(|found| (found - share).abs() <= tolerance)
        };
        assert!(spread.len() == expected.len() && expected.iter().all(is_near), "{spread:?}");
    }
}

#[track_caller]
pub fn outputs(command: &mut Command, succeeds: bool) -> String {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("{command:?}: {error}; tests/run installs it"));
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into();
    assert_eq!(output.status.code().map(|code| code == 0), Some(succeeds), "{command:?}:\n{text}");
    text
}
