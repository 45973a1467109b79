//! `[fleet]`

use std::net::Ipv6Addr;
use std::path::PathBuf;
use std::time::Duration;

use windrose_model::BrokerLogin;
use windrose_model::{Broker, Fleet, Partition, Secret, Server, Zone, limits};
use windrose_source::read_bytes;

use crate::secret;
use crate::table::Table;
use crate::value::Value;

const NAME_BYTES: usize = 48;
/// Whoever reads the broker's data can try guesses at it without limit.
const SHORTEST_SECRET: usize = 32;

/// A node may name its partition before there are any, and so before a push brings them.
pub(crate) fn read(
    section: Value,
    server: &Server,
    partitions: &[Partition],
    zones: &[Zone],
) -> Option<Fleet> {
    let mut table = section.table("it as a [fleet] section")?;
    let broker = read_broker(&mut table);
    let replicas = table.get("replicas").and_then(|it| it.whole(1..=5)).map(|it| it as usize);
    let partition = table.get("partition").and_then(|value| {
        let name = read_name(value)?;
        if !partitions.is_empty() && !partitions.iter().any(|it| it.name == name) {
            value.error(
                format!("there is no partition named \"{name}\""),
                "add a [[partition]] with that name",
            );
        } else if server.public.is_empty() {
            value.error(
                "other nodes cannot tell where to send this partition's queries",
                "give this server's address as `public` in [server]",
            );
        }
        Some(name)
    });
    let range = Duration::from_millis(5)..=Duration::from_secs(2);
    let proxy_timeout = table
        .get("proxy_timeout")
        .and_then(|it| it.duration(range))
        .unwrap_or(Duration::from_millis(300));
    let secret = match zones.iter().any(|it| it.is_signed) {
        true => table.require("secret", "{ file = \"secrets/fleet\" }, the same on all nodes, for them to share the keys of signed zones"),
        false => table.get("secret"),
    };
    let secret = secret.and_then(|value| {
        let form =
            format!("{SHORTEST_SECRET} characters or more, as `openssl rand -hex 32` prints");
        secret::read(value, &form, |it| (it.len() >= SHORTEST_SECRET).then(|| Secret(it.into())))
    });
    Some(Fleet { broker: broker?, replicas, partition, proxy_timeout, secret })
}

pub(crate) fn read_broker(table: &mut Table) -> Option<Broker> {
    let urls = table.require("nats", "[\"nats://127.0.0.1:4222\"]");
    let urls: Option<Vec<_>> = urls.map(|it| it.non_empty_items().filter_map(read_url).collect());
    let node = table.require("node", "\"fra-1\"").and_then(read_name);
    let fleet = table.get("name").and_then(read_name).unwrap_or("windrose".into());
    let login = match (table.get("user"), table.get("password"), table.get("credentials")) {
        (None, None, None) => None,
        (Some(user), Some(password), None) => user
            .text()
            .zip(password.secret())
            .map(|(user, password)| BrokerLogin::Password { user: user.into(), password }),
        (None, None, Some(file)) => file.secret_in_file().map(BrokerLogin::Credentials),
        _ => {
            table.error(
                "it is not clear how to log in to NATS",
                "give `user` and `password`, or else `credentials`",
            );
            None
        }
    };
    let [ca_file, certificate, key] = ["ca_file", "certificate", "key"].map(|key| table.get(key));
    if certificate.is_some() != key.is_some() {
        table.error("`certificate` and `key` go together", "give both, or neither");
    }
    let [ca_file, certificate, key] = [ca_file, certificate, key].map(|it| it.and_then(read_pem));
    Some(Broker {
        urls: urls?,
        fleet,
        node: node?,
        login,
        ca_file,
        certificate: certificate.zip(key).map(Into::into),
    })
}

/// It becomes a word of NATS subjects.
pub(crate) fn read_name(value: Value) -> Option<String> {
    let is_word = |it: &&str| {
        it.len() <= NAME_BYTES
            && it.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    let name = Some(value.text()?).filter(is_word).map(str::to_ascii_lowercase);
    name.or_else(|| value.expected(format!("up to {NAME_BYTES} letters, digits and hyphens")))
}

fn read_url(value: Value) -> Option<String> {
    let text = value.text()?.trim_end_matches('/').to_ascii_lowercase();
    if text.contains('@') {
        value.error("a URL in `nats` holds a login", "move it to `user` and `password`");
        return None;
    }
    let (scheme, rest) = text.split_once("://").unwrap_or(("nats", &text));
    let (host, port) =
        rest.rsplit_once(':').filter(|_| !rest.ends_with(']')).unwrap_or((rest, "4222"));
    let is_ipv6 = host
        .strip_prefix('[')
        .and_then(|it| it.strip_suffix(']')?.parse::<Ipv6Addr>().ok())
        .is_some();
    let is_name = !host.is_empty()
        && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    if matches!(scheme, "nats" | "tls")
        && (is_ipv6 || is_name)
        && port.parse::<u16>().is_ok_and(|it| it > 0)
    {
        return Some(format!("{scheme}://{host}:{port}"));
    }
    value.expected(
        "one URL for each server, such as \"nats://192.0.2.1:4222\" or \"tls://nats.example.com\"",
    )
}

/// The file is read again for each connection, so a certificate can be renewed in place.
fn read_pem(value: Value) -> Option<PathBuf> {
    let path = value.path()?;
    match read_bytes(&path, limits::CA_FILE_BYTES) {
        Ok(pem) if pem.windows(11).any(|it| it == b"-----BEGIN ") => return Some(path),
        Ok(_) => value.error(format!("{} is not in PEM form", path.display()), "name a PEM file"),
        Err(error) => {
            value.error(format!("cannot read {}: {error}", path.display()), "name a PEM file")
        }
    }
    None
}
