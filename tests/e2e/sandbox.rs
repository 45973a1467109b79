//! Modules that are costly to compile or to run, and the child process that compiles them.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use hickory_proto::rr::RecordType::A;
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, geteuid};
use windrose_harness::wait_until;
use windrose_harness::wasm::{FIRST, Policy, SECOND, branches};

use crate::assert_contains;
use crate::rig::{TestServer, WWW, named_service, service};

const ENDPOINTS: [&str; 3] = ["192.0.2.1", "192.0.2.2", "192.0.2.3"];
const API: &str = "api.example.com";
const DEGRADED: &str = "windrose_degraded{kind=\"policy\"}";

fn two_services(keys: &str) -> String {
    service(keys, &ENDPOINTS) + &named_service(API, "select = \"failover\"", &ENDPOINTS)
}

/// Returns a module that picks the second endpoint, and takes many seconds to compile.
fn slow_module() -> Vec<u8> {
    SECOND.build_with(&branches(60).repeat(3000))
}

/// Returns a module that picks the second endpoint. It compiles at once, but is too large for a
/// start to count on that.
fn large_module() -> Vec<u8> {
    SECOND.build_with(&format!("(data \"{}\")", "x".repeat(600_000)))
}

/// A compiler that is stopped, so that it cannot finish during the test.
struct StoppedCompiler(Pid);

impl StoppedCompiler {
    fn of(server: &mut TestServer) -> Self {
        let is_compiler = |id: &u32| {
            fs::read_to_string(format!("/proc/{id}/comm"))
                .is_ok_and(|name| name == "policy-compiler\n")
        };
        let mut compiler = None;
        wait_until("the compiler runs", || {
            compiler = server.process().process_tree().into_iter().find(is_compiler);
            compiler.is_some()
        });

        let id = Pid::from_raw(compiler.unwrap() as i32);
        kill(id, Signal::SIGSTOP).unwrap();
        Self(id)
    }

    fn kill(self) {
        kill(self.0, Signal::SIGKILL).unwrap();
    }
}

fn in_background(server: &TestServer, arguments: &str) -> Child {
    server.command(arguments).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap()
}

fn error_of(command: Child) -> String {
    let output = command.wait_with_output().unwrap();
    assert!(!output.status.success());
    String::from_utf8(output.stderr).unwrap()
}

fn api_address(server: &TestServer) -> String {
    server.query(API, A, 0).answers[0].data.to_string()
}

fn swap_and_roll_back_the_other_service(server: &TestServer) {
    server.dir.write("small.wasm", SECOND.build());
    server.run(&format!("policy load {API} small.wasm"));
    assert_eq!(api_address(server), ENDPOINTS[1]);
    server.run(&format!("policy rollback {API}"));
    assert_eq!(api_address(server), ENDPOINTS[0]);
}

fn cached_code(server: &TestServer) -> PathBuf {
    let mut files = fs::read_dir(server.dir.path().join("state/compiled")).unwrap();
    files.next().unwrap().unwrap().path()
}

#[test]
fn nothing_waits_for_a_load_or_a_reload_that_compiles() {
    let mut server = TestServer::serve("", &two_services("select = \"failover\" # www"));
    server.dir.write("slow.wasm", slow_module());

    let load = in_background(&server, &format!("policy load {WWW} slow.wasm"));
    let compiler = StoppedCompiler::of(&mut server);
    swap_and_roll_back_the_other_service(&server);
    server.run("reload");
    compiler.kill();
    assert_contains!(error_of(load), "the compiler was killed");

    server.dir.write("slow.wasm", FIRST.build_with(&branches(61).repeat(3000)));
    server.edit("\"failover\" # www", "\"slow.wasm\"");
    let reload = in_background(&server, "reload");
    let compiler = StoppedCompiler::of(&mut server);
    swap_and_roll_back_the_other_service(&server);
    compiler.kill();
    assert_contains!(error_of(reload), "the compiler was killed");
    assert_eq!(server.answered_addresses(), [ENDPOINTS[0]]);
}

