//! Loads the certificate of the admin address.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use windrose_model::limits::CA_FILE_BYTES;
use windrose_source::read_text;

pub(crate) fn load([certificate, key]: &[PathBuf; 2]) -> Result<Arc<ServerConfig>, String> {
    let read = |path: &Path| {
        read_text(path, CA_FILE_BYTES)
            .map_err(|error| format!("cannot read {}: {error}", path.display()))
    };

    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read(certificate)?).collect();
    let chain = chain
        .ok()
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| format!("{} contains no PEM certificate", certificate.display()))?;
    let private_key = PrivateKeyDer::from_pem_slice(&read(key)?)
        .map_err(|_| format!("{} contains no unencrypted PEM key", key.display()))?;

    ServerConfig::builder_with_provider(windrose_probe::tls_provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, private_key))
        .map(Arc::new)
        .map_err(|cause| {
            format!("{} cannot be served with {}: {cause}", certificate.display(), key.display())
        })
}
