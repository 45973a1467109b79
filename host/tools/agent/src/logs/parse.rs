//! Parses one line of an access log: the combined format of nginx and Apache, or JSON.

use std::net::{IpAddr, SocketAddr};

use serde_json::Value;

/// The usual names of the client's address in logs of nginx, Apache, Traefik, Caddy and HAProxy.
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

/// The fields of a logged request that the agent uses.
#[derive(Debug, PartialEq)]
pub(super) struct Request {
    pub(super) client: IpAddr,
    pub(super) server: Option<IpAddr>,
    /// The host name, in lower case and without a port.
    pub(super) host: Option<String>,
    pub(super) rtt_micros: Option<u32>,
}

/// Parses a line in either format. `client_field` names the JSON field with the client's address.
pub(super) fn parse_line(line: &[u8], client_field: Option<&str>) -> Option<Request> {
    let line = String::from_utf8_lossy(line);
    let line = line.trim_matches(|c: char| c.is_whitespace() || c == '\0' || c == '\u{feff}');
    if line.starts_with('{') { parse_json(line, client_field) } else { parse_combined(line) }
}

fn parse_combined(line: &str) -> Option<Request> {
    // Apache may put the virtual host and its port before the client.
    let mut words = line.split_ascii_whitespace();
    let first = words.next()?;
    let (virtual_host, client) = match parse_address(first) {
        Some(client) if first.parse::<SocketAddr>().is_err() => (None, client),
        _ => (Some(first), parse_address(words.next()?)?),
    };

    // Extra fields are read only after the last quotation mark, where a client cannot write.
    let (_, extra_fields) = line.rsplit_once('"')?;
    let field = |name| {
        let mut fields = extra_fields.split_ascii_whitespace();
        fields.find_map(|field| field.strip_prefix(name)?.strip_prefix('='))
    };

    Some(Request {
        client,
        server: field("server_addr").and_then(parse_address),
        host: field("host").or(virtual_host).map(normalise_host),
        rtt_micros: field("tcpinfo_rtt").and_then(|text| text.parse().ok()),
    })
}

fn parse_json(line: &str, client_field: Option<&str>) -> Option<Request> {
    let json: Value = serde_json::from_str(line).ok()?;
    // A dotted name is either a key itself, or a path into nested objects.
    let field = |name: &str| {
        json.get(name).or_else(|| name.split('.').try_fold(&json, |object, key| object.get(key)))
    };
    let address_field = |name| parse_address(field(name)?.as_str()?);

    let client = match client_field {
        Some(name) => address_field(name)?,
        None => CLIENT_FIELDS.into_iter().find_map(address_field)?,
    };
    Some(Request {
        client,
        server: address_field("server_addr"),
        host: HOST_FIELDS.into_iter().find_map(|name| field(name)?.as_str()).map(normalise_host),
        rtt_micros: field("tcpinfo_rtt").and_then(parse_number),
    })
}

/// Accepts a JSON number, or a string that holds one.
fn parse_number(value: &Value) -> Option<u32> {
    let number = value.as_u64().or_else(|| value.as_str()?.parse().ok())?;
    number.try_into().ok()
}

/// Accepts an address with or without a port.
fn parse_address(text: &str) -> Option<IpAddr> {
    let with_port = |_| text.parse::<SocketAddr>().map(|address| address.ip());
    let address = text.parse::<IpAddr>().or_else(with_port).ok()?;
    Some(address.to_canonical())
}

fn normalise_host(text: &str) -> String {
    text.split(':').next().unwrap_or(text).trim_end_matches('.').to_ascii_lowercase()
}

#[cfg(test)]
mod tests {
    use super::*;

    const REST: &str =
        r#"- - [21/Dec/2026:10:00:00 +0000] "GET / HTTP/1.1" 200 2 "-" "a server_addr=10.6.6.6 b""#;

    #[test]
    fn the_usual_formats_are_parsed() {
        let plain =
            Request { client: [192, 0, 2, 7].into(), server: None, host: None, rtt_micros: None };
        let parse = |line: &str| parse_line(line.as_bytes(), None);
        for line in [
            &format!("192.0.2.7 {REST}\r\n"),
            &format!("::ffff:192.0.2.7 {REST}"),
            r#"{"request":{"remote_ip":"192.0.2.7"}}"#,
            r#"{"client":"192.0.2.7:5000"}"#,
        ] {
            assert_eq!(parse(line).as_ref(), Some(&plain), "{line}");
        }
        let full = Request {
            server: Some([10, 0, 0, 1].into()),
            host: Some("a.example".into()),
            rtt_micros: Some(900),
            ..plain
        };
        let json = r#"{"remote_addr":"192.0.2.7","server_addr":"10.0.0.1","host":"a.example","tcpinfo_rtt":"900"}"#;
        for line in
            [&format!("A.example:443 192.0.2.7 {REST} server_addr=10.0.0.1 tcpinfo_rtt=900"), json]
        {
            assert_eq!(parse(line).as_ref(), Some(&full), "{line}");
        }
        assert_eq!(
            parse_line(json.as_bytes(), Some("server_addr")).unwrap().client,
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
            assert_eq!(parse(line), None, "{line}");
        }
    }
}
