//! A client configuration that reads its files at each handshake, so that they can be renewed in
//! place.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::Sender;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{ResolvesClientCert, Resumption};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, SignatureScheme};
use windrose_source::read_text;

use crate::{Verifier, describe_error, provider};

const MAX_FILE_BYTES: usize = 4 << 20;

/// Returns a configuration that trusts `ca_file`, or else the system's roots. `identity` is a
/// client certificate and its key. `on_refusal` is told why a server's certificate
/// was refused, for a caller whose library hides the cause.
pub fn renewable_client_config(
    ca_file: Option<PathBuf>,
    identity: Option<[PathBuf; 2]>,
    on_refusal: Sender<String>,
) -> Result<ClientConfig, Error> {
    let verifier = RenewableVerifier { ca_file, on_refusal, signatures: Verifier::without_roots() };
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));

    let mut config = match identity {
        Some(files) => builder.with_client_cert_resolver(Arc::new(RenewableIdentity(files))),
        None => builder.with_no_client_auth(),
    };
    // A resumed session would skip the files.
    config.resumption = Resumption::disabled();
    Ok(config)
}

/// Returns whether every file of the system's root certificates can be read.
pub fn system_roots_are_readable() -> bool {
    rustls_native_certs::load_native_certs().errors.is_empty()
}

fn read(path: &Path) -> Result<Vec<u8>, String> {
    read_text(path, MAX_FILE_BYTES)
        .map_err(|error| format!("cannot read {}: {error}", path.display()))
}

#[derive(Debug)]
struct RenewableVerifier {
    ca_file: Option<PathBuf>,
    on_refusal: Sender<String>,
    /// Verifies the signatures of the handshake, which needs no roots.
    signatures: Verifier,
}

impl ServerCertVerifier for RenewableVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let verifier = match &self.ca_file {
            Some(path) => read(path).and_then(|pem| Verifier::from_pem(path, &pem)),
            None => Verifier::from_system(),
        };
        let verifier = verifier.map_err(|reason| {
            drop(self.on_refusal.send(reason));
            CertificateError::UnknownIssuer
        })?;
        verifier
            .verify_server_cert(leaf, intermediates, name, ocsp_response, now)
            .inspect_err(|error| drop(self.on_refusal.send(describe_error(error))))
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.signatures.verify_tls12_signature(message, leaf, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.signatures.verify_tls13_signature(message, leaf, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.signatures.supported_verify_schemes()
    }
}

/// The files of a client certificate and of its key.
#[derive(Debug)]
struct RenewableIdentity([PathBuf; 2]);

impl RenewableIdentity {
    fn load(&self) -> Result<CertifiedKey, Box<dyn std::error::Error>> {
        let [certificate, key] = &self.0;
        let chain =
            CertificateDer::pem_slice_iter(&read(certificate)?).collect::<Result<_, _>>()?;
        let key = PrivateKeyDer::from_pem_slice(&read(key)?)?;
        Ok(CertifiedKey::new(chain, provider().key_provider.load_private_key(key)?))
    }
}

impl ResolvesClientCert for RenewableIdentity {
    fn resolve(&self, _issuers: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        let identity = self.load().inspect_err(|error| {
            let certificate = self.0[0].display();
            tracing::warn!(%certificate, %error, "cannot use the client certificate or its key");
        });
        identity.ok().map(Arc::new)
    }

    fn has_certs(&self) -> bool {
        true
    }
}
