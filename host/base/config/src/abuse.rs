//! `[cookies]` and `[rate_limit]`

use data_encoding::HEXLOWER_PERMISSIVE;
use windrose_model::{Cookies, RateLimit, Secret};

use crate::secret;
use crate::table::Table;
use crate::value::Value;

/// Each costs a hash for every cookie that is not ours.
const SECRETS: usize = 3;

pub(crate) fn read_cookies(root: &mut Table) -> Option<Cookies> {
    let Some(mut table) = root.get("cookies").and_then(|it| it.table("it as a [cookies] section"))
    else {
        return Some(Cookies { secrets: Vec::new() });
    };
    let items = Vec::from_iter(table.get("secret").into_iter().flat_map(Value::non_empty_items));
    if let Some(surplus) = items.get(SECRETS) {
        surplus.error(format!("there are more than {SECRETS} secrets"), "remove the oldest");
    }
    let read = |value| {
        secret::read(value, "32 hexadecimal digits, as `openssl rand -hex 16` prints", |text| {
            HEXLOWER_PERMISSIVE.decode(text).ok().filter(|it| it.len() == 16).map(Secret)
        })
    };
    let secrets = items.into_iter().filter_map(read).collect();
    is_enabled(&mut table).then_some(Cookies { secrets })
}

pub(crate) fn read_rate_limit(root: &mut Table) -> Option<RateLimit> {
    let loopback = ["127.0.0.0/8", "::1"].into_iter().flat_map(str::parse).collect();
    let mut limit = RateLimit { rate: 1000, slip: 2, prefixes: [24, 56], exempt: loopback };
    let Some(mut table) =
        root.get("rate_limit").and_then(|it| it.table("it as a [rate_limit] section"))
    else {
        return Some(limit);
    };
    limit.rate = table.get("rate").and_then(|it| it.whole(1..=10_000_000)).unwrap_or(limit.rate);
    limit.slip = table.get("slip").and_then(|it| it.whole(0..=100)).unwrap_or(limit.slip);
    let keys = [("ipv4_prefix", 32), ("ipv6_prefix", 128)];
    for (prefix, (key, longest)) in limit.prefixes.iter_mut().zip(keys) {
        *prefix =
            table.get(key).and_then(|it| it.whole(8..=longest)).map_or(*prefix, |it| it as u8);
    }
    if let Some(list) = table.get("exempt") {
        limit.exempt = list.items().filter_map(Value::network).collect();
    }
    is_enabled(&mut table).then_some(limit)
}

fn is_enabled(table: &mut Table) -> bool {
    table.get("enabled").and_then(Value::flag).unwrap_or(true)
}
