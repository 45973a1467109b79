//! The keys of a `[[zone]]` that is transferred from elsewhere.

use std::net::SocketAddr;

use data_encoding::BASE64;
use windrose_model::TsigAlgorithm;
use windrose_model::{Network, Secondary, Secret, TsigKey};

use crate::secret;
use crate::server::socket_address;
use crate::table::Table;
use crate::value::Value;

pub(crate) fn read(zone: &mut Table) -> Option<Secondary> {
    let [primaries, key, others] = ["primaries", "tsig", "notify_from"].map(|it| zone.get(it));
    let Some(primaries) = primaries else {
        for value in [key, others].into_iter().flatten() {
            let message = format!("`{}` is for a zone that is transferred", value.key);
            value.error(message, "add primaries = [\"192.0.2.53\"], or remove it");
        }
        return None;
    };
    let primaries = Vec::from_iter(primaries.non_empty_items().filter_map(read_primary));
    let others = others.into_iter().flat_map(Value::items).filter_map(Value::network);
    let notifiers = primaries.iter().map(|it| Network::new(it.ip(), 128)).chain(others).collect();
    Some(Secondary { primaries, key: key.and_then(read_key), notifiers })
}

fn read_primary(value: Value) -> Option<SocketAddr> {
    let address = socket_address(value, 53)?;
    if address.ip().is_unspecified() || address.port() == 0 {
        return value.expected("the primary's address");
    }
    Some(address)
}

fn read_key(value: Value) -> Option<TsigKey> {
    let form = "{ name = \"transfer-key\", secret = \"BASE64\" }";
    if !value.toml.is_table() {
        // It may be the secret, so it is not shown.
        value.error("`tsig` is not a table", format!("write {form}"));
        return None;
    }
    let mut table = value.table(form)?;
    let name = table.require("name", "\"transfer-key\"").and_then(Value::name);
    let all =
        [TsigAlgorithm::Sha256, TsigAlgorithm::Sha384, TsigAlgorithm::Sha512, TsigAlgorithm::Sha1]
            .map(|it| (it.name(), it));
    let algorithm =
        table.get("algorithm").and_then(|it| it.choice(&all)).unwrap_or(TsigAlgorithm::Sha256);
    let secret = secret::read(table.require("secret", "\"BASE64\"")?, "it in base64", |text| {
        BASE64.decode(text).ok().filter(|it| !it.is_empty()).map(Secret)
    });
    Some(TsigKey { name: name?, algorithm, secret: secret? })
}
