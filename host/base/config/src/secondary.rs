//! Reads the keys of a `[[zone]]` that make it a secondary zone.

use std::net::SocketAddr;

use data_encoding::BASE64;
use windrose_model::{Network, Secondary, TsigAlgorithm, TsigKey, constraints};

use crate::secret;
use crate::table::Table;
use crate::value::Value;

pub(crate) fn read(zone: &mut Table) -> Option<Secondary> {
    let primaries = zone.get("primaries");
    let tsig = zone.get("tsig");
    let notify_from = zone.get("notify_from");
    let Some(primaries) = primaries else {
        for value in [tsig, notify_from].into_iter().flatten() {
            let message = format!("`{}` applies only to a secondary zone", value.key);
            value.error(message, "add primaries = [\"192.0.2.53\"], or remove it");
        }
        return None;
    };

    let primaries = primaries.read_items(read_primary);
    let mut notifiers: Vec<_> =
        primaries.iter().map(|primary| Network::new(primary.ip(), 128)).collect();
    notifiers.extend(notify_from.into_iter().flat_map(Value::items).filter_map(Value::network));
    Some(Secondary { primaries, key: tsig.and_then(read_tsig_key), notifiers })
}

fn read_primary(value: Value) -> Option<SocketAddr> {
    value.check(Some(value.socket_address(53)?), constraints::PRIMARY)
}

fn read_tsig_key(value: Value) -> Option<TsigKey> {
    const FORM: &str = "{ name = \"transfer-key\", secret = \"BASE64\" }";
    if !value.is_table() {
        // The value may be the secret, so it is not quoted.
        value.error("`tsig` is not a table", format!("write {FORM}"));
        return None;
    }

    let mut table = value.table(FORM)?;
    let name = table.require("name", "\"transfer-key\"").and_then(Value::name);
    let algorithm =
        table.get("algorithm").and_then(Value::variant).unwrap_or(TsigAlgorithm::Sha256);
    let secret = table.require("secret", "\"BASE64\"")?;
    let secret =
        secret::read_key(secret, constraints::TSIG_SECRET, |text| BASE64.decode(text).ok());
    Some(TsigKey { name: name?, algorithm, secret: secret? })
}
