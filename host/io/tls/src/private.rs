//! Server certificates of a private PKI, which the rules of the Web PKI refuse.
//!
//! `openssl req -x509` marks a certificate as a CA's, and `openssl x509 -req` writes version 1.
//! Both put the host name only in the common name.

use rustls::client::verify_server_name;
use rustls::pki_types::{
    CertificateDer, ServerName, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer,
    TrustAnchor, UnixTime,
};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, Error};
use webpki::RawPublicKeyEntity;
use x509_cert::Certificate;
use x509_cert::der::oid::db::rfc5280::ID_KP_SERVER_AUTH;
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{ExtendedKeyUsage, SubjectAltName};

/// A server's certificate, of any version.
pub(crate) struct PrivateCertificate<'a> {
    pub(crate) der: &'a CertificateDer<'a>,
    parsed: Certificate,
}

impl<'a> PrivateCertificate<'a> {
    pub(crate) fn parse(der: &'a CertificateDer<'a>) -> Option<Self> {
        Some(Self { der, parsed: Certificate::from_der(der).ok()? })
    }

    /// Returns whether `issuer` has signed the certificate.
    pub(crate) fn is_issued_by(
        &self,
        issuer: &TrustAnchor,
        algorithms: &[&'static dyn SignatureVerificationAlgorithm],
    ) -> bool {
        let body = self.parsed.tbs_certificate();
        let (Ok(message), Ok(issuer_name), Ok(algorithm_id)) =
            (body.to_der(), body.issuer().to_der(), body.signature().to_der())
        else {
            return false;
        };

        // rustls keeps names and identifiers without their outer tag and length.
        let algorithms = algorithms
            .iter()
            .copied()
            .filter(|algorithm| algorithm_id.ends_with(&algorithm.signature_alg_id()));
        let signature = self.parsed.signature().raw_bytes();
        issuer_name.ends_with(&issuer.subject)
            && is_signed_by(&webpki::spki_for_anchor(issuer), algorithms, &message, signature)
    }

    /// Verifies all but the issuer: the dates, the extensions and the name.
    pub(crate) fn verify(&self, name: &ServerName, now: UnixTime) -> Result<(), Error> {
        self.verify_dates(now)?;

        let body = self.parsed.tbs_certificate();
        if body.extensions().is_none() {
            return self.verify_common_name(name);
        }

        // This refuses critical extensions that are unknown.
        let certificate = ParsedCertificate::try_from(self.der)?;
        let malformed = |_| CertificateError::BadEncoding;
        let usage = body.get_extension::<ExtendedKeyUsage>().map_err(malformed)?;
        if usage.is_some_and(|(_, usage)| !usage.0.contains(&ID_KP_SERVER_AUTH)) {
            return Err(CertificateError::InvalidPurpose.into());
        }

        // The common name counts only if no alternative name is a host's (RFC 6125, 6.4.4).
        let is_host =
            |name: &_| matches!(name, GeneralName::DnsName(_) | GeneralName::IpAddress(_));
        match body.get_extension::<SubjectAltName>().map_err(malformed)? {
            Some((_, names)) if names.0.iter().any(is_host) => {
                verify_server_name(&certificate, name)
            }
            _ => self.verify_common_name(name),
        }
    }

    fn verify_dates(&self, time: UnixTime) -> Result<(), CertificateError> {
        let validity = self.parsed.tbs_certificate().validity();
        let not_before = UnixTime::since_unix_epoch(validity.not_before.to_unix_duration());
        let not_after = UnixTime::since_unix_epoch(validity.not_after.to_unix_duration());

        if time < not_before {
            return Err(CertificateError::NotValidYetContext { time, not_before });
        }
        if time > not_after {
            return Err(CertificateError::ExpiredContext { time, not_after });
        }
        Ok(())
    }

    fn verify_common_name(&self, name: &ServerName) -> Result<(), Error> {
        let common_name = self.parsed.tbs_certificate().subject().common_name().ok().flatten();
        let common_name = common_name.map(|text| text.value().into_owned());
        if common_name.as_ref().is_some_and(|pattern| matches_name(pattern, name)) {
            return Ok(());
        }

        let presented = Vec::from_iter(common_name);
        Err(CertificateError::NotValidForNameContext { expected: name.to_owned(), presented }
            .into())
    }
}

/// Matches a name or an address. A wildcard stands for one label, above at least two others.
fn matches_name(pattern: &str, name: &ServerName) -> bool {
    let text = name.to_str();
    let text = text.trim_end_matches('.');
    match (pattern.strip_prefix("*."), name) {
        (Some(domain), ServerName::DnsName(_)) if domain.contains('.') => {
            text.split_once('.').is_some_and(|(_, parent)| parent.eq_ignore_ascii_case(domain))
        }
        _ => pattern.eq_ignore_ascii_case(text),
    }
}

/// Returns whether `key` has made the signature, with any of the algorithms.
pub(crate) fn is_signed_by(
    key: &SubjectPublicKeyInfoDer,
    mut algorithms: impl Iterator<Item = &'static dyn SignatureVerificationAlgorithm>,
    message: &[u8],
    signature: &[u8],
) -> bool {
    RawPublicKeyEntity::try_from(key).is_ok_and(|key| {
        algorithms.any(|algorithm| key.verify_signature(algorithm, message, signature).is_ok())
    })
}
