//! The `snmp` check, which reads one object.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use snmp2::v3::{Auth, AuthProtocol, Cipher, KeyExtension, Security};
use snmp2::{AsyncSession, Error, Oid, Value};
use windrose_model::{SnmpAccess, SnmpAuth, SnmpCheck, SnmpPrivacy};

use crate::attempt::AttemptError;
use crate::counter::{Counter, Sample};

const SYS_UP_TIME: [u64; 9] = [1, 3, 6, 1, 2, 1, 1, 3, 0];
/// A request carries the engine time of the last reply, which an agent accepts for 150 s
/// (RFC 3414, 2.2.3). After this long, a new session discovers the time again.
const MAX_SESSION_IDLE: Duration = Duration::from_secs(120);

/// A session whose last request was answered.
///
/// It is kept between attempts, because opening one for SNMPv3 hashes megabytes. It is dropped
/// after a failure, because a late reply would put it out of step.
pub(crate) struct Session {
    client: Box<AsyncSession>,
    address: SocketAddr,
    used_at: Instant,
}

/// The value of an object.
enum Object {
    Gauge(f64),
    Counter(Sample),
}

/// Returns a gauge's value, or a counter's rate.
pub(crate) async fn read(
    address: SocketAddr,
    check: &SnmpCheck,
    kept_session: &mut Option<Session>,
    counter: &mut Counter,
) -> Result<Option<f64>, AttemptError> {
    let is_current = |session: &Session| {
        session.address == address && session.used_at.elapsed() < MAX_SESSION_IDLE
    };
    let mut answered = None;
    if let Some(Session { mut client, .. }) = kept_session.take().filter(is_current) {
        // If this fails, the agent may only have restarted, with another engine ID or time.
        answered = get(&mut client, &check.oid).await.ok().map(|object| (client, object));
    }
    let (client, object) = match answered {
        Some(answered) => answered,
        None => {
            let mut client = open_session(address, &check.access).await?;
            let object = get(&mut client, &check.oid).await?;
            (client, object)
        }
    };

    let now = Instant::now();
    *kept_session = Some(Session { client, address, used_at: now });
    Ok(match object {
        Object::Gauge(value) => Some(value),
        Object::Counter(sample) => counter.rate(sample, now),
    })
}

/// Gets an object, along with the agent's uptime.
async fn get(client: &mut AsyncSession, arcs: &[u64]) -> Result<Object, String> {
    let oid = |arcs: &[u64]| Oid::from(arcs).map_err(|_| "the OID is not valid".to_owned());
    let oids = [&oid(arcs)?, &oid(&SYS_UP_TIME)?];

    let mut reply = client.get_many(&oids).await;
    if matches!(reply, Err(Error::AuthUpdated)) {
        reply = client.get_many(&oids).await;
    }
    let mut reply = reply.map_err(describe_error)?;
    if reply.error_status != 0 {
        return Err(format!("SNMP: the error status is {}", reply.error_status));
    }

    let value = reply.varbinds.next().filter(|(oid, _)| oid == oids[0]).map(|(_, value)| value);
    let uptime = match reply.varbinds.next() {
        Some((_, Value::Timeticks(ticks))) => Some(ticks),
        _ => None,
    };

    match value {
        Some(Value::Counter32(count)) => Ok(Object::Counter(Sample::Counter32(count, uptime))),
        Some(Value::Counter64(count)) => Ok(Object::Counter(Sample::Counter64(count, uptime))),
        Some(Value::Integer(number)) => Ok(Object::Gauge(number as f64)),
        Some(Value::Unsigned32(number) | Value::Timeticks(number)) => {
            Ok(Object::Gauge(number.into()))
        }
        // Some numbers, such as load averages, are sent as text.
        Some(Value::OctetString(text)) => {
            match String::from_utf8_lossy(text).trim().parse::<f64>() {
                Ok(number) if number.is_finite() => Ok(Object::Gauge(number)),
                _ => Err("SNMP: the text is not a number".into()),
            }
        }
        Some(Value::NoSuchObject | Value::NoSuchInstance) | None => {
            Err(format!("SNMP: there is no object {}; a scalar's OID ends in .0", oids[0]))
        }
        Some(_) => Err("SNMP: the object is not a number".into()),
    }
}

async fn open_session(
    address: SocketAddr,
    access: &SnmpAccess,
) -> Result<Box<AsyncSession>, AttemptError> {
    let first_request_id = fastrand::i32(1..1 << 30);
    let session = match access {
        SnmpAccess::Community(name) => {
            AsyncSession::new_v2c(address, name.as_bytes(), first_request_id).await
        }
        SnmpAccess::User { name, auth, privacy } => {
            AsyncSession::new_v3(address, first_request_id, v3_security(name, auth, privacy)).await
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
            SnmpPrivacy::Aes192 | SnmpPrivacy::Aes192C => Cipher::Aes192,
            SnmpPrivacy::Aes256 | SnmpPrivacy::Aes256C => Cipher::Aes256,
        },
        privacy_password: password.clone().into(),
    });
    let key_extension = match privacy {
        Some((SnmpPrivacy::Aes192C | SnmpPrivacy::Aes256C, _)) => KeyExtension::Reeder,
        _ => KeyExtension::Blumenthal,
    };

    Security::new(name.as_bytes(), password.as_bytes())
        .with_auth_protocol(hash)
        .with_auth(level)
        .with_key_extension_method(key_extension)
}

