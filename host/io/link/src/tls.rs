//! TLS with raw public keys (RFC 7250). There is no CA to operate, and nothing expires.

use std::fmt;
use std::io::{Error, Result};
use std::net::IpAddr;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::verify_tls13_signature_with_raw_key;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::version::TLS13;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, ServerConfig,
    SignatureScheme,
};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};
use windrose_model::PublicKey;
use windrose_probe::tls_provider;

use crate::identity::Identity;
use crate::spki;

/// A stream that TLS can run over: a TCP connection, or a tunnel through a fleet's broker.
pub trait ByteStream: AsyncRead + AsyncWrite + Send + Sync + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin + 'static> ByteStream for T {}

pub(crate) type Stream = TlsStream<Box<dyn ByteStream>>;

/// Performs the name server's side of the TLS handshake.
pub struct Acceptor(TlsAcceptor);

impl Acceptor {
    /// Creates an acceptor that calls `is_allowed` with the agent's key during each handshake.
    pub fn new(
        identity: &Identity,
        is_allowed: impl Fn(PublicKey) -> bool + Send + Sync + 'static,
    ) -> Result<Self> {
        let own_key = AlwaysResolvesServerRawPublicKeys::new(Arc::clone(&identity.signer));
        let mut config = ServerConfig::builder_with_provider(tls_provider())
            .with_protocol_versions(&[&TLS13])
            .map_err(Error::other)?
            .with_client_cert_verifier(Arc::new(KeyVerifier(Box::new(is_allowed))))
            .with_cert_resolver(Arc::new(own_key));
        config.send_tls13_tickets = 0;
        Ok(Self(Arc::new(config).into()))
    }

    /// Completes a handshake, and returns the stream with the peer's authenticated key.
    pub async fn accept(&self, stream: Box<dyn ByteStream>) -> Result<(Stream, PublicKey)> {
        let stream = self.0.accept(stream).await.map_err(explain_key_error)?;

        let (_, connection) = stream.get_ref();
        let key = connection
            .peer_certificates()
            .and_then(|chain| spki::decode(chain.first()?))
            .ok_or_else(|| Error::other("the peer presented no key"))?;
        Ok((stream.into(), key))
    }
}

/// Performs the agent's side of the TLS handshake with one name server.
pub struct Connector(TlsConnector);

impl Connector {
    /// Creates a connector that accepts only `server_key`.
    pub fn new(identity: &Identity, server_key: PublicKey) -> Result<Self> {
        let own_key = AlwaysResolvesClientRawPublicKeys::new(Arc::clone(&identity.signer));
        let verifier = KeyVerifier(Box::new(move |key| key == server_key));
        let mut config = ClientConfig::builder_with_provider(tls_provider())
            .with_protocol_versions(&[&TLS13])
            .map_err(Error::other)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_client_cert_resolver(Arc::new(own_key));
        config.resumption = Resumption::disabled();
        Ok(Self(Arc::new(config).into()))
    }

    /// Completes a handshake.
    pub async fn connect(&self, stream: Box<dyn ByteStream>) -> Result<Stream> {
        // The key alone identifies the peer. With an address as the name, no SNI is sent.
        let placeholder = ServerName::from(IpAddr::from([0; 4]));
        let stream = self.0.connect(placeholder, stream).await.map_err(explain_key_error)?;
        Ok(stream.into())
    }
}

/// Replaces the error for a rejected key with one that says which configuration lacks it.
pub(crate) fn explain_key_error(error: Error) -> Error {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(
            CertificateError::ApplicationVerificationFailure,
        )) => Error::other("the peer's key is not the one in this configuration"),
        Some(rustls::Error::AlertReceived(rustls::AlertDescription::AccessDenied)) => {
            Error::other("the peer's configuration does not have our key")
        }
        _ => error,
    }
}

/// Accepts a peer that signs the handshake with a key for which the function returns true.
struct KeyVerifier(Box<dyn Fn(PublicKey) -> bool + Send + Sync>);

type TlsResult<T> = std::result::Result<T, rustls::Error>;

impl KeyVerifier {
    fn check(&self, der: &CertificateDer) -> TlsResult<()> {
        match spki::decode(der) {
            Some(key) if self.0(key) => Ok(()),
            _ => Err(CertificateError::ApplicationVerificationFailure.into()),
        }
    }
}

impl fmt::Debug for KeyVerifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("KeyVerifier")
    }
}

/// Defines the methods that rustls's two verifier traits have in common.
macro_rules! signature_methods {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer,
            _: &DigitallySignedStruct,
        ) -> TlsResult<HandshakeSignatureValid> {
            Err(rustls::PeerIncompatible::Tls12NotOfferedOrEnabled.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> TlsResult<HandshakeSignatureValid> {
            let algorithms = tls_provider().signature_verification_algorithms;
            verify_tls13_signature_with_raw_key(
                message,
                &key.as_ref().into(),
                signature,
                &algorithms,
            )
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for KeyVerifier {
    fn verify_server_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> TlsResult<ServerCertVerified> {
        self.check(key).map(|()| ServerCertVerified::assertion())
    }

    signature_methods!();
}

impl ClientCertVerifier for KeyVerifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> TlsResult<ClientCertVerified> {
        self.check(key).map(|()| ClientCertVerified::assertion())
    }

    signature_methods!();
}
