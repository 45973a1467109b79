//! The keys of `snmp` checks.

use windrose_model::{SnmpAccess, SnmpAuth, SnmpCheck, SnmpPrivacy};

use crate::table::Table;
use crate::value::Value;

/// RFC 3414 §11.2.
const SHORTEST_PASSWORD: usize = 8;

pub(super) fn read(table: &mut Table) -> Option<SnmpCheck> {
    let oid = table.require("oid", "\"1.3.6.1.2.1.31.1.1.1.10.1\"").and_then(read_oid);
    let (community, user) = (table.get("community"), table.get("user"));
    let auth = {
        use SnmpAuth::*;
        let names = [
            ("sha", Sha),
            ("sha224", Sha224),
            ("sha256", Sha256),
            ("sha384", Sha384),
            ("sha512", Sha512),
            ("md5", Md5),
        ];
        read_secret(table, ["auth", "auth_password"], &names)
    };
    let privacy = {
        use SnmpPrivacy::*;
        let names = [("aes", Aes), ("aes192", Aes192), ("aes256", Aes256), ("des", Des)];
        read_secret(table, ["privacy", "privacy_password"], &names)
    };
    if privacy.is_some() && auth.is_none() {
        table.error("privacy needs authentication", "add `auth_password`");
    }
    let access = match (community, user) {
        (Some(community), None) if auth.is_none() => SnmpAccess::Community(community.secret()?),
        (None, Some(user)) => SnmpAccess::User { name: user.text()?.into(), auth, privacy },
        _ => {
            let fix = "give `community` alone for version 2c, or `user` and its passwords for 3";
            table.error("it is not clear which SNMP version is meant", fix);
            return None;
        }
    };
    Some(SnmpCheck { oid: oid?, access })
}

fn read_oid(value: Value) -> Option<Vec<u64>> {
    let arcs = value.text()?.trim_start_matches('.').split('.');
    let arcs: Option<Vec<_>> = arcs.map(|arc| arc.parse::<u32>().ok().map(u64::from)).collect();
    let is_valid = |arcs: &Vec<u64>| matches!(arcs[..], [0..=2, 0..40, ..]) && arcs.len() <= 128;
    arcs.filter(is_valid)
        .or_else(|| value.expected("it in numbers, as `snmptranslate -On` prints it"))
}

/// The first of `protocols` is the default.
fn read_secret<T: Copy>(
    table: &mut Table,
    [protocol_key, password_key]: [&'static str; 2],
    protocols: &[(&str, T)],
) -> Option<(T, String)> {
    let protocol = table.get(protocol_key);
    let value = match protocol {
        Some(_) => table.require(password_key, "\"PASSWORD\""),
        None => table.get(password_key),
    }?;
    // `expected` would print the password.
    let password = Some(value.secret()?).filter(|it| it.len() >= SHORTEST_PASSWORD);
    if password.is_none() {
        value.error(
            format!("`{password_key}` is no password"),
            format!("write {SHORTEST_PASSWORD} or more characters in quotes"),
        );
    }
    Some((protocol.map_or(Some(protocols[0].1), |it| it.choice(protocols))?, password?))
}
