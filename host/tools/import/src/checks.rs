//! `service_types` become checks.

use std::collections::BTreeMap;

use crate::syntax::Value;
use crate::{Notes, quote};

const KNOWN: &[&str] = &[
    "plugin",
    "interval",
    "timeout",
    "up_thresh",
    "down_thresh",
    "port",
    "url_path",
    "vhost",
    "ok_codes",
];
/// The most that `rise` and `fall` may be.
const LONGEST_RUN: u32 = 1000;

pub(crate) struct Check {
    pub(crate) section: String,
    /// The least time in which a healthy endpoint can go down, which gdnsd gives as the TTL.
    pub(crate) seconds_to_fall: u32,
}

pub(crate) fn convert(types: &Value, notes: &mut Notes) -> BTreeMap<String, Check> {
    let one = |(name, settings): (&str, &Value)| {
        let (subject, number) = (format!("service type {name}"), |key, usual| {
            settings.parsed::<u16>(key).map_or(usual, u32::from)
        });
        let own = match settings.part("plugin").text().unwrap_or_default() {
            "tcp_connect" => format!("type = \"tcp\"\nport = {}\n", number("port", 0)),
            "http_status" => {
                let codes = settings.get("ok_codes").map_or(vec!["200"], Value::texts);
                let codes = Vec::from_iter(codes.into_iter().flat_map(str::parse::<u16>));
                let (port, path) =
                    (number("port", 80), quote(settings.part("url_path").text().unwrap_or("/")));
                let host =
                    settings.part("vhost").text().map(|it| format!("host = {}\n", quote(it)));
                format!(
                    "type = \"http\"\nport = {port}\npath = {path}\n{}status = {codes:?}\n",
                    host.unwrap_or_default()
                )
            }
            plugin => {
                notes.add(
                    subject,
                    format!("no check is like {plugin}, so its endpoints count as up"),
                );
                return None;
            }
        };
        for (key, _) in settings.entries_besides(KNOWN) {
            let why = if key == "ok_thresh" {
                "; only failures in a row take an endpoint down"
            } else {
                ""
            };
            notes.add(&subject, format!("{key} is left out{why}"));
        }
        let (interval, rise, fall) =
            (number("interval", 10), number("up_thresh", 20), number("down_thresh", 10));
        let timeout = number("timeout", (interval / 2).max(1));
        let section = format!(
            "[check.{}]\n{own}interval = \"{interval}s\"\ntimeout = \"{timeout}s\"\nrise = {}\nfall = {}\n",
            quote(name),
            rise.min(LONGEST_RUN),
            fall.min(LONGEST_RUN)
        );
        Some((name.into(), Check { section, seconds_to_fall: interval * fall }))
    };
    types.entries_besides(&[]).filter_map(one).collect()
}