#[test]
fn a_start_does_not_wait_for_a_module_and_says_that_it_is_not_running() {
    let mut server = TestServer::new("", &two_services("select = \"slow.wasm\""));
    server.dir.write("slow.wasm", slow_module());
    server.start();
    let compiler = StoppedCompiler::of(&mut server);

    assert_eq!(api_address(&server), ENDPOINTS[0]);
    assert_eq!(server.answered_addresses(), ENDPOINTS);
    assert_eq!(server.metric(DEGRADED), 1.0);
    assert_contains!(
        server.run("status"),
        "slow.wasm is not running, so the fallback decides: it is being compiled"
    );
    assert_contains!(server.run(&format!("explain {WWW}")), "decided: it is being compiled");

    server.run("reload");
    server.run(&format!("policy load {WWW} failover"));
    assert_eq!(server.answered_addresses(), [ENDPOINTS[0]]);
    assert_eq!(server.metric(DEGRADED), 0.0);

    // The compiler does not outlive the server.
    server.kill();
    let state = format!("/proc/{}/stat", compiler.0);
    wait_until("the compiler has ended", || {
        fs::read_to_string(&state).map_or(true, |state| state.contains(") Z "))
    });
}

#[test]
fn a_restart_uses_cached_code_and_compiles_again_if_that_is_damaged_or_cannot_be_stored() {
    let mut server = TestServer::serve("", &two_services("select = \"failover\""));
    server.dir.write("large.wasm", large_module());
    server.run(&format!("policy load {WWW} large.wasm"));
    let code = cached_code(&server);
    let inode = fs::metadata(&code).unwrap().ino();

    server.restart();
    server.wait_for_answers(&[ENDPOINTS[1]]);
    assert_eq!(fs::metadata(&code).unwrap().ino(), inode);
    assert!(!server.log().contains("cached code is not used"));

    let intact = fs::read(&code).unwrap();
    fs::write(&code, &intact[1..]).unwrap();
    server.restart();
    server.wait_for_log("large.wasm is not running, so failover decides: it is being compiled");
    server.wait_for_answers(&[ENDPOINTS[1]]);
    assert_eq!(server.metric(DEGRADED), 0.0);
    assert_eq!(fs::read(&code).unwrap().len(), intact.len());

    fs::remove_dir_all(code.parent().unwrap()).unwrap();
    server.dir.write("state/compiled", "a file is in the way");
    server.restart();
    server.wait_for_log("cannot cache a compiled policy");
    server.wait_for_answers(&[ENDPOINTS[1]]);
}

#[test]
fn the_compiler_works_after_the_binary_is_replaced_and_root_is_given_up() {
    let user = if geteuid().is_root() { "user = \"nobody\"\n" } else { "" };
    let mut server = TestServer::new("", &(user.to_owned() + &service("", &ENDPOINTS)));

    fs::set_permissions(server.dir.path(), fs::Permissions::from_mode(0o755)).unwrap();

    // Another thread's child could inherit a descriptor of ours, and keep the copy from running.
    let copy = server.dir.path().join("windrose");
    let copied = Command::new("cp").arg(&server.program).arg(&copy).status();
    assert!(copied.unwrap().success());
    let original = std::mem::replace(&mut server.program, copy.clone());
    server.start();
    server.program = original;
    fs::remove_file(&copy).unwrap();
    fs::write(&copy, "another release").unwrap();

    server.load_policy(SECOND, "");
    assert_eq!(server.answered_addresses(), [ENDPOINTS[1]]);
}

#[test]
fn a_policy_that_takes_too_much_time_within_its_fuel_faults() {
    let server = TestServer::serve_with_one_worker(&two_services(""));
    let grow = "(drop (memory.grow (i32.const 0)))";
    let select = &format!(
        "(local.set 0 (i32.const 24000))
         (loop {grow} (br_if 0 (local.tee 0 (i32.sub (local.get 0) (i32.const 1))))) (i32.const 0)"
    );
    server.load_policy(Policy { select, ..FIRST }, "");

    let series =
        format!("windrose_service_faults_total{{service=\"{WWW}\",role=\"select\",kind=\"time\"}}");
    wait_until("the policy is suspended", || {
        assert!((0..50).all(|group| server.addresses(A, group).len() == 1));
        server.run(&format!("explain {WWW}")).contains("more than its share of a worker's time")
    });
    assert!(server.metric(&series) >= 1.0);
    assert_contains!(server.run(&format!("status {WWW}")), "(faults: ");
    assert_eq!(api_address(&server), ENDPOINTS[0]);
}
