//! `policy new`, `policy build` and `policy test`.

use std::path::Path;
use std::process::Command;

use hickory_proto::rr::RecordType::A;
use windrose_harness::wasm::{FIRST, Policy, once_live};

use crate::assert_contains;
use crate::rig::{ROOT, TestServer, WINDROSE, WWW, run_command, service};

/// Runs a shell command in the server's directory. It shares the bundled policies' target
/// directories, so that the SDK's dependencies are not built twice.
fn shell(server: &TestServer, line: &str) -> String {
    let target =
        if line.contains("cargo test") { "policies/target/native" } else { "policies/target" };
    let bin_dir = Path::new(&*WINDROSE).parent().unwrap().display();

    let mut bash = Command::new("bash");
    bash.args(["-ec", line]).current_dir(server.dir.path());
    bash.env("PATH", format!("{bin_dir}:{}", std::env::var("PATH").unwrap()));
    run_command(bash.env("CARGO_TARGET_DIR", Path::new(ROOT).join(target)), true)
}

#[test]
fn the_tutorial_works_as_written() {
    let page = std::fs::read_to_string(Path::new(ROOT).join("docs/tutorial.md")).unwrap();
    let mut server = TestServer::new("", "");
    for file in ["windrose.toml", "example.com.zone"] {
        std::fs::remove_file(server.dir.path().join(file)).unwrap();
    }

    let port = server.dns.port().to_string();
    let mut output = String::new();
    let mut outputs_checked = 0;
    let parts: Vec<_> = page.split("```").collect();
    for pair in parts.chunks_exact(2) {
        let prose = pair[0];
        let block = pair[1];
        match block.split_once('\n').unwrap() {
            ("sh", lines) => {
                output.clear();
                for line in lines.lines() {
                    if line == "windrose serve &" {
                        server.edit("5300", &port);
                        server.edit("8053", &server.admin.port().to_string());
                        server.start();
                    } else {
                        output += &shell(&server, &line.replace("5300", &port));
                    }
                }
            }
            ("text", lines) => {
                for line in lines.lines() {
                    assert_contains!(output, line);
                }
                outputs_checked += 1;
            }
            (_, content) => {
                let (_, instruction) = prose.rsplit_once("Replace `").unwrap();
                let (file, _) = instruction.split_once('`').unwrap();
                assert!(server.dir.read(file) != content && content.lines().count() < 30);
                server.dir.write(file, content);
            }
        }
    }

    assert_eq!(outputs_checked, 4);
    assert_contains!(output, "began a trial of", "promoted", "rolled back to");
    assert!(!server.dir.read("cheapest/Cargo.toml").contains(ROOT));
    assert_contains!(
        server.run_failing("policy load www.example.com cheapest/cheapest.wasm"),
        "missing parameter `max_load`"
    );

    // A panic's message is logged, even if the policy has exceeded its log rate limit.
    let panic = "-> usize {
        (0..50).for_each(|_| windrose_sdk::log::error(\"noise\"));
        assert!(query.pool().drained == 0, \"no luck\");";
    server.dir.edit("cheapest/src/lib.rs", "-> usize {", panic);
    shell(&server, "windrose policy build cheapest");
    server.run("policy load www.example.com cheapest/cheapest.wasm --param max_load=1");

    server.run("drain www.example.com 192.0.2.1");
    assert_eq!(server.addresses(A, 0), ["192.0.2.2"]);
    server.wait_for_log("policy says: panicked at src/lib.rs");
    assert_contains!(server.log(), "no luck");
}

#[test]
fn both_templates_pass_their_scenarios_after_being_moved() {
    let server = TestServer::new("", "");
    server.dir.write("Cargo.toml", "[workspace]\n");
    for (name, flags, steps) in [("by_load", "", 3), ("Short-ttl2", "--ttl", 2)] {
        let script = format!(
            "windrose policy new new/{name} {flags}; mv new/{name} 'a {name}'; cd 'a {name}'; windrose policy test"
        );
        assert_contains!(
            shell(&server, &script),
            &format!("{name}.wasm: {steps} of {steps} steps passed")
        );
    }

    for (name, reason) in
        [("1st", "cannot name a policy"), ("test", "is taken"), ("windrose.toml", "cannot name")]
    {
        assert_contains!(server.run_failing(&format!("policy new {name}")), reason);
    }

    server.dir.write("mine/notes", "");
    assert_contains!(server.run_failing("policy new mine"), "exists already");
}

#[test]
fn without_a_toolchain_the_build_says_what_to_install() {
    let server = TestServer::new("", "");
    server.run("policy new mine");

    let mut build = Command::new(&*WINDROSE);
    build.args(["policy", "build", "mine"]).current_dir(server.dir.path()).env("PATH", "");
    assert_contains!(
        run_command(&mut build, false),
        "install Rust with rustup and run `rustup target add wasm32-unknown-unknown`"
    );
}

#[test]
fn the_example_in_c_passes_its_scenario_and_serves() {
    let server =
        TestServer::serve("", &service("answers = 2", &["192.0.2.1", "192.0.2.2", "192.0.2.3"]));
    let example = format!("{ROOT}/policies/examples/two-choices");
    let script =
        format!("'{example}/build' c.wasm; windrose policy test c.wasm '{example}/scenarios'");

    assert_contains!(shell(&server, &script), "3 of 3 steps passed");
    assert_contains!(
        server.run_failing("policy load www.example.com c.wasm --param a=1"),
        "it takes no parameters"
    );

    server.run(&format!("policy load {WWW} c.wasm"));
    server.assert_shares(
        A,
        1000,
        &["192.0.2.1", "192.0.2.2", "192.0.2.3"].map(|address| (address, 2.0 / 3.0)),
    );
    assert_eq!(server.service_status()["fallback_answers"], 0);
}

#[test]
fn a_scenario_reports_each_unmet_expectation() {
    let server = TestServer::new("", "");
    let scenario = r#"ttl = { policy = "health-ttl", min = 5 }
        endpoints = ["192.0.2.1", "192.0.2.2", "192.0.2.3 ", "2001:db8::1"]
        [[step]]
        drain = "192.0.2.3"
        expect = { shares = { "192.0.2.1" = 0.5, "192.0.2.2" = 0.5 }, ttl = [50, "1m"], scope = 24 }
        [[step]]
        type = "AAAA"
        clients = ["2001:db8::/32"]
        expect = { shares = { "2001:db8::1" = 1 }, scope = 56 }
        [[step]]
        down = ["192.0.2.1"]
        undrain = ["192.0.2.3"]
        expect = { shares = { "192.0.2.2" = 1 }, ttl = { "192.0.2.1" = 5, "192.0.2.2" = 60 }, scope = 0 }"#;

    server.dir.write("scenarios/a.toml", scenario);
    assert_contains!(
        server.run_failing("policy test hash"),
        "FAILED: step 3 (scenarios/a.toml:10)",
        "%, not 100.00%",
        "%, not 0.00%",
        "192.0.2.1 was first in no reply, so there was no TTL of 5s",
        "192.0.2.2 had a TTL of 5s, not 60s",
        "the scopes were [24], not 0",
        "hash: 2 of 3 steps passed",
    );

    // Two runs differ only in their timing.
    let [mut first, mut second] =
        [(); 2].map(|()| server.json("policy test hash")["scenarios"][0]["steps"][0].take());
    assert!(first["nanoseconds"].take().as_f64().unwrap() > 0.0);
    assert!(second["nanoseconds"].take().is_f64());
    assert_eq!(first, second);

    let mean_fuel = |index: usize| first["costs"][index]["mean_fuel"].as_f64().unwrap();
    assert!(mean_fuel(0) > mean_fuel(1));
}

#[test]
fn a_scenario_runs_on_a_virtual_clock_and_stops_at_a_fault() {
    let server = TestServer::new("", "");
    let after_a_day = once_live(
        "(if (i64.gt_u (local.get $now) (i64.const 86400000)) (then (loop (br 0)))) (i32.const 0)",
    );
    server.dir.write("mine.wasm", Policy { select: &after_a_day, ..FIRST }.build());

    let step = "[[step]]\nlasts = \"23h\"\nqueries = 100\nexpect.ttl = 77\n";
    server.dir.write("a.toml", format!("endpoints = [\"192.0.2.1\"]\n{}", step.repeat(3)));
    assert_contains!(
        server.run_failing("policy test mine.wasm a.toml"),
        "`select` ran out of fuel",
        "1 of 2 steps passed"
    );
}

#[test]
fn a_mistake_in_a_scenario_is_reported_with_its_line() {
    let server = TestServer::new("", "");
    let cases = [
        ("", "a.toml: error: there are no steps"),
        (
            "select = { limit = 1 }\n[[step]]",
            "a.toml:2: error: weighted cannot be used: it refused its parameters",
        ),
        ("select = \"hash\"\n[[step]]", "the policy that is being tested has no role here"),
        ("ttl = { min = 1 }\n[[step]]", "it is not a TTL policy"),
        (
            "[[step]]\ndown = [\"192.0.2.7\"]",
            "a.toml:3: error: \"192.0.2.7\" is not among the endpoints",
        ),
        (
            "[[step]]\nexpect.share = 1",
            "a.toml:3: error: unknown key `share`; did you mean `shares`?",
        ),
        ("[[step]]\nexpect.shares = { \"192.0.2.1\" = 100 }", "write a share from 0 to 1"),
        ("[[step]]\nexpect.ttl = [9, 1]", "one TTL, or [lowest, highest]"),
        ("[[step]]\nclients = \"10/8\"", "is neither an address nor a network"),
        ("[[step]]\nqueries = 0", "write a whole number from 1"),
    ];

    for (text, expected) in cases {
        server.dir.write("a.toml", format!("endpoints = [\"192.0.2.1\"]\n{text}"));
        assert_contains!(server.run_failing("policy test weighted a.toml"), expected);
    }

    assert_contains!(server.run_failing("policy test weighted"), "there is no directory scenarios");
    assert_contains!(server.run_failing("policy test a.toml"), "name the policy first");
}
