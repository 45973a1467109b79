//! TLS with raw public keys (RFC 7250). There is no authority to run, and nothing expires.

use std::fmt;
use std::io::{Error, Result};
use std::net::IpAddr;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::{CryptoProvider, verify_tls13_signature_with_raw_key};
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

use crate::Identity;

/// What precedes an Ed25519 key in a SubjectPublicKeyInfo (RFC 8410 §4).
const KEY_PREFIX: [u8; 12] =
    [0x30, 0x2a, 0x30, 0x05, 0x06, 0x03, 0x2b, 0x65, 0x70, 0x03, 0x21, 0x00];

#[allow(deprecated, reason = "ring lacks post-quantum key exchange")]
fn provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

pub(crate) fn to_der(key: PublicKey) -> Vec<u8> {
    [&KEY_PREFIX[..], &key.0].concat()
}

fn from_der(der: &[u8]) -> Option<PublicKey> {
    der.strip_prefix(&KEY_PREFIX)?.try_into().ok().map(PublicKey)
}

/// A TCP connection, or a tunnel through a fleet's broker.
pub trait Carriage: AsyncRead + AsyncWrite + Send + Sync + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin + 'static> Carriage for T {}

pub(crate) type Stream = TlsStream<Box<dyn Carriage>>;

/// The name server's end.
pub struct Acceptor(TlsAcceptor);

impl Acceptor {
    /// `admits` is asked during each handshake.
    pub fn new(
        identity: &Identity,
        admits: impl Fn(PublicKey) -> bool + Send + Sync + 'static,
    ) -> Result<Self> {
        let builder = ServerConfig::builder_with_provider(provider().into());
        let mut config = (builder.with_protocol_versions(&[&TLS13]).map_err(Error::other)?)
            .with_client_cert_verifier(Arc::new(Known(Box::new(admits))))
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(Arc::clone(
                &identity.signer,
            ))));
        config.send_tls13_tickets = 0;
        Ok(Self(Arc::new(config).into()))
    }

    /// Returns the key that the peer has proved to be its own.
    pub async fn accept(&self, stream: Box<dyn Carriage>) -> Result<(Stream, PublicKey)> {
        let stream = self.0.accept(stream).await.map_err(explain)?;
        let key = stream.get_ref().1.peer_certificates().and_then(|it| from_der(it.first()?));
        Ok((stream.into(), key.ok_or_else(|| Error::other("it has shown no key"))?))
    }
}

/// The agent's end, for one name server.
pub struct Connector(TlsConnector);

impl Connector {
    pub fn new(identity: &Identity, server: PublicKey) -> Result<Self> {
        let builder = ClientConfig::builder_with_provider(provider().into());
        let own = AlwaysResolvesClientRawPublicKeys::new(Arc::clone(&identity.signer));
        let mut config = (builder.with_protocol_versions(&[&TLS13]).map_err(Error::other)?)
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Known(Box::new(move |key| key == server))))
            .with_client_cert_resolver(Arc::new(own));
        config.resumption = Resumption::disabled();
        Ok(Self(Arc::new(config).into()))
    }

    pub async fn connect(&self, stream: Box<dyn Carriage>) -> Result<Stream> {
        // The key alone says who the peer is, and an address is not sent as a name.
        let nameless = ServerName::from(IpAddr::from([0; 4]));
        Ok(self.0.connect(nameless, stream).await.map_err(explain)?.into())
    }
}

/// Says in an operator's words why a key was turned down, where that is the error.
pub(crate) fn explain(error: Error) -> Error {
    match error.get_ref().and_then(|it| it.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(
            CertificateError::ApplicationVerificationFailure,
        )) => Error::other("its key is not the one in this configuration"),
        Some(rustls::Error::AlertReceived(rustls::AlertDescription::AccessDenied)) => {
            Error::other("its configuration does not have our key")
        }
        _ => error,
    }
}

/// Accepts a peer that signs the handshake with a key for which this returns true.
struct Known(Box<dyn Fn(PublicKey) -> bool + Send + Sync>);

type Checked<T> = std::result::Result<T, rustls::Error>;

impl Known {
    fn check(&self, der: &CertificateDer) -> Checked<()> {
        let refusal = CertificateError::ApplicationVerificationFailure.into();
        from_der(der).filter(|&key| self.0(key)).map(drop).ok_or(refusal)
    }
}

impl fmt::Debug for Known {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Known")
    }
}

/// The methods that rustls's two verifier traits both have.
macro_rules! verifies_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer,
            _: &DigitallySignedStruct,
        ) -> Checked<HandshakeSignatureValid> {
            Err(rustls::PeerIncompatible::Tls12NotOfferedOrEnabled.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Checked<HandshakeSignatureValid> {
            let algorithms = provider().signature_verification_algorithms;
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

impl ServerCertVerifier for Known {
    fn verify_server_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Checked<ServerCertVerified> {
        self.check(key).map(|()| ServerCertVerified::assertion())
    }

    verifies_signatures!();
}

impl ClientCertVerifier for Known {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Checked<ClientCertVerified> {
        self.check(key).map(|()| ClientCertVerified::assertion())
    }

    verifies_signatures!();
}
