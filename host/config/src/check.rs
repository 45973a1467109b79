//! `[check.NAME]`

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use windrose_source::read_bytes;

use crate::table::Table;
use crate::value::Value;
use crate::{limits, parse_name};

const SHORTEST: Duration = Duration::from_millis(10);
const LONGEST: Duration = Duration::from_secs(3600);

#[derive(Debug)]
pub struct Check {
    /// In lower case.
    pub name: String,
    pub line: u32,
    pub method: Arc<Method>,
    pub interval: Duration,
    /// How far each interval may stray, either way.
    pub jitter: Duration,
    /// Passes in a row that bring an endpoint up.
    pub rise: u32,
    /// Failures in a row that take it down.
    pub fall: u32,
}

/// What one attempt does.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Method {
    pub port: u16,
    pub timeout: Duration,
    /// None for a bare connection.
    pub http: Option<Http>,
    pub tls: Option<Tls>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Http {
    pub path: String,
    pub host: Option<String>,
    /// Empty for any 2xx.
    pub statuses: Vec<u16>,
    /// Text that the body must contain.
    pub expect: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Tls {
    pub server_name: Option<String>,
    /// A PEM file's path and content, trusted instead of the system's roots.
    pub ca_file: Option<(PathBuf, Vec<u8>)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Http,
    Https,
    Tcp,
}

/// A check with errors is none, so that services which name it draw no further ones.
pub(crate) type Checks = BTreeMap<String, Option<Arc<Check>>>;

pub(crate) fn read_all(root: &mut Table) -> Checks {
    const FORM: &str = "each check as a [check.NAME] section";
    let mut checks = Checks::new();
    for section in root.get("check").and_then(|it| it.table(FORM)).into_iter().flat_map(Table::rest)
    {
        let name = section.key.to_lowercase();
        let check = section.table(FORM).and_then(|table| read(name.clone(), table));
        if checks.insert(name, check.map(Arc::new)).is_some() {
            section
                .error(format!("check \"{}\" is given twice", section.key), "remove one of them");
        }
    }
    checks
}

fn read(name: String, mut table: Table) -> Option<Check> {
    let kinds = [("http", Kind::Http), ("https", Kind::Https), ("tcp", Kind::Tcp)];
    let kind = table.require("type", "\"http\"").and_then(|it| it.choice(&kinds));
    let port = match kind {
        Some(Kind::Tcp) => table.require("port", "443"),
        _ => table.get("port"),
    };
    let default_port = if kind == Some(Kind::Https) { 443 } else { 80 };
    let port = port.and_then(|it| it.whole(1..=65_535)).unwrap_or(default_port) as u16;

    let mut duration = |key, shortest| table.get(key)?.duration(shortest..=LONGEST);
    let interval = duration("interval", SHORTEST).unwrap_or(Duration::from_secs(5));
    let timeout = duration("timeout", SHORTEST).unwrap_or(interval.min(Duration::from_secs(2)));
    let jitter = table.get("jitter").and_then(|it| it.duration(Duration::ZERO..=interval / 2));
    let mut count = |key| table.get(key).and_then(|it| it.whole(1..=1000)).unwrap_or(2);
    let (rise, fall) = (count("rise"), count("fall"));

    let http = read_http(&mut table, kind != Some(Kind::Tcp));
    let tls = read_tls(&mut table, kind.is_none_or(|it| it == Kind::Https), &http);
    let method = Method {
        port,
        timeout,
        http: (kind? != Kind::Tcp).then_some(http),
        tls: (kind? == Kind::Https).then_some(tls),
    };
    let jitter = jitter.unwrap_or(interval / 10);
    Some(Check { name, line: table.line, method: Arc::new(method), interval, jitter, rise, fall })
}

/// Gets a key that only checks of the given `types` use.
fn get_if<'a>(
    table: &mut Table<'a>,
    key: &'static str,
    applies: bool,
    types: &str,
) -> Option<Value<'a>> {
    let value = table.get(key)?;
    if !applies {
        value.error(format!("`{key}` is only for {types} checks"), "remove it, or change `type`");
    }
    applies.then_some(value)
}

fn read_http(table: &mut Table, applies: bool) -> Http {
    let mut get = |key| get_if(table, key, applies, "http and https");
    let path = get("path").and_then(|value| {
        let allowed = |byte: u8| byte.is_ascii_graphic() && !b"<>`#".contains(&byte);
        let path = Some(value.text()?).filter(|it| it.starts_with('/') && it.bytes().all(allowed));
        path.or_else(|| value.expected("a path that starts with /, with %20 for a space"))
    });
    let statuses = get("status").into_iter().flat_map(Value::items);
    Http {
        path: path.unwrap_or("/").into(),
        statuses: statuses.filter_map(|it| it.whole(200..=599)).map(|it| it as u16).collect(),
        host: get("host").and_then(read_host).map(|(host, port)| host + port),
        expect: get("expect").and_then(Value::exact_text).map(Into::into),
    }
}

fn read_tls(table: &mut Table, applies: bool, http: &Http) -> Tls {
    let mut get = |key| get_if(table, key, applies, "https");
    let from_host = || http.host.as_deref().map(|host| split_port(host).0.into());
    let server_name = get("sni").and_then(read_host).map(|(host, _)| host).or_else(from_host);
    let ca_file = get("ca_file").and_then(|value| {
        let path = value.path()?;
        let report = |error| {
            value.error(format!("cannot read {}: {error}", path.display()), "name a PEM file");
        };
        let pem = read_bytes(&path, limits::CA_FILE_BYTES).map_err(report).ok()?;
        Some((path, pem))
    });
    Tls { server_name, ca_file }
}

/// Returns the host in its ASCII form, and its `:port` if it has one.
fn read_host<'a>(value: Value<'a>) -> Option<(String, &'a str)> {
    let (host, port) = split_port(value.text()?);
    if host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok() {
        return Some((host.into(), port));
    }
    let name = parse_name(host).ok().filter(|_| !host.contains(['/', '*', '\\']));
    let name = name.or_else(|| value.expected("a host name, such as \"www.example.com\""))?;
    Some((name.to_string(), port))
}

fn split_port(host: &str) -> (&str, &str) {
    match host.rsplit_once(':') {
        Some((name, port)) if port.parse::<u16>().is_ok() && host.parse::<IpAddr>().is_err() => {
            host.split_at(name.len())
        }
        _ => (host, ""),
    }
}
