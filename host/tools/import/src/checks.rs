//! Converts gdnsd's `service_types` to health checks.

use std::collections::BTreeMap;

use crate::syntax::Value;
use crate::{Notes, toml_string};

const CONVERTED_KEYS: &[&str] = &[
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
/// The largest value of `rise` and `fall` that Windrose accepts.
const MAX_THRESHOLD: u32 = 1000;

pub(crate) struct Check {
    /// The text of the `[check.NAME]` section.
    pub(crate) section: String,
    /// The shortest time in which a healthy endpoint can go down. gdnsd uses it as the TTL.
    pub(crate) seconds_to_fall: u32,
}

/// Returns the checks by name.
pub(crate) fn convert(service_types: &Value, notes: &mut Notes) -> BTreeMap<String, Check> {
    service_types
        .entries()
        .filter_map(|(name, settings)| Some((name.into(), convert_one(name, settings, notes)?)))
        .collect()
}

fn convert_one(name: &str, settings: &Value, notes: &mut Notes) -> Option<Check> {
    let subject = format!("service type {name}");
    let number = |key, default| settings.parse::<u16>(key).map_or(default, u32::from);

    let type_keys = match settings.get_or_empty("plugin").as_str().unwrap_or_default() {
        "tcp_connect" => format!("type = \"tcp\"\nport = {}\n", number("port", 0)),
        "http_status" => {
            let port = number("port", 80);
            let path = toml_string(settings.get_or_empty("url_path").as_str().unwrap_or("/"));
            let vhost = settings.get_or_empty("vhost").as_str();
            let host =
                vhost.map_or(String::new(), |vhost| format!("host = {}\n", toml_string(vhost)));
            let codes = settings.get("ok_codes").map_or(vec!["200"], Value::strings);
            let codes: Vec<u16> = codes.into_iter().flat_map(str::parse).collect();
            format!("type = \"http\"\nport = {port}\npath = {path}\n{host}status = {codes:?}\n")
        }
        plugin => {
            notes.add(
                subject,
                format!("no check type corresponds to {plugin}, so its endpoints count as up"),
            );
            return None;
        }
    };

    for (key, _) in settings.entries_except(CONVERTED_KEYS) {
        let effect = if key == "ok_thresh" {
            "; only consecutive failures take an endpoint down"
        } else {
            ""
        };
        notes.add(&subject, format!("{key} is left out{effect}"));
    }

    let interval = number("interval", 10);
    let timeout = number("timeout", (interval / 2).max(1));
    let rise = number("up_thresh", 20);
    let fall = number("down_thresh", 10);
    let section = format!(
        "[check.{}]\n{type_keys}interval = \"{interval}s\"\ntimeout = \"{timeout}s\"\nrise = {}\nfall = {}\n",
        toml_string(name),
        rise.min(MAX_THRESHOLD),
        fall.min(MAX_THRESHOLD)
    );
    Some(Check { section, seconds_to_fall: interval * fall })
}
