//! Reads one line of an access log: the combined format of nginx and Apache, or JSON.

use std::net::{IpAddr, SocketAddr};

use serde_json::Value;

/// What nginx, Apache, Traefik, Caddy and HAProxy configurations usually call it.
const CLIENT_FIELDS: [&str; 7] = [
    "remote_addr",
    "client_ip",
    "remote_ip",
    "client",
    "ClientHost",
    "request.client_ip",
    "request.remote_ip",
];
const HOST_FIELDS: [&str; 4] = ["host", "server_name", "RequestHost", "request.host"];

#[derive(Debug, PartialEq)]
pub(super) struct Request {
    pub(super) client: IpAddr,
    pub(super) server: Option<IpAddr>,
    /// In lower case, without a port.
    pub(super) host: Option<String>,
    pub(super) microseconds: Option<u32>,
}

pub(super) fn read(line: &[u8], client_field: Option<&str>) -> Option<Request> {
    let line = String::from_utf8_lossy(line);
    let line = line.trim_matches(|it: char| it.is_whitespace() || it == '\0' || it == '\u{feff}');
    if line.starts_with('{') { read_json(line, client_field) } else { read_combined(line) }
}

/// Apache may put the host first. Further fields follow the last quotation mark, where a client
/// cannot have written them.
fn read_combined(line: &str) -> Option<Request> {
    let mut words = line.split_ascii_whitespace();
    let first = words.next()?;
    let (host, client) = match address(first) {
        Some(client) if first.parse::<SocketAddr>().is_err() => (None, client),
        _ => (Some(first), address(words.next()?)?),
    };
    let further = line.rsplit_once('"')?.1.split_ascii_whitespace();
    let field = |name| further.clone().find_map(|it| it.strip_prefix(name)?.strip_prefix('='));
    Some(Request {
        client,
        server: field("server_addr").and_then(address),
        host: field("host").or(host).map(host_name),
        microseconds: field("tcpinfo_rtt").and_then(|it| it.parse().ok()),
    })
}

fn read_json(line: &str, client_field: Option<&str>) -> Option<Request> {
    let json: Value = serde_json::from_str(line).ok()?;
    let field = |name: &str| {
        json.get(name).or_else(|| name.split('.').try_fold(&json, |it, key| it.get(key)))
    };
    let address_in = |name| address(field(name)?.as_str()?);
    let number = |it: &Value| it.as_u64().or_else(|| it.as_str()?.parse().ok())?.try_into().ok();
    Some(Request {
        client: client_field
            .map_or_else(|| CLIENT_FIELDS.into_iter().find_map(address_in), address_in)?,
        server: address_in("server_addr"),
        host: HOST_FIELDS.into_iter().find_map(|name| field(name)?.as_str()).map(host_name),
        microseconds: field("tcpinfo_rtt").and_then(number),
    })
}

fn address(text: &str) -> Option<IpAddr> {
    text.parse()
        .or_else(|_| text.parse().map(|it: SocketAddr| it.ip()))
        .ok()
        .map(|it: IpAddr| it.to_canonical())
}

fn host_name(text: &str) -> String {
    text.split(':').next().unwrap_or(text).trim_end_matches('.').to_ascii_lowercase()
}

#[cfg(test)]
mod tests {
    use super::*;

    const REST: &str =
        r#"- - [21/Dec/2026:10:00:00 +0000] "GET / HTTP/1.1" 200 2 "-" "a server_addr=10.6.6.6 b""#;

    #[test]
    fn the_usual_formats_are_read() {
        let plain =
            Request { client: [192, 0, 2, 7].into(), server: None, host: None, microseconds: None };
        let read = |line: &str| read(line.as_bytes(), None);
        for line in [
            &format!("192.0.2.7 {REST}\r\n"),
            &format!("::ffff:192.0.2.7 {REST}"),
            r#"{"request":{"remote_ip":"192.0.2.7"}}"#,
            r#"{"client":"192.0.2.7:5000"}"#,
        ] {
            assert_eq!(read(line).as_ref(), Some(&plain), "{line}");
        }
        let full = Request {
            server: Some([10, 0, 0, 1].into()),
            host: Some("a.example".into()),
            microseconds: Some(900),
            ..plain
        };
        let json = r#"{"remote_addr":"192.0.2.7","server_addr":"10.0.0.1","host":"a.example","tcpinfo_rtt":"900"}"#;
        for line in
            [&format!("A.example:443 192.0.2.7 {REST} server_addr=10.0.0.1 tcpinfo_rtt=900"), json]
        {
            assert_eq!(read(line).as_ref(), Some(&full), "{line}");
        }
        assert_eq!(
            super::read(json.as_bytes(), Some("server_addr")).unwrap().client,
            full.server.unwrap()
        );
        for line in [
            "",
            "{",
            "{}",
            "192.0.2.7",
            "2026/12/21 10:00:00 [error] \"x\"",
            &"{\"a\":".repeat(10_000),
        ] {
            assert_eq!(read(line), None, "{line}");
        }
    }
}
