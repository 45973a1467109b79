//! Whom an `https` check trusts.

use std::collections::HashMap;
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use windrose_model::TlsOptions;

/// TLS settings by the PEM file that they trust, none standing for the system's roots.
#[derive(Default)]
pub struct Trust(HashMap<Option<Vec<u8>>, Arc<ClientConfig>>);

impl Trust {
    /// Prepares for a check. An error says what is wrong with its `ca_file`.
    pub fn admit(&mut self, tls: &TlsOptions) -> Result<(), String> {
        let pem = tls.ca_file.as_ref().map(|(_, pem)| pem.clone());
        if self.0.contains_key(&pem) {
            return Ok(());
        }
        let mut roots = RootCertStore::empty();
        if let Some((path, pem)) = &tls.ca_file {
            for certificate in CertificateDer::pem_slice_iter(pem) {
                let added = certificate.map_err(|it| it.to_string());
                let added = added.and_then(|it| roots.add(it).map_err(|it| it.to_string()));
                added.map_err(|cause| {
                    format!("{} holds a bad certificate: {cause}", path.display())
                })?;
            }
            if roots.is_empty() {
                return Err(format!("{} holds no PEM certificate", path.display()));
            }
        } else {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            if roots.is_empty() {
                return Err("this system has no root certificates".into());
            }
        }
        let builder = ClientConfig::builder_with_provider(tls_provider());
        let builder = builder.with_safe_default_protocol_versions().map_err(|it| it.to_string())?;
        let mut config = builder.with_root_certificates(roots).with_no_client_auth();
        // A resumed session would skip the certificate, and the work that a new client causes.
        config.resumption = Resumption::disabled();
        self.0.insert(pem, Arc::new(config));
        Ok(())
    }

    /// None unless it has been admitted.
    pub fn config(&self, tls: &TlsOptions) -> Option<Arc<ClientConfig>> {
        self.0.get(&tls.ca_file.as_ref().map(|(_, pem)| pem.clone())).cloned()
    }
}

pub fn tls_provider() -> Arc<CryptoProvider> {
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone"
    )]
    rustls::crypto::ring::default_provider().into()
}
