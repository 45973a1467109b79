//! Words the errors of a TLS client for an operator.

use std::io::{self, ErrorKind};
use std::time::{Duration, UNIX_EPOCH};

use rustls::pki_types::UnixTime;
use rustls::{AlertDescription, CertificateError, Error};

/// An error lists at most this many of a certificate's names.
const MAX_NAMES: usize = 4;
const UNTRUSTED: &str =
    "the certificate is not signed by a trusted CA; trust its CA, or itself if it is self-signed";

/// Says why a handshake on a socket failed.
pub fn describe_io_error(error: &io::Error) -> String {
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(error) => describe_error(error),
        None if error.kind() == ErrorKind::UnexpectedEof => {
            "the server closed the connection during the handshake".into()
        }
        None => error.to_string(),
    }
}

/// Says why a handshake failed.
pub fn describe_error(error: &Error) -> String {
    match error {
        Error::InvalidCertificate(error) => describe_certificate_error(error),
        Error::AlertReceived(alert) => describe_alert(*alert),
        Error::InvalidMessage(_) => "the reply is not TLS; the port may serve plain text".into(),
        Error::PeerIncompatible(_) => {
            "the server shares no version or cipher with us; it needs TLS 1.2 or 1.3".into()
        }
        Error::NoCertificatesPresented => "the server sent no certificate".into(),
        _ => error.to_string(),
    }
}

fn describe_certificate_error(error: &CertificateError) -> String {
    use CertificateError::*;

    let problem = match error {
        UnknownIssuer => return UNTRUSTED.into(),
        ExpiredContext { not_after, .. } => &format!("expired at {}", date(*not_after)),
        Expired => "has expired",
        NotValidYetContext { not_before, .. } => {
            &format!("is not valid before {}", date(*not_before))
        }
        NotValidForNameContext { expected, presented } if presented.is_empty() => {
            &format!("names no host, so it is not valid for {}", expected.to_str())
        }
        NotValidForNameContext { expected, presented } => {
            &format!("is for {}, not for {}", list_names(presented), expected.to_str())
        }
        InvalidPurpose | InvalidPurposeContext { .. } => {
            "is not for servers: its extended key usage lacks serverAuth"
        }
        BadEncoding => "is malformed",
        BadSignature => {
            "does not verify: a trusted certificate has its issuer's name but another key, or an \
             RSA key has under 2048 bits"
        }
        UnsupportedSignatureAlgorithmContext { .. }
        | UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            "uses an algorithm that is not supported, such as SHA-1 or P-521"
        }
        Other(other) => match other.0.downcast_ref() {
            // A self-signed certificate that is not trusted fails on its form first.
            Some(webpki::Error::CaUsedAsEndEntity | webpki::Error::UnsupportedCertVersion) => {
                return UNTRUSTED.into();
            }
            Some(webpki::Error::UnsupportedCriticalExtension) => {
                "has a critical extension that is not supported"
            }
            Some(webpki::Error::NameConstraintViolation) => "has a name that its CA may not sign",
            Some(webpki::Error::EndEntityUsedAsCa | webpki::Error::PathLenConstraintViolated) => {
                "is signed by one that may not act as a CA"
            }
            _ => &format!("is not valid ({other})"),
        },
        _ => &format!("is not valid ({error})"),
    };
    format!("the certificate {problem}")
}

fn describe_alert(alert: AlertDescription) -> String {
    use AlertDescription::*;

    let reason = match alert {
        ProtocolVersion => "it supports neither TLS 1.2 nor 1.3",
        HandshakeFailure | InsufficientSecurity => {
            "it shares no cipher with us, or wants a client certificate"
        }
        UnrecognisedName => "it does not serve this name",
        CertificateRequired => "it wants a client certificate",
        BadCertificate | UnknownCA | CertificateUnknown | CertificateExpired => {
            "it does not accept the client certificate"
        }
        InternalError => "it has an internal error, or no certificate for this name",
        _ => &format!("alert {}", u8::from(alert)),
    };
    format!("the server refused the handshake: {reason}")
}

/// Lists names, which rustls may give in the form `DnsName("example.com")` or `IpAddress(::1)`.
fn list_names(names: &[String]) -> String {
    let mut listed: Vec<_> = names
        .iter()
        .take(MAX_NAMES)
        .map(|name| match name.strip_suffix(')').and_then(|name| name.split_once('(')) {
            Some((_, inner)) => inner.trim_matches('"'),
            None => name,
        })
        .collect();
    if names.len() > MAX_NAMES {
        listed.push("and others");
    }
    listed.join(", ")
}

fn date(time: UnixTime) -> impl std::fmt::Display {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(time.as_secs()))
}
