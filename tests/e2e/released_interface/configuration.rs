//! The keys of each table in each kind of file, and the words that some keys choose from.
//!
//! The binary lists both in its error messages: a table's keys if it is given an unknown one, and
//! a key's choices if it is given none of them.

use super::fixture::{Lines, assert_kept};
use crate::rig::TestServer;

/// A word that is too unlike any key for the error to suggest one in place of the list.
const UNKNOWN: &str = "qqqqqqqq";

/// A kind of file, and the places in it to examine.
struct FileKind {
    name: &'static str,
    /// The command that reads `probe.toml`.
    command: &'static str,
    /// The name of each table, and TOML with `%` in the place of one of its keys.
    tables: &'static [(&'static str, &'static str)],
    /// The name of a table, and its keys that choose among words.
    choices: &'static [(&'static str, &'static [&'static str])],
}

const SERVER: FileKind = FileKind {
    name: "server",
    command: "check --config probe.toml",
    tables: &[
        ("", "%"),
        ("check", "[check.a]\n%"),
        ("check(agent)", "[check.a]\ntype = 'agent'\n%"),
        ("check(dns)", "[check.a]\ntype = 'dns'\nname = 'a'\n%"),
        ("check(ftp)", "[check.a]\ntype = 'ftp'\n%"),
        ("check(http)", "[check.a]\ntype = 'http'\n%"),
        ("check(https)", "[check.a]\ntype = 'https'\n%"),
        ("check(icmp)", "[check.a]\ntype = 'icmp'\n%"),
        ("check(prometheus)", "[check.a]\ntype = 'prometheus'\nseries = 'a'\ntls = true\n%"),
        ("check(rtsp)", "[check.a]\ntype = 'rtsp'\n%"),
        (
            "check(snmp)",
            "[check.a]\ntype = 'snmp'\noid = '1.3'\nuser = 'a'\nauth_password = '12345678'\n\
             privacy_password = '12345678'\n%",
        ),
        ("check(tcp)", "[check.a]\ntype = 'tcp'\n%"),
        ("client", "[[client]]\nnetwork = '10.0.0.0/8'\n%"),
        ("colouring", "[colouring]\n%"),
        ("cookies", "[cookies]\n%"),
        ("demand", "[demand]\n%"),
        ("fleet", "[fleet]\nnats = '127.0.0.1'\nnode = 'a'\n%"),
        ("forward", "[forward]\nupstreams = '127.0.0.1'\nallow = '127.0.0.1'\n%"),
        ("geo", "[geo]\n%"),
        ("history", "[history]\n%"),
        ("latency", "[latency]\n%"),
        ("latency.reflect", "[latency.reflect]\n%"),
        ("log", "[log]\n%"),
        ("log.audit", "[log.audit]\n%"),
        ("log.dnstap", "[log.dnstap]\n%"),
        ("log.queries", "[log.queries]\n%"),
        ("loss", "[loss]\n%"),
        ("meter", "[[meter]]\n%"),
        ("partition", "[fleet]\n[[partition]]\n%"),
        ("rate_limit", "[rate_limit]\n%"),
        ("server", "[server]\n%"),
        ("server.admin_tls", "[server.admin_tls]\n%"),
        ("service", "[[service]]\nname = 'a'\nendpoints = ['192.0.2.1']\n%"),
        (
            "service.all_down",
            "[[service]]\nname = 'a'\nendpoints = ['192.0.2.1']\nall_down = { % }",
        ),
        (
            "service.endpoints",
            "[[service]]\nname = 'a'\nendpoints = [{ address = '192.0.2.1', % }]",
        ),
        ("service.persist", "[[service]]\nname = 'a'\nendpoints = ['192.0.2.1']\npersist = { % }"),
        ("site", "[site.a]\n%"),
        ("site.agents", "[site.a]\nagents = [{ % }]"),
        ("subzone", "[[subzone]]\n%"),
        ("zone", "[[zone]]\nname = 'a'\nprimaries = '127.0.0.1'\n%"),
        ("zone.tsig", "[[zone]]\nname = 'a'\nprimaries = '127.0.0.1'\ntsig = { % }"),
        ("zone.tsig.secret", "[[zone]]\nname = 'a'\nprimaries = '127.0.0.1'\ntsig.secret = { % }"),
    ],
    choices: &[
        ("check", &["type"]),
        ("check(dns)", &["record"]),
        ("check(snmp)", &["auth", "privacy"]),
        ("client", &["continent", "probe"]),
        ("colouring", &["mode"]),
        ("latency", &["methods"]),
        ("latency.reflect", &["form"]),
        ("log.queries", &["clients"]),
        ("server", &["io"]),
        ("zone", &["algorithm"]),
        ("zone.tsig", &["algorithm"]),
    ],
};

