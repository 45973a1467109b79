//! Decides whether a server's certificate is trusted.

use std::fmt::Display;
use std::path::Path;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{
    WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
    verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use windrose_source::decode_text;

use crate::private::{PrivateCertificate, is_signed_by};
use crate::provider;

/// Verifies a server's chain, dates and name.
///
/// The system's roots are held to the rules of the Web PKI. A `ca_file` also admits the
/// certificates that OpenSSL's commands make by default, as curl does.
#[derive(Debug)]
pub struct Verifier {
    roots: RootCertStore,
    /// The certificates of the `ca_file`, or none for the system's roots.
    listed: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    /// Trusts the certificates in `pem`. An error says what is wrong with the file at `path`.
    pub fn from_pem(path: &Path, pem: &[u8]) -> Result<Self, String> {
        let path = path.display();
        let invalid =
            |cause: &dyn Display| format!("{path} contains an invalid certificate: {cause}");

        let pem = decode_text(pem.into()).unwrap_or_else(|_| pem.into());

        // A certificate that was pasted from YAML or a mail is often indented.
        let lines: Vec<_> = pem.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).collect();
        let pem = lines.join(&b'\n');

        let mut verifier = Self::without_roots();
        for certificate in CertificateDer::pem_slice_iter(&pem) {
            let certificate =
                certificate.map_err(|_| invalid(&"it is cut short, or is not base64"))?;
            verifier.roots.add(certificate.clone()).map_err(|_| invalid(&"it is not X.509"))?;
            verifier.listed.push(certificate);
        }

        if verifier.listed.is_empty() {
            return Err(format!("{path} contains no PEM certificate"));
        }
        Ok(verifier)
    }

    /// Trusts the system's root certificates.
    pub fn from_system() -> Result<Self, String> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);

        if roots.is_empty() {
            return Err("this system has no root certificates".into());
        }
        Ok(Self::new(roots))
    }

    pub(crate) fn without_roots() -> Self {
        Self::new(RootCertStore::empty())
    }

    fn new(roots: RootCertStore) -> Self {
        Self { roots, listed: Vec::new(), algorithms: provider().signature_verification_algorithms }
    }

    fn verify_web_pki_chain(
        &self,
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<(), Error> {
        let leaf = ParsedCertificate::try_from(leaf)?;
        let algorithms = self.algorithms.all;
        verify_server_cert_signed_by_trust_anchor(
            &leaf,
            &self.roots,
            intermediates,
            now,
            algorithms,
        )
    }

    /// Returns whether the `ca_file` has the certificate itself, or the CA that signed it. A CA with
    /// name constraints does not count, because only the Web PKI's rules enforce them.
    fn vouches_for(&self, leaf: &PrivateCertificate) -> bool {
        let mut unconstrained =
            self.roots.roots.iter().filter(|root| root.name_constraints.is_none());
        self.listed.iter().any(|listed| listed == leaf.der)
            || unconstrained.any(|root| leaf.is_issued_by(root, self.algorithms.all))
    }

    /// Returns whether any CA that the chain could pass through has name constraints.
    fn may_be_constrained(&self, intermediates: &[CertificateDer]) -> bool {
        let is_constrained = |certificate| {
            !webpki::anchor_from_trusted_cert(certificate)
                .is_ok_and(|anchor| anchor.name_constraints.is_none())
        };
        self.roots.roots.iter().any(|root| root.name_constraints.is_some())
            || intermediates.iter().any(is_constrained)
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let chain = self.verify_web_pki_chain(leaf, intermediates, now);
        let web_pki = chain
            .clone()
            .and_then(|()| verify_server_name(&ParsedCertificate::try_from(leaf)?, name));
        if web_pki.is_ok() || self.listed.is_empty() {
            return web_pki.map(|()| ServerCertVerified::assertion());
        }

        let leaf = PrivateCertificate::parse(leaf).filter(|leaf| {
            self.vouches_for(leaf) || chain.is_ok() && !self.may_be_constrained(intermediates)
        });
        match leaf {
            Some(leaf) => leaf.verify(name, now)?,
            None => web_pki?,
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let Some(key) = version_1_key(leaf) else {
            return verify_tls12_signature(message, leaf, signed, &self.algorithms);
        };

        let mut schemes = self.algorithms.mapping.iter();
        let algorithms = schemes.find(|(scheme, _)| *scheme == signed.scheme);
        let algorithms = algorithms.map_or([].as_slice(), |(_, algorithms)| algorithms);
        if !is_signed_by(&key, algorithms.iter().copied(), message, signed.signature()) {
            return Err(CertificateError::BadSignature.into());
        }
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match version_1_key(leaf) {
            Some(key) => {
                verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
            }
            None => verify_tls13_signature(message, leaf, signed, &self.algorithms),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// Returns the public key of an X.509 version 1 certificate, which rustls cannot read.
fn version_1_key(leaf: &CertificateDer) -> Option<SubjectPublicKeyInfoDer<'static>> {
    if ParsedCertificate::try_from(leaf).is_ok() {
        return None;
    }
    webpki::anchor_from_trusted_cert(leaf).ok().as_ref().map(webpki::spki_for_anchor)
}
