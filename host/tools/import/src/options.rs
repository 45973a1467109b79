//! Converts gdnsd's `options` to the `[server]` and `[cookies]` sections.

use std::net::{IpAddr, SocketAddr};

use data_encoding::HEXLOWER_PERMISSIVE;

use crate::syntax::Value;
use crate::{Notes, toml_array, toml_string};

/// The options that are converted, either here or with the zones.
const CONVERTED_KEYS: &[&str] = &[
    "listen",
    "dns_port",
    "tcp_timeout",
    "max_edns_response",
    "nsid",
    "nsid_ascii",
    "disable_cookies",
    "zones_default_ttl",
];

pub(crate) fn convert(options: &Value, notes: &mut Notes) -> String {
    let mut text = format!("[server]\nlisten = {}\n", toml_array(listen_addresses(options, notes)));

    if let Some(seconds) = options.parse::<u32>("tcp_timeout") {
        text += &format!("tcp_idle_timeout = \"{seconds}s\"\n");
    }
    if let Some(bytes) = options.parse::<u32>("max_edns_response") {
        text += &format!("udp_payload = {}\n", bytes.min(4096));
    }
    if let Some(nsid) = nsid(options, notes) {
        text += &format!("nsid = {}\n", toml_string(nsid));
    }
    if options.parse("disable_cookies") == Some(true) {
        text += "\n[cookies]\nenabled = false\n";
    }

    for (key, _) in options.entries_except(CONVERTED_KEYS) {
        notes.add(format!("option {key}"), "it is left out");
    }
    text
}

/// Converts `listen`, which is either a list of addresses or a hash of addresses and their options.
fn listen_addresses(options: &Value, notes: &mut Notes) -> Vec<String> {
    let listen = options.get_or_empty("listen");
    let mut addresses = listen.strings();
    for (address, settings) in listen.entries() {
        let subject = format!("listen {address}");
        if settings.parse("tcp_proxy") == Some(true) {
            notes.add(subject, "the PROXY protocol is not supported, so the address is left out");
            continue;
        }

        for (key, _) in settings.entries() {
            notes.add(&subject, format!("{key} is left out"));
        }
        addresses.push(address);
    }
    if matches!(addresses[..], [] | ["any"]) {
        addresses = vec!["0.0.0.0", "::"];
    }

    let port = options.parse("dns_port").unwrap_or(53);
    let with_port = |address: &str| match address.parse::<IpAddr>() {
        Ok(ip) => SocketAddr::new(ip, port).to_string(),
        Err(_) => address.into(),
    };
    addresses.into_iter().map(with_port).collect()
}

fn nsid(options: &Value, notes: &mut Notes) -> Option<String> {
    if let Some(nsid) = options.get_or_empty("nsid_ascii").as_str() {
        return Some(nsid.into());
    }

    let hex = options.get_or_empty("nsid").as_str()?;
    let bytes = HEXLOWER_PERMISSIVE.decode(hex.as_bytes()).ok();
    let text = bytes.and_then(|bytes| String::from_utf8(bytes).ok());
    let printable = text.filter(|text| !text.contains(char::is_control));
    if printable.is_none() {
        notes.add("option nsid", "it is not text, so it is left out");
    }
    printable
}