const AGENT: FileKind = FileKind {
    name: "agent",
    command: "check --config probe.toml",
    tables: &[
        ("", "%\n[agent]"),
        ("agent", "[agent]\n%"),
        ("agent.servers", "[agent]\nservers = [{ % }]"),
        ("fleet", "[agent]\n[fleet]\nnats = '127.0.0.1'\nnode = 'a'\n%"),
        ("log", "[agent]\n[[log]]\n%"),
    ],
    choices: &[],
};

const POLICY_SCENARIO: FileKind = FileKind {
    name: "policy-scenario",
    command: "policy test weighted probe.toml",
    tables: &[
        ("", "endpoints = ['192.0.2.1']\n%"),
        ("client", "endpoints = ['192.0.2.1']\n[[client]]\nnetwork = '10.0.0.0/8'\n%"),
        ("endpoints", "endpoints = [{ address = '192.0.2.1', % }]"),
        ("site", "[site.a]\n%"),
        ("step", "endpoints = ['192.0.2.1']\n[[step]]\n%"),
        ("step.expect", "endpoints = ['192.0.2.1']\n[[step]]\nexpect = { % }"),
    ],
    choices: &[("step", &["type"])],
};

const LOAD_SCENARIO: FileKind = FileKind {
    name: "load-scenario",
    command: "sim load probe.toml",
    tables: &[
        ("", "%"),
        ("compare", "[[compare]]\n%"),
        ("crowd", "[[crowd]]\ngroup = 1\nat = 0\nlasts = 60\n%"),
        ("demand", "[demand]\n%"),
        ("failure", "[[failure]]\nendpoint = 1\nat = 0\nlasts = 60\n%"),
    ],
    choices: &[("", &["demand_from"])],
};

/// Has the binary read `toml` with `key` set to an unknown word. Returns the list that follows
/// `lead_in` in the error about it.
fn listed(
    server: &TestServer,
    kind: &FileKind,
    toml: &str,
    key: &str,
    lead_in: &str,
) -> Vec<String> {
    server.dir.write("probe.toml", toml.replace('%', &format!("{key} = '{UNKNOWN}'")));
    let errors = server.run_failing(kind.command);

    let error = errors.lines().find(|line| line.contains(UNKNOWN));
    let list = error.and_then(|line| line.split_once(lead_in));
    let (_, list) = list.unwrap_or_else(|| panic!("no {lead_in:?} for\n{toml}\nin\n{errors}"));
    list.split(", ").map(String::from).collect()
}

#[test]
fn configuration_keys_are_kept() {
    let server = TestServer::new("", "");
    let mut lines = Lines::new();

    for kind in [SERVER, AGENT, POLICY_SCENARIO, LOAD_SCENARIO] {
        let path = |table: &str, key: &str| {
            format!("{}: {}", kind.name, format!("{table}.{key}").trim_start_matches('.'))
        };

        // Which keys a check has depends on its type.
        for (table, toml) in kind.tables.iter().filter(|(table, _)| *table != "check") {
            let keys = listed(&server, &kind, toml, UNKNOWN, "the keys here are ");
            lines.extend(keys.iter().map(|key| path(table, key)));
        }

        for (table, keys) in kind.choices {
            let (_, toml) = kind.tables.iter().find(|(name, _)| name == table).unwrap();
            for key in *keys {
                let words = listed(&server, &kind, toml, key, "one of ");
                lines.extend(words.iter().map(|word| format!("{} = {word}", path(table, key))));
            }
        }
    }

    assert_kept("configuration", &lines);
}
