//! Reads the keys of `http`, `https` and `prometheus` checks.

use std::path::PathBuf;

use windrose_model::{
    HttpCheck, Protocol, SeriesSelector, TlsOptions, constraints, limits, parse_host,
};
use windrose_source::read_bytes;

use crate::table::Table;
use crate::value::Value;

pub(super) fn read_http(table: &mut Table) -> Option<(Protocol, Option<TlsOptions>)> {
    Some((Protocol::Http(read_exchange(table)), None))
}

pub(super) fn read_https(table: &mut Table) -> Option<(Protocol, Option<TlsOptions>)> {
    let http = read_exchange(table);
    let tls = read_tls(table, &http);
    Some((Protocol::Http(http), Some(tls)))
}

pub(super) fn read_prometheus(table: &mut Table) -> Option<(Protocol, Option<TlsOptions>)> {
    let http = read_request(table, "/metrics");
    let uses_tls = table.boolean("tls").unwrap_or(false);
    let tls = uses_tls.then(|| read_tls(table, &http));
    Some((Protocol::Prometheus(http, read_series(table)?), tls))
}

/// Reads `path`, which is the path of a URL.
pub(super) fn read_path(table: &mut Table) -> Option<String> {
    table.get("path")?.checked_text(constraints::URL_PATH)
}

/// Reads a request, and what its response must be.
fn read_exchange(table: &mut Table) -> HttpCheck {
    HttpCheck {
        statuses: table.list("status", |item| Some(item.integer(constraints::HTTP_STATUS)? as u16)),
        expect: table.get("expect").and_then(Value::exact_text).map(Into::into),
        ..read_request(table, "/")
    }
}

fn read_request(table: &mut Table, default_path: &str) -> HttpCheck {
    HttpCheck {
        path: read_path(table).unwrap_or_else(|| default_path.into()),
        host: table.get("host").and_then(read_host).map(|(host, port)| host + port),
        statuses: Vec::new(),
        expect: None,
    }
}

fn read_series(table: &mut Table) -> Option<SeriesSelector> {
    let labels = table.get("labels").and_then(|value| value.table("{ NAME = \"VALUE\" }"));
    let read_label = |value: Value| Some((value.key.into(), value.exact_text()?.into()));
    Some(SeriesSelector {
        labels: labels.into_iter().flat_map(Table::into_remaining).filter_map(read_label).collect(),
        rate: table.boolean("rate").unwrap_or(false),
        name: table.require("series", "\"node_load1\"")?.checked_text(constraints::SERIES)?,
    })
}

fn read_tls(table: &mut Table, http: &HttpCheck) -> TlsOptions {
    let sni = table.get("sni").and_then(read_host);
    let server_name = sni.or_else(|| parse_host(http.host.as_deref()?)).map(|(host, _)| host);
    TlsOptions { server_name, ca_file: table.get("ca_file").and_then(read_ca_file) }
}

/// Returns the path of a PEM file as it is written, with the file's content.
fn read_ca_file(value: Value) -> Option<(PathBuf, Vec<u8>)> {
    let (path, found) = value.file()?;
    value.document.record_input(&found);

    let report =
        |error| value.error(format!("cannot read {}: {error}", path.display()), "name a PEM file");
    let pem = value
        .document
        .include(|| read_bytes(&found, limits::CA_FILE_BYTES))
        .map_err(report)
        .ok()?;
    Some((path, pem))
}

/// Returns the host in its ASCII form, and its `:port` if it has one.
fn read_host<'a>(value: Value<'a>) -> Option<(String, &'a str)> {
    parse_host(value.text()?).or_else(|| value.expected(constraints::URL_HOST.expected))
}
