//! Reads the `[fleet]` section.

use std::path::PathBuf;
use std::time::Duration;

use windrose_model::{Broker, BrokerLogin, Fleet, constraints, limits, parse_nats_url};
use windrose_source::read_bytes;

use crate::secret;
use crate::table::Table;
use crate::value::Value;

const DEFAULT_NAME: &str = "windrose";
const DEFAULT_PROXY_TIMEOUT: Duration = Duration::from_millis(300);
const PEM_HEADER: &[u8] = b"-----BEGIN ";

pub(crate) fn read(section: Value) -> Option<Fleet> {
    let mut table = section.table("it as a [fleet] section")?;
    let read_secret =
        |value| secret::read_key(value, constraints::FLEET_SECRET, |text| Some(text.into()));
    Some(Fleet {
        broker: read_broker(&mut table),
        replicas: table.integer("replicas", constraints::REPLICAS),
        storage: table.get("storage").and_then(|value| value.size(constraints::FLEET_STORAGE)),
        partition: table.get("partition").and_then(read_name),
        proxy_timeout: table
            .duration("proxy_timeout", constraints::PROXY_TIMEOUT)
            .unwrap_or(DEFAULT_PROXY_TIMEOUT),
        secret: table.get("secret").and_then(read_secret),
    })
}

/// Reads the keys that nodes and agents both have. A required key that has an error is left empty.
pub(crate) fn read_broker(table: &mut Table) -> Broker {
    let urls = table.require("nats", "[\"nats://127.0.0.1:4222\"]");
    Broker {
        urls: urls.map(|list| list.non_empty().read_items(read_url)).unwrap_or_default(),
        node: table.require("node", "\"fra-1\"").and_then(read_name).unwrap_or_default(),
        fleet: table.get("name").and_then(read_name).unwrap_or_else(|| DEFAULT_NAME.into()),
        login: read_login(table),
        ca_file: table.get("ca_file").and_then(read_pem_path),
        certificate: read_certificate(table),
    }
}

/// Reads the name of a fleet, a node or a partition.
pub(crate) fn read_name(value: Value) -> Option<String> {
    value.check(Some(value.text()?.to_ascii_lowercase()), constraints::FLEET_NAME)
}

fn read_url(value: Value) -> Option<String> {
    let text = value.text()?;
    if text.contains('@') {
        value.error("a URL in `nats` holds a login", "move it to `user` and `password`");
        return None;
    }
    value.check(parse_nats_url(text), constraints::NATS_URL)
}

fn read_login(table: &mut Table) -> Option<BrokerLogin> {
    match (table.get("user"), table.get("password"), table.get("credentials")) {
        (None, None, None) => None,
        (Some(user), Some(password), None) => {
            let (user, password) = user.text().zip(secret::read(password))?;
            Some(BrokerLogin::Password { user: user.into(), password })
        }
        (None, None, Some(file)) => secret::read_file(file).map(BrokerLogin::Credentials),
        _ => {
            let fix = "give `user` and `password`, or else `credentials`";
            table.error("it is not clear how to log in to NATS", fix);
            None
        }
    }
}

fn read_certificate(table: &mut Table) -> Option<[PathBuf; 2]> {
    let certificate = table.get("certificate");
    let key = table.get("key");
    if certificate.is_some() != key.is_some() {
        table.error("`certificate` and `key` go together", "give both, or neither");
    }
    certificate.and_then(read_pem_path).zip(key.and_then(read_pem_path)).map(Into::into)
}

/// Returns the path of a PEM file, and not its content. The file is read again for each connection,
/// so a certificate can be renewed in place.
fn read_pem_path(value: Value) -> Option<PathBuf> {
    let path = value.path()?;
    value.document.record_input(&path);

    let message = match read_bytes(&path, limits::CA_FILE_BYTES) {
        Ok(pem) if pem.windows(PEM_HEADER.len()).any(|window| window == PEM_HEADER) => {
            return Some(path);
        }
        Ok(_) => format!("{} is not in PEM form", path.display()),
        Err(error) => format!("cannot read {}: {error}", path.display()),
    };
    value.error(message, "name a PEM file");
    None
}
