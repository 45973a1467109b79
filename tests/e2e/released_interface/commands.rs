//! Commands and flags, from their help, and the JSON of the commands that need no server.

use serde_json::Value;

use super::fixture::{Lines, assert_kept};
use crate::rig::{TestServer, service};

/// Flags that the help does not show. A running server starts its successor with `--take-over`.
const HIDDEN_FLAGS: [&str; 2] = ["serve --take-over", "sim load --utilization 0.5"];

/// Adds the arguments and flags of a command, and those of its subcommands. `words` is empty, or
/// ends in a space.
fn describe_command(server: &TestServer, words: &str, lines: &mut Lines) {
    let help = server.run(&format!("{words}-h"));
    let command = format!("windrose {words}");
    lines.insert(command.trim().into());

    let mut heading = "";
    let mut arguments = 0;
    // The argument or flag that is being described. Its text may go on in the next line.
    let mut subject = String::new();
    for line in help.lines().filter(|line| !line.trim().is_empty()) {
        let syntax = line.trim().split("  ").next().unwrap();
        let indent = line.len() - line.trim_start().len();

        match (indent, heading) {
            (0, _) => heading = line,
            (2, "Commands:") if syntax == "help" => {}
            (2, "Commands:") => describe_command(server, &format!("{words}{syntax} "), lines),
            (2, "Arguments:") => {
                arguments += 1;
                subject = format!("{command}argument {arguments}");
                let presence = if syntax.starts_with('<') { "required" } else { "optional" };
                let repeats = if syntax.ends_with("...") { ", and repeats" } else { "" };
                lines.insert(format!("{subject} is {presence}{repeats}"));
            }
            (2 | 6, _) if syntax.starts_with('-') => {
                let value = if syntax.contains('<') { " VALUE" } else { "" };
                for flag in syntax.split([',', ' ']).filter(|word| word.starts_with('-')) {
                    subject = format!("{command}{flag}");
                    lines.insert(format!("{subject}{value}"));
                }
            }
            _ => {}
        }

        if let Some((_, rest)) = line.split_once("[possible values: ") {
            let values = rest.split(']').next().unwrap().split(", ");
            lines.extend(values.map(|value| format!("{subject} = {value}")));
        }
    }
}

#[test]
fn commands_and_flags_are_kept() {
    let server = TestServer::new("", "");
    let mut lines = Lines::new();

    describe_command(&server, "", &mut lines);
    for words in HIDDEN_FLAGS {
        // An unknown flag before `-h` is an error.
        server.run(&format!("{words} -h"));
        lines.insert(format!("windrose {words}"));
    }

    assert_kept("commands", &lines);
}

/// Adds the path of every field in a JSON value.
fn describe_fields(path: &str, value: &Value, lines: &mut Lines) {
    match value {
        Value::Object(fields) => {
            for (name, field) in fields {
                let path = format!("{path}.{name}");
                describe_fields(&path, field, lines);
                lines.insert(path);
            }
        }
        Value::Array(items) => {
            for item in items {
                describe_fields(&format!("{path}[]"), item, lines);
            }
        }
        _ => {}
    }
}

/// The other commands print what the API returns.
#[test]
fn the_json_of_local_commands_is_kept() {
    let server = TestServer::new("www A 192.0.2.9", &service("", &["192.0.2.1"]));
    let key = server.run("key");
    let agent =
        format!("[agent]\nservers = [{{ address = \"127.0.0.1\", key = {:?} }}]", key.trim());
    let load = "crowd = { group = 1, at = 0, lasts = 60, factor = 2 }\n\
                failure = { endpoint = 1, at = 0, lasts = 60 }";
    let scenario = "endpoints = [\"192.0.2.1\"]\n[[step]]\nexpect.shares = { \"192.0.2.1\" = 1 }";
    let files = [
        ("agent.toml", agent),
        ("faulty.toml", "[server]".into()),
        ("load.toml", load.into()),
        ("matrix", "10 20 30\n".repeat(3)),
        ("trace.csv", "0,a,x.example,60\n".into()),
        ("gdnsd/zones/example.com", windrose_harness::ZONE_HEAD.into()),
        ("scenario.toml", scenario.into()),
    ];
    for (name, text) in files {
        server.dir.write(name, text);
    }

    let commands = [
        ("check", ""),
        ("check", " --config agent.toml"),
        ("check", " --config faulty.toml"),
        ("key", ""),
        ("init", " --zone example.org --config new.toml"),
        ("import gdnsd", " gdnsd --config imported.toml"),
        ("policy list", ""),
        ("policy test", " hash scenario.toml"),
        ("sim cache", " trace.csv"),
        ("sim latency", " --sites 2 --runs 2 --matrix matrix matrix"),
        ("sim load", " load.toml --runs 1 --lasts 10m --select weighted"),
    ];
    let mut lines = Lines::new();
    for (command, arguments) in commands {
        let output = server.json(&format!("{command}{arguments}"));
        describe_fields(&format!("windrose {command}: "), &output, &mut lines);
    }

    assert_kept("command-output", &lines);
}
