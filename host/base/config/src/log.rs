//! Reads the `[log.queries]`, `[log.dnstap]` and `[log.audit]` sections.

use std::path::Path;

use windrose_model::{Dnstap, LogFile, LogOutput, Logs, QueryLog, constraints};

use crate::table::Table;
use crate::value::Value;

const CLIENT_FORMS: [(&str, bool); 2] = [("group", false), ("address", true)];

pub(crate) fn read(root: &mut Table, state_dir: &Path) -> Logs {
    let mut logs = Logs::new(state_dir);
    let table = root.get("log").and_then(|value| value.table("a section such as [log.queries]"));
    let Some(mut table) = table else { return logs };

    let mut section = |key| table.get(key)?.table(&format!("it as a [log.{key}] section"));
    logs.queries = section("queries").map(|table| read_query_log(table, state_dir));
    logs.dnstap = section("dnstap").map(|table| read_dnstap(table, state_dir));
    if let Some(mut table) = section("audit") {
        logs.audit = read_file(&mut table, logs.audit);
    }
    logs
}

fn read_query_log(mut table: Table, state_dir: &Path) -> QueryLog {
    QueryLog {
        file: read_file(&mut table, LogFile::new(state_dir.join("queries.log"))),
        share: table.number("share", constraints::SHARE).unwrap_or(0.001),
        logs_full_addresses: table.choice("clients", &CLIENT_FORMS).unwrap_or(false),
    }
}

fn read_dnstap(mut table: Table, state_dir: &Path) -> Dnstap {
    let socket = match table.get("socket") {
        Some(socket) if table.get("file").is_some() => {
            socket.error("dnstap has both a `file` and a `socket`", "remove one of them");
            None
        }
        socket => socket.and_then(read_socket),
    };

    let default_file = LogFile::new(state_dir.join("dnstap.fstrm"));
    Dnstap {
        output: socket.unwrap_or_else(|| LogOutput::File(read_file(&mut table, default_file))),
        share: table.number("share", constraints::SHARE).unwrap_or(1.0),
    }
}

fn read_socket(value: Value) -> Option<LogOutput> {
    let text = value.text()?;
    match text.parse() {
        Ok(address) => Some(LogOutput::Tcp(address)),
        Err(_) if text.contains(':') => {
            value.expected("a socket's path, or an IP address and port such as \"127.0.0.1:6000\"")
        }
        Err(_) => value.path().map(LogOutput::Unix),
    }
}

fn read_file(table: &mut Table, default: LogFile) -> LogFile {
    LogFile {
        path: table.get("file").and_then(Value::path).unwrap_or(default.path),
        size: table
            .get("size")
            .and_then(|value| value.size(constraints::LOG_BYTES))
            .unwrap_or(default.size),
        age: table.duration("age", constraints::LOG_AGE).unwrap_or(default.age),
        keep: table.integer("keep", constraints::LOG_KEEP).unwrap_or(default.keep),
    }
}
