//! The `snmp` check, which reads one object.

use std::net::SocketAddr;
use std::time::Instant;

pub(crate) use snmp2::AsyncSession as Session;
use snmp2::v3::{Auth, AuthProtocol, Cipher, Security};
use snmp2::{Error, Oid, Value};
use windrose_model::{SnmpAccess, SnmpAuth, SnmpCheck, SnmpPrivacy};

use crate::attempt::AttemptError;
use crate::counter::Counter;

const SYS_UP_TIME: [u64; 9] = [1, 3, 6, 1, 2, 1, 1, 3, 0];

/// Returns a gauge's value, or a counter's rate.
///
/// The session is cached, because opening one for SNMPv3 hashes megabytes. It is dropped after a
/// failure, because a late reply would put it out of step.
pub(crate) async fn read(
    address: SocketAddr,
    check: &SnmpCheck,
    cached_session: &mut Option<Box<Session>>,
    counter: &mut Counter,
) -> Result<Option<f64>, AttemptError> {
    let oid = |arcs: &[u64]| Oid::from(arcs).map_err(|_| "the OID is not valid".to_owned());
    let oids = [&oid(&check.oid)?, &oid(&SYS_UP_TIME)?];
    let mut session = match cached_session.take() {
        Some(session) => session,
        None => open_session(address, &check.access).await?,
    };

    let mut reply = session.get_many(&oids).await;
    if matches!(reply, Err(Error::AuthUpdated)) {
        reply = session.get_many(&oids).await;
    }
    let mut reply = reply.map_err(describe_error)?;
    if reply.error_status != 0 {
        return Err(format!("SNMP: the error status is {}", reply.error_status).into());
    }

    let value = reply.varbinds.next().filter(|(oid, _)| oid == oids[0]).map(|(_, value)| value);
    let uptime = match reply.varbinds.next() {
        Some((_, Value::Timeticks(ticks))) => Some(ticks),
        _ => None,
    };

    let measurement = match value {
        Some(Value::Counter32(count)) => counter.rate_of_32_bits(count, uptime, Instant::now()),
        Some(Value::Counter64(count)) => counter.rate_of_64_bits(count, Instant::now()),
        Some(Value::Integer(number)) => Some(number as f64),
        Some(Value::Unsigned32(number) | Value::Timeticks(number)) => Some(number.into()),
        // Some numbers, such as load averages, are sent as text.
        Some(Value::OctetString(text)) => {
            match String::from_utf8_lossy(text).trim().parse::<f64>() {
                Ok(number) if number.is_finite() => Some(number),
                _ => return Err("SNMP: the text is not a number".to_owned().into()),
            }
        }
        Some(Value::NoSuchObject | Value::NoSuchInstance) | None => {
            return Err(
                format!("SNMP: there is no object {}; a scalar's OID ends in .0", oids[0]).into()
            );
        }
        Some(_) => return Err("SNMP: the object is not a number".to_owned().into()),
    };

    *cached_session = Some(session);
    Ok(measurement)
}

async fn open_session(
    address: SocketAddr,
    access: &SnmpAccess,
) -> Result<Box<Session>, AttemptError> {
    let first_request_id = fastrand::i32(1..1 << 30);
    let session = match access {
        SnmpAccess::Community(name) => {
            Session::new_v2c(address, name.as_bytes(), first_request_id).await
        }
        SnmpAccess::User { name, auth, privacy } => {
            Session::new_v3(address, first_request_id, v3_security(name, auth, privacy)).await
        }
    };
    let mut session =
        Box::new(session.map_err(|error| AttemptError::from_io("open a socket", error))?);
    session.init().await.map_err(describe_error)?;
    Ok(session)
}

fn v3_security(
    name: &str,
    auth: &Option<(SnmpAuth, String)>,
    privacy: &Option<(SnmpPrivacy, String)>,
) -> Security {
    let Some((hash, password)) = auth else {
        return Security::new(name.as_bytes(), b"").with_auth(Auth::NoAuthNoPriv);
    };

    let hash = match hash {
        SnmpAuth::Md5 => AuthProtocol::Md5,
        SnmpAuth::Sha => AuthProtocol::Sha1,
        SnmpAuth::Sha224 => AuthProtocol::Sha224,
        SnmpAuth::Sha256 => AuthProtocol::Sha256,
        SnmpAuth::Sha384 => AuthProtocol::Sha384,
        SnmpAuth::Sha512 => AuthProtocol::Sha512,
    };
    let level = privacy.as_ref().map_or(Auth::AuthNoPriv, |(cipher, password)| Auth::AuthPriv {
        cipher: match cipher {
            SnmpPrivacy::Des => Cipher::Des,
            SnmpPrivacy::Aes => Cipher::Aes128,
            SnmpPrivacy::Aes192 => Cipher::Aes192,
            SnmpPrivacy::Aes256 => Cipher::Aes256,
        },
        privacy_password: password.clone().into(),
    });

    Security::new(name.as_bytes(), password.as_bytes()).with_auth_protocol(hash).with_auth(level)
}

fn describe_error(error: Error) -> String {
    match error {
        Error::Receive | Error::Send => "SNMP: the port is unreachable".into(),
        Error::AuthFailure(_) => format!("SNMP: {error}; check the user, passwords and protocols"),
        _ => format!("SNMP: {error}"),
    }
}
