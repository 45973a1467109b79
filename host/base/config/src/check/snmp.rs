//! Reads the keys of `snmp` checks.

use strum::VariantArray;
use windrose_model::{
    Protocol, SnmpAccess, SnmpAuth, SnmpCheck, SnmpPrivacy, TlsOptions, constraints,
};

use crate::secret;
use crate::table::Table;
use crate::value::Value;

pub(super) fn read(table: &mut Table) -> Option<(Protocol, Option<TlsOptions>)> {
    let oid = table.require("oid", "\"1.3.6.1.2.1.31.1.1.1.10.1\"").and_then(read_oid);
    let community = table.get("community");
    let user = table.get("user");
    let auth = read_protocol(table, "auth", "auth_password", SnmpAuth::Sha);
    let privacy = read_protocol(table, "privacy", "privacy_password", SnmpPrivacy::Aes);

    let access = match (community, user) {
        (Some(community), None) if auth.is_none() && privacy.is_none() => {
            SnmpAccess::Community(secret::read(community)?)
        }
        (None, Some(user)) => SnmpAccess::User { name: user.text()?.into(), auth, privacy },
        _ => {
            let fix = "give `community` alone for version 2c, or `user` and its passwords for 3";
            table.error("it is not clear which SNMP version is meant", fix);
            return None;
        }
    };
    Some((Protocol::Snmp(SnmpCheck { oid: oid?, access }), None))
}

fn read_oid(value: Value) -> Option<Vec<u64>> {
    let arcs = value.text()?.trim_start_matches('.').split('.');
    let arcs: Option<Vec<u64>> = arcs.map(|arc| arc.parse().ok()).collect();
    value.check(arcs, constraints::OID)
}

/// Reads an authentication or privacy protocol, with its password.
fn read_protocol<T: VariantArray + Copy + Into<&'static str>>(
    table: &mut Table,
    protocol_key: &'static str,
    password_key: &'static str,
    default: T,
) -> Option<(T, String)> {
    let protocol = table.get(protocol_key);
    let password = match protocol {
        Some(_) => table.require(password_key, "\"PASSWORD\"")?,
        None => table.get(password_key)?,
    };

    let protocol = protocol.map_or(Some(default), Value::variant);
    protocol.zip(read_password(password))
}

fn read_password(value: Value) -> Option<String> {
    let password = secret::read(value)?;
    if !constraints::SNMP_PASSWORD.allows(&password) {
        // `Value::expected` would quote the password.
        let fix = format!("write {}", constraints::SNMP_PASSWORD.expected);
        value.error(format!("`{}` is too short", value.key), fix);
        return None;
    }
    Some(password)
}
