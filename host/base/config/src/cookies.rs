//! Reads the `[cookies]` section.

use data_encoding::HEXLOWER_PERMISSIVE;
use windrose_model::{Cookies, Secret, constraints};

use crate::secret;
use crate::table::Table;
use crate::value::Value;

/// Returns none if cookies are disabled.
pub(crate) fn read(root: &mut Table) -> Option<Cookies> {
    let Some(mut table) = root.section("cookies") else { return Some(Cookies::default()) };

    let secrets = table.get("secret").map(|list| list.non_empty().read_items(read_secret));
    let is_enabled = table.boolean("enabled").unwrap_or(true);
    is_enabled.then_some(Cookies { secrets: secrets.unwrap_or_default() })
}

fn read_secret(value: Value) -> Option<Secret> {
    secret::read_key(value, constraints::COOKIE_SECRET, |text| {
        HEXLOWER_PERMISSIVE.decode(text).ok()
    })
}
