//! `options` becomes `[server]` and `[cookies]`.

use std::net::{IpAddr, SocketAddr};

use data_encoding::HEXLOWER_PERMISSIVE;

use crate::syntax::Value;
use crate::{Notes, list, quote};

/// Those that are converted here or with the zones.
const CONVERTED: &[&str] = &[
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
    let (port, listen) = (options.parsed("dns_port").unwrap_or(53), options.part("listen"));
    let mut addresses = listen.texts();
    for (address, own) in listen.entries_besides(&[]) {
        if own.parsed("tcp_proxy") == Some(true) {
            notes.add(
                format!("listen {address}"),
                "the PROXY protocol is not spoken, so the address is left out",
            );
            continue;
        }
        own.entries_besides(&[])
            .for_each(|it| notes.add(format!("listen {address}"), format!("{} is left out", it.0)));
        addresses.push(address);
    }
    if matches!(addresses[..], [] | ["any"]) {
        addresses = vec!["0.0.0.0", "::"];
    }
    let with_port = |text: &str| {
        text.parse::<IpAddr>().map_or(text.into(), |it| SocketAddr::new(it, port).to_string())
    };
    let mut text = format!("[server]\nlisten = {}\n", list(addresses.into_iter().map(with_port)));

    if let Some(seconds) = options.parsed::<u32>("tcp_timeout") {
        text += &format!("tcp_idle_timeout = \"{seconds}s\"\n");
    }
    if let Some(bytes) = options.parsed::<u32>("max_edns_response") {
        text += &format!("udp_payload = {}\n", bytes.min(4096));
    }
    let decoded = options.part("nsid").text().map(|hex| {
        let bytes = HEXLOWER_PERMISSIVE.decode(hex.as_bytes()).ok();
        bytes.and_then(|it| String::from_utf8(it).ok()).filter(|it| !it.contains(char::is_control))
    });
    match (options.part("nsid_ascii").text(), decoded.as_ref()) {
        (Some(nsid), _) => text += &format!("nsid = {}\n", quote(nsid)),
        (_, Some(Some(nsid))) => text += &format!("nsid = {}\n", quote(nsid)),
        (_, Some(None)) => notes.add("option nsid", "it is not text, so it is left out"),
        (None, None) => {}
    }
    if options.parsed("disable_cookies") == Some(true) {
        text += "\n[cookies]\nenabled = false\n";
    }
    options
        .entries_besides(CONVERTED)
        .for_each(|it| notes.add(format!("option {}", it.0), "it is left out"));
    text
}
