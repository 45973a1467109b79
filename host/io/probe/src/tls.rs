//! The configurations of TLS clients.

use std::collections::HashMap;
use std::sync::Arc;

use rustls::ClientConfig;
use rustls::client::Resumption;
use windrose_model::TlsOptions;
use windrose_tls::Verifier;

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

        let verifier = match &options.ca_file {
            Some((path, pem)) => Verifier::from_pem(path, pem)?,
            None => Verifier::from_system()?,
        };
        let mut config = ClientConfig::builder_with_provider(windrose_tls::provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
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
