//! The trust anchors of TLS clients.

use std::collections::HashMap;
use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use windrose_model::TlsOptions;

/// TLS client configurations, keyed by the contents of their `ca_file`. The key `None` stands for
/// the system's root certificates.
#[derive(Default)]
pub struct TrustStore(HashMap<Option<Vec<u8>>, Arc<ClientConfig>>);

impl TrustStore {
    /// Loads the certificates that `options` trusts. An error says what is wrong with them.
    pub fn load(&mut self, options: &TlsOptions) -> Result<(), String> {
        let key = cache_key(options);
        if self.0.contains_key(&key) {
            return Ok(());
        }

        let roots = match &options.ca_file {
            Some((path, pem)) => roots_from_pem(path, pem)?,
            None => system_roots()?,
        };
        let mut config = ClientConfig::builder_with_provider(tls_provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_root_certificates(roots)
            .with_no_client_auth();
        // A resumed session would skip the certificate, and the work that a new client causes.
        config.resumption = Resumption::disabled();

        self.0.insert(key, Arc::new(config));
        Ok(())
    }

    /// Returns the configuration for `options`, if their certificates have been loaded.
    pub fn client_config(&self, options: &TlsOptions) -> Option<Arc<ClientConfig>> {
        self.0.get(&cache_key(options)).cloned()
    }
}

fn cache_key(options: &TlsOptions) -> Option<Vec<u8>> {
    options.ca_file.as_ref().map(|(_, pem)| pem.clone())
}

fn roots_from_pem(path: &Path, pem: &[u8]) -> Result<RootCertStore, String> {
    let path = path.display();
    let invalid = |error: &dyn Display| format!("{path} contains an invalid certificate: {error}");

    let mut roots = RootCertStore::empty();
    for certificate in CertificateDer::pem_slice_iter(pem) {
        let certificate = certificate.map_err(|error| invalid(&error))?;
        roots.add(certificate).map_err(|error| invalid(&error))?;
    }

    if roots.is_empty() {
        return Err(format!("{path} contains no PEM certificate"));
    }
    Ok(roots)
}

fn system_roots() -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);

    if roots.is_empty() {
        return Err("this system has no root certificates".into());
    }
    Ok(roots)
}

/// Returns the cryptography provider for TLS clients and servers.
pub fn tls_provider() -> Arc<CryptoProvider> {
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone"
    )]
    rustls::crypto::ring::default_provider().into()
}