fn describe_error(error: Error) -> String {
    match error {
        Error::Receive | Error::Send => "SNMP: the port is unreachable".into(),
        Error::AuthFailure(_) => format!("SNMP: {error}; check the user, passwords and protocols"),
        _ => format!("SNMP: {error}"),
    }
}

#[cfg(test)]
mod tests {
    use std::fmt::Write;
    use std::process::Command;

    use windrose_harness::{Process, TEST_TIMEOUT, TestDir, free_port, wait_until};

    use super::*;

    const HASHES: [(SnmpAuth, &str); 6] = [
        (SnmpAuth::Md5, "MD5"),
        (SnmpAuth::Sha, "SHA"),
        (SnmpAuth::Sha224, "SHA-224"),
        (SnmpAuth::Sha256, "SHA-256"),
        (SnmpAuth::Sha384, "SHA-384"),
        (SnmpAuth::Sha512, "SHA-512"),
    ];
    const CIPHERS: [(SnmpPrivacy, &str); 6] = [
        (SnmpPrivacy::Des, "DES"),
        (SnmpPrivacy::Aes, "AES"),
        (SnmpPrivacy::Aes192, "AES-192"),
        (SnmpPrivacy::Aes256, "AES-256"),
        (SnmpPrivacy::Aes192C, "AES-192-C"),
        (SnmpPrivacy::Aes256C, "AES-256-C"),
    ];
    const SYS_SERVICES: [u64; 9] = [1, 3, 6, 1, 2, 1, 1, 7, 0];

    /// Starts net-snmp's agent with a user for each pair of hash and cipher, and no stored state.
    fn snmpd(address: SocketAddr, settings: &str) -> (Process, TestDir) {
        let mut config = format!("sysservices 72\n{settings}\n");
        for (_, hash) in HASHES {
            for (_, cipher) in CIPHERS {
                let user = format!("{hash}{cipher}");
                writeln!(config, "createUser {user} {hash} password-1 {cipher} password-2")
                    .unwrap();
                writeln!(config, "rouser {user} priv").unwrap();
            }
        }

        let dir = TestDir::default();
        let mut command = Command::new("snmpd");
        command.env("MIBS", "").env("SNMP_PERSISTENT_DIR", dir.path());
        command.args(["-f", "-Lo", "-I", "-smux", "-C", "-c"]).arg(dir.write("own.conf", config));
        let agent = Process::spawn(command.arg(format!("udp:{address}")), &dir.path().join("log"));
        wait_until("snmpd has started", || agent.log().contains("NET-SNMP version"));
        (agent, dir)
    }

    async fn assert_reads(
        address: SocketAddr,
        (hash, hash_name): (SnmpAuth, &str),
        (cipher, cipher_name): (SnmpPrivacy, &str),
        session: &mut Option<Session>,
    ) {
        let access = SnmpAccess::User {
            name: format!("{hash_name}{cipher_name}"),
            auth: Some((hash, "password-1".into())),
            privacy: Some((cipher, "password-2".into())),
        };
        let check = SnmpCheck { oid: SYS_SERVICES.into(), access };
        let mut counter = Counter::default();

        match tokio::time::timeout(TEST_TIMEOUT, read(address, &check, session, &mut counter)).await
        {
            Ok(Ok(value)) => assert_eq!(value, Some(72.0)),
            Ok(Err(AttemptError::Endpoint(error))) => panic!("{hash_name} {cipher_name}: {error}"),
            _ => panic!("{hash_name} {cipher_name}: no answer"),
        }
    }

    #[tokio::test]
    async fn every_pair_of_hash_and_cipher_works_with_net_snmp() {
        let address = ([127, 0, 0, 1], free_port()).into();
        let _agent = snmpd(address, "");
        for hash in HASHES {
            for cipher in CIPHERS {
                assert_reads(address, hash, cipher, &mut None).await;
            }
        }
    }

    #[tokio::test]
    async fn no_attempt_fails_when_the_agent_has_restarted() {
        let address = ([127, 0, 0, 1], free_port()).into();
        let mut session = None;
        let engines = [("one", 5), ("one", 6), ("one", 1), ("two", 1)];
        for (id, boots) in engines {
            // The agent counts on from `engineBoots` if its ID is the one that it had before.
            let old_id: String = id.bytes().map(|byte| format!("{byte:02x}")).collect();
            let settings =
                format!("engineID {id}\noldEngineID 0x80001f8804{old_id}\nengineBoots {boots}");
            let _agent = snmpd(address, &settings);
            assert_reads(address, HASHES[1], CIPHERS[3], &mut session).await;
        }
    }

    #[tokio::test]
    async fn a_session_is_kept_until_its_engine_time_is_too_old() {
        let address = ([127, 0, 0, 1], free_port()).into();
        let _agent = snmpd(address, "");
        let mut session = None;
        assert_reads(address, HASHES[1], CIPHERS[1], &mut session).await;

        // A kept session still has the first user's keys, so it answers for an unknown user.
        let unknown = SnmpAccess::User {
            name: "unknown".into(),
            auth: Some((SnmpAuth::Sha, "password-1".into())),
            privacy: None,
        };
        let check = SnmpCheck { oid: SYS_SERVICES.into(), access: unknown };
        assert!(read(address, &check, &mut session, &mut Counter::default()).await.is_ok());

        session.as_mut().unwrap().used_at -= MAX_SESSION_IDLE;
        assert!(read(address, &check, &mut session, &mut Counter::default()).await.is_err());
    }
}
