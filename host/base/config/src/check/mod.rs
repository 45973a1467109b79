//! `[check.NAME]`

mod observers;
mod snmp;
mod web;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use windrose_model::{
    Check, CheckMethod, CheckTiming, DnsCheck, FieldPath, FtpCheck, Protocol, TlsOptions, limits,
};

use crate::site::Sites;
use crate::table::Table;
use crate::value::Value;

/// Reads a type's own keys. It returns its usual port, if it has one, with what they say.
type Reader = fn(&mut Table) -> Option<(Option<u16>, Protocol, Option<TlsOptions>)>;

const TYPES: [(&str, Reader); 10] = [
    ("http", |table| Some((Some(80), Protocol::Http(web::read_http(table)), None))),
    ("https", |table| {
        let http = web::read_http(table);
        let tls = web::read_tls(table, &http);
        Some((Some(443), Protocol::Http(http), Some(tls)))
    }),
    ("tcp", |_| Some((None, Protocol::Tcp, None))),
    ("ftp", |table| Some((Some(21), Protocol::Ftp(read_ftp(table)), None))),
    ("rtsp", |table| {
        let path = table.get("path").and_then(web::read_path);
        Some((Some(554), Protocol::Rtsp(path.map(Into::into)), None))
    }),
    ("dns", |table| Some((Some(53), Protocol::Dns(read_dns(table)?), None))),
    ("icmp", |_| Some((Some(0), Protocol::Icmp, None))),
    ("snmp", |table| Some((Some(161), Protocol::Snmp(snmp::read(table)?), None))),
    ("prometheus", |table| {
        let http = web::read_request(table, "/metrics");
        let tls = (table.get("tls").and_then(Value::flag) == Some(true))
            .then(|| web::read_tls(table, &http));
        Some((None, Protocol::Prometheus(http, web::read_series(table)?), tls))
    }),
    ("agent", |_| Some((Some(0), Protocol::Agent, None))),
];

/// A check with errors is none, so that services which name it draw no further ones.
pub(crate) type Checks = BTreeMap<String, Option<Arc<Check>>>;

/// `home` is the name server's own site.
pub(crate) fn read_all(root: &mut Table, sites: &mut Sites, home: Option<&str>) -> Checks {
    const FORM: &str = "each check as a [check.NAME] section";
    let mut checks = Checks::new();
    for section in root.get("check").and_then(|it| it.table(FORM)).into_iter().flat_map(Table::rest)
    {
        let name = section.key.to_lowercase();
        let check = section.table(FORM).and_then(|table| read(name.clone(), table, sites, home));
        if checks.insert(name, check.map(Arc::new)).is_some() {
            section
                .error(format!("check \"{}\" is given twice", section.key), "remove one of them");
        }
    }
    checks
}

pub(crate) fn find(value: Value, checks: &Checks) -> Option<Arc<Check>> {
    let name = value.text()?.to_lowercase();
    if !checks.contains_key(&name) {
        value.undefined("check", &name, checks.keys().map(String::as_str));
    }
    checks.get(&name)?.clone()
}

fn read(name: String, mut table: Table, sites: &mut Sites, home: Option<&str>) -> Option<Check> {
    let reader = table.require("type", "\"http\"").and_then(|it| it.choice(&TYPES));
    let mut duration =
        |key, shortest| table.get(key)?.duration(shortest..=limits::LONGEST_CHECK_TIME);
    let interval =
        duration("interval", limits::SHORTEST_CHECK_TIME).unwrap_or(Duration::from_secs(5));
    let timeout = duration("timeout", limits::SHORTEST_CHECK_TIME)
        .unwrap_or(interval.min(Duration::from_secs(2)));
    let jitter = table.get("jitter").and_then(|it| it.duration(Duration::ZERO..=interval / 2));
    let mut count = |key| table.get(key).and_then(|it| it.whole(1..=1000));
    let (rise, fall) = (count("rise").unwrap_or(2), count("fall").unwrap_or(2));
    let timing = CheckTiming { interval, jitter: jitter.unwrap_or(interval / 10), rise, fall };

    let Some((usual_port, protocol, tls)) = reader.and_then(|read| read(&mut table)) else {
        // Which other keys belong here is not known.
        drop(table.rest());
        return None;
    };
    let port = match usual_port {
        None => table.require("port", "9100"),
        Some(0) => None,
        Some(_) => table.get("port"),
    };
    let port = port.and_then(|it| it.whole(1..=65_535)).map(|it| it as u16).or(usual_port);
    let (from, quorum) = match protocol {
        Protocol::Agent => Default::default(),
        _ => (
            observers::read(&mut table, sites, home),
            table.get("quorum").and_then(|it| it.whole(1..=1000)),
        ),
    };
    let metric = table.get("metric").and_then(Value::text).map(Into::into);
    let scale =
        table.get("scale").and_then(|it| it.number(-1e15..=1e15, "a number")).unwrap_or(1.0);
    let method = Arc::new(CheckMethod { port: port?, timeout, protocol, tls });
    table.document.record_line(&FieldPath::check(&name), table.line);
    Some(Check { name, method, timing, from, quorum, metric, scale })
}

fn read_ftp(table: &mut Table) -> FtpCheck {
    // A line break would begin another command.
    let mut line = |key| {
        let value = table.get(key)?;
        let text = if key == "password" { value.secret()? } else { value.exact_text()?.into() };
        if text.contains(char::is_control) {
            value.error(format!("`{key}` holds a control character"), "remove it");
        }
        Some(text)
    };
    let (user, password, path) = (line("user"), line("password"), line("path"));
    let logs_in = user.is_some() || password.is_some() || path.is_some();
    let login = (user.unwrap_or("anonymous".into()), password.unwrap_or("windrose@".into()));
    FtpCheck { login: logs_in.then_some(login), path }
}

fn read_dns(table: &mut Table) -> Option<DnsCheck> {
    let types = [
        ("A", 1),
        ("AAAA", 28),
        ("CNAME", 5),
        ("MX", 15),
        ("NS", 2),
        ("PTR", 12),
        ("SOA", 6),
        ("SRV", 33),
        ("TXT", 16),
    ];
    let name = table.require("name", "\"example.com\"").and_then(Value::name);
    let record_type = table.get("record").and_then(|it| it.choice(&types)).unwrap_or(1);
    let expect = table.get("expect").and_then(Value::exact_text).map(Into::into);
    Some(DnsCheck { name: name?.to_string(), record_type, expect })
}
