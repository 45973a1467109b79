//! `[log.queries]`, `[log.dnstap]` and `[log.audit]`

use std::path::Path;
use std::time::Duration;

use windrose_model::{Dnstap, LogFile, LogOutput, Logs, QueryLog};

use crate::table::Table;
use crate::value::Value;

const DAY: Duration = Duration::from_secs(86_400);

pub(crate) fn read(root: &mut Table, state_dir: &Path) -> Logs {
    let usual = |name| LogFile { path: state_dir.join(name), size: 100_000_000, age: DAY, keep: 7 };
    let audit = LogFile { age: 30 * DAY, keep: 12, ..usual("audit.log") };
    let Some(mut logs) = root.get("log").and_then(|it| it.table("a section such as [log.queries]"))
    else {
        return Logs { queries: None, dnstap: None, audit };
    };
    let mut section = |key| logs.get(key)?.table(&format!("it as a [log.{key}] section"));
    let queries = section("queries").map(|mut table| QueryLog {
        file: read_file(&mut table, usual("queries.log")),
        share: read_share(&mut table, 0.001),
        has_addresses: table
            .get("clients")
            .and_then(|it| it.choice(&[("group", false), ("address", true)]))
            .unwrap_or(false),
    });
    let dnstap = section("dnstap").map(|mut table| {
        let outlet = match table.get("socket") {
            Some(socket) if table.get("file").is_some() => {
                socket.error("dnstap has both a `file` and a `socket`", "remove one of them");
                None
            }
            socket => socket.and_then(read_socket),
        };
        let outlet =
            outlet.unwrap_or_else(|| LogOutput::File(read_file(&mut table, usual("dnstap.fstrm"))));
        Dnstap { output: outlet, share: read_share(&mut table, 1.0) }
    });
    let audit = section("audit").map_or(audit.clone(), |mut table| read_file(&mut table, audit));

    let dnstap_file = dnstap.as_ref().and_then(|it| match &it.output {
        LogOutput::File(file) => Some(file),
        LogOutput::Unix(_) | LogOutput::Tcp(_) => None,
    });
    let files = queries.iter().map(|it| &it.file).chain(dnstap_file).chain([&audit]);
    let paths: Vec<_> = files.map(|it| &it.path).filter(|it| !it.starts_with("/dev")).collect();
    if let Some(at) = (1..paths.len()).find(|&at| paths[..at].contains(&paths[at])) {
        logs.error(format!("two logs go to {}", paths[at].display()), "give each its own `file`");
    }
    Logs { queries, dnstap, audit }
}

fn read_share(table: &mut Table, usual: f64) -> f64 {
    table.get("share").and_then(|it| it.number(0.0..=1.0, "a share from 0 to 1")).unwrap_or(usual)
}

fn read_socket(value: Value) -> Option<LogOutput> {
    match value.text()?.parse() {
        Ok(address) => Some(LogOutput::Tcp(address)),
        Err(_) if value.text()?.contains(':') => {
            value.expected("a socket's path, or an IP address and port such as \"127.0.0.1:6000\"")
        }
        Err(_) => value.path().map(LogOutput::Unix),
    }
}

fn read_file(table: &mut Table, usual: LogFile) -> LogFile {
    let ages = Duration::from_secs(1)..=3660 * DAY;
    LogFile {
        path: table.get("file").and_then(Value::path).unwrap_or(usual.path),
        size: table
            .get("size")
            .and_then(|it| it.size(1000..=1_000_000_000_000))
            .unwrap_or(usual.size),
        age: table.get("age").and_then(|it| it.duration(ages)).unwrap_or(usual.age),
        keep: table.get("keep").and_then(|it| it.whole(0..=1000)).unwrap_or(usual.keep),
    }
}
