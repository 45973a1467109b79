//! The keys of checks that speak HTTP or TLS.

use std::net::IpAddr;

use windrose_model::{HttpCheck, SeriesSelector, TlsOptions, limits, parse_name};
use windrose_source::read_bytes;

use crate::table::Table;
use crate::value::Value;

pub(super) fn read_path(value: Value<'_>) -> Option<&str> {
    let allowed = |byte: u8| byte.is_ascii_graphic() && !b"<>`#".contains(&byte);
    let path = Some(value.text()?).filter(|it| it.starts_with('/') && it.bytes().all(allowed));
    path.or_else(|| value.expected("a path that starts with /, with %20 for a space"))
}

pub(super) fn read_http(table: &mut Table) -> HttpCheck {
    let statuses = table.get("status").into_iter().flat_map(Value::items);
    HttpCheck {
        statuses: statuses.filter_map(|it| it.whole(200..=599)).map(|it| it as u16).collect(),
        expect: table.get("expect").and_then(Value::exact_text).map(Into::into),
        ..read_request(table, "/")
    }
}

pub(super) fn read_request(table: &mut Table, default_path: &str) -> HttpCheck {
    HttpCheck {
        path: table.get("path").and_then(read_path).unwrap_or(default_path).into(),
        host: table.get("host").and_then(read_host).map(|(host, port)| host + port),
        statuses: Vec::new(),
        expect: None,
    }
}

pub(super) fn read_series(table: &mut Table) -> Option<SeriesSelector> {
    let labels = table.get("labels").and_then(|it| it.table("{ NAME = \"VALUE\" }"));
    let label = |it: Value| Some((it.key.into(), it.exact_text()?.into()));
    let labels = labels.into_iter().flat_map(Table::rest).filter_map(label).collect();
    let rate = table.get("rate").and_then(Value::flag).unwrap_or(false);
    let value = table.require("series", "\"node_load1\"")?;
    let is_name =
        |it: &&str| it.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_:".contains(&byte));
    let name = Some(value.text()?).filter(is_name);
    let name =
        name.or_else(|| value.expected("a metric's name alone, and its labels in `labels`"))?;
    Some(SeriesSelector { name: name.into(), labels, rate })
}

pub(super) fn read_tls(table: &mut Table, http: &HttpCheck) -> TlsOptions {
    let from_host = || http.host.as_deref().map(|host| split_port(host).0.into());
    let server_name = table.get("sni").and_then(read_host).map(|(host, _)| host).or_else(from_host);
    let ca_file = table.get("ca_file").and_then(|value| {
        let (path, found) = value.file()?;
        let report = |error| {
            value.error(format!("cannot read {}: {error}", path.display()), "name a PEM file");
        };
        let pem = read_bytes(&found, limits::CA_FILE_BYTES).map_err(report).ok()?;
        Some((path, pem))
    });
    TlsOptions { server_name, ca_file }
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
