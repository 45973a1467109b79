//! Verifies servers' certificates for TLS clients, and words their errors.

#![forbid(unsafe_code)]

mod error;
mod private;
mod renewable;
mod verifier;

use std::sync::Arc;

use rustls::crypto::CryptoProvider;

pub use error::{describe_error, describe_io_error};
pub use renewable::{renewable_client_config, system_roots_are_readable};
pub use verifier::Verifier;

/// Returns the cryptography provider for TLS clients and servers.
pub fn provider() -> Arc<CryptoProvider> {
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone"
    )]
    rustls::crypto::ring::default_provider().into()
}
