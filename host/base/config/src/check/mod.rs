//! Reads the `[check.NAME]` sections, and resolves references to checks.

mod http;
mod observers;
mod snmp;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use windrose_dns::RecordType;
use windrose_model::{
    Check, CheckMethod, CheckTiming, DnsCheck, FieldPath, FtpCheck, ObserverSpec, Protocol,
    TlsOptions, constraints,
};

use crate::secret;
use crate::site::Sites;
use crate::table::Table;
use crate::value::Value;

const SECTION_FORM: &str = "each check as a [check.NAME] section";
const DEFAULT_INTERVAL: Duration = Duration::from_secs(5);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(2);

/// The checks of a file, by name. One that could not be read is none, so that a reference to it
/// causes no further error.
pub(crate) type Checks = BTreeMap<String, Option<Arc<Check>>>;

/// Reads the keys that belong to one type of check.
type ReadOptions = fn(&mut Table) -> Option<(Protocol, Option<TlsOptions>)>;

/// A value of `type`.
#[derive(Clone, Copy)]
struct CheckType {
    port: Port,
    read: ReadOptions,
}

/// Whether a type of check has a `port`.
#[derive(Clone, Copy)]
enum Port {
    None,
    Required,
    Default(u16),
}

const TYPES: [(&str, CheckType); 10] = [
    ("http", CheckType { port: Port::Default(80), read: http::read_http }),
    ("https", CheckType { port: Port::Default(443), read: http::read_https }),
    ("tcp", CheckType { port: Port::Required, read: |_| Some((Protocol::Tcp, None)) }),
    ("ftp", CheckType { port: Port::Default(21), read: read_ftp }),
    ("rtsp", CheckType { port: Port::Default(554), read: read_rtsp }),
    ("dns", CheckType { port: Port::Default(53), read: read_dns }),
    ("icmp", CheckType { port: Port::None, read: |_| Some((Protocol::Icmp, None)) }),
    ("snmp", CheckType { port: Port::Default(161), read: snmp::read }),
    ("prometheus", CheckType { port: Port::Required, read: http::read_prometheus }),
    ("agent", CheckType { port: Port::None, read: |_| Some((Protocol::Agent, None)) }),
];

/// Reads every check. `home` is the name server's own site.
pub(crate) fn read_all(root: &mut Table, sites: &mut Sites, home: Option<&str>) -> Checks {
    let mut checks = Checks::new();
    let sections = root.get("check").and_then(|value| value.table(SECTION_FORM));
    for section in sections.into_iter().flat_map(Table::into_remaining) {
        let name = section.key.to_lowercase();
        let check = section.table(SECTION_FORM).and_then(|table| read(&name, table, sites, home));

        // TOML takes keys that differ in letter case to be different.
        if let Entry::Vacant(entry) = checks.entry(name) {
            entry.insert(check.map(Arc::new));
        } else {
            section
                .error(format!("check \"{}\" is given twice", section.key), "remove one of them");
        }
    }
    checks
}

/// Returns the check that the value names.
pub(crate) fn find(value: Value, checks: &Checks) -> Option<Arc<Check>> {
    let name = value.text()?.to_lowercase();
    if !checks.contains_key(&name) {
        value.undefined("check", &name, checks.keys().map(String::as_str));
    }
    checks.get(&name)?.clone()
}

fn read(name: &str, mut table: Table, sites: &mut Sites, home: Option<&str>) -> Option<Check> {
    table.document.record_line(&FieldPath::check(name), table.line);
    let check_type = table.require("type", "\"http\"").and_then(|value| value.choice(&TYPES));
    let (timing, timeout) = read_timing(&mut table);

    let options = check_type.and_then(|check_type| (check_type.read)(&mut table));
    let Some((check_type, (protocol, tls))) = check_type.zip(options) else {
        // It is not known which other keys belong here.
        table.ignore_unknown_keys();
        return None;
    };
    let port = match check_type.port {
        Port::None => Some(0),
        Port::Required => {
            let port =
                table.require("port", "9100").and_then(|value| value.integer(constraints::PORT));
            port.map(|port| port as u16)
        }
        Port::Default(port) => table.integer("port", constraints::PORT).or(Some(port)),
    };

    // An `agent` check runs on the endpoint's own machine.
    let mut from = ObserverSpec::default();
    let mut quorum = None;
    if protocol != Protocol::Agent {
        from = observers::read(&mut table, sites, home);
        quorum = table.integer("quorum", constraints::CHECK_COUNT);
    }
    let metric = table.get("metric").and_then(Value::text).map(Into::into);
    let scale = table.number("scale", constraints::SCALE).unwrap_or(1.0);

    let method = Arc::new(CheckMethod { port: port?, timeout, protocol, tls });
    Some(Check { name: name.into(), method, timing, from, quorum, metric, scale })
}

/// Returns a check's timing and its timeout.
fn read_timing(table: &mut Table) -> (CheckTiming, Duration) {
    let interval = table.duration("interval", constraints::CHECK_TIME).unwrap_or(DEFAULT_INTERVAL);
    let timeout = table.duration("timeout", constraints::CHECK_TIME);
    let timing = CheckTiming {
        interval,
        jitter: table
            .duration("jitter", constraints::check_jitter(interval))
            .unwrap_or(interval / 10),
        rise: table.integer("rise", constraints::CHECK_COUNT).unwrap_or(2),
        fall: table.integer("fall", constraints::CHECK_COUNT).unwrap_or(2),
    };
    (timing, timeout.unwrap_or(interval.min(DEFAULT_TIMEOUT)))
}

fn read_ftp(table: &mut Table) -> Option<(Protocol, Option<TlsOptions>)> {
    let user = table.get("user").and_then(Value::exact_text);
    let password = table.get("password").and_then(secret::read);
    let path = table.get("path").and_then(Value::exact_text).map(String::from);

    let logs_in = user.is_some() || password.is_some() || path.is_some();
    let login = (user.unwrap_or("anonymous").into(), password.unwrap_or("windrose@".into()));
    Some((Protocol::Ftp(FtpCheck { login: logs_in.then_some(login), path }), None))
}

fn read_rtsp(table: &mut Table) -> Option<(Protocol, Option<TlsOptions>)> {
    Some((Protocol::Rtsp(http::read_path(table)), None))
}

fn read_dns(table: &mut Table) -> Option<(Protocol, Option<TlsOptions>)> {
    let name = table.require("name", "\"example.com\"").and_then(Value::name);
    let record_type = table.choice("record", &DnsCheck::RECORD_TYPES).unwrap_or(RecordType::A.0);
    let expect = table.get("expect").and_then(Value::exact_text).map(Into::into);
    Some((Protocol::Dns(DnsCheck { name: name?.to_string(), record_type, expect }), None))
}
