//! A machine's key pair, which is stored in its state directory.

use std::io::{Error, ErrorKind, Result, Write};
use std::path::Path;
use std::sync::Arc;

use data_encoding::BASE64;
use ring::signature::{Ed25519KeyPair, KeyPair};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::sign::CertifiedKey;
use windrose_model::PublicKey;

use crate::spki;

/// The name of the private key in the state directory.
pub const KEY_FILE: &str = "link.key";

/// The Ed25519 key pair with which this machine authenticates its links.
pub struct Identity {
    pub public: PublicKey,
    pub(crate) signer: Arc<CertifiedKey>,
}

impl Identity {
    /// Loads the key. If there is none, it first creates one that only its owner can read.
    pub fn open(state_dir: &Path) -> Result<Self> {
        let path = state_dir.join(KEY_FILE);
        Self::open_file(&path).map_err(|error| {
            Error::new(error.kind(), format!("cannot use {}: {error}", path.display()))
        })
    }

    /// Does the same with the key's own path, which an error does not name.
    pub fn open_file(path: &Path) -> Result<Self> {
        create_if_missing(path.parent().unwrap_or(path), path)?;
        Self::load(path)
    }

    /// Makes a key that is not stored, and that no peer therefore knows.
    pub fn temporary() -> Result<Self> {
        Self::from_pem(generate_pem()?.as_bytes())
            .ok_or_else(|| Error::other("a new key is not valid"))
    }

    fn load(path: &Path) -> Result<Self> {
        if !std::fs::metadata(path)?.is_file() {
            return Err(Error::other("it is not a regular file"));
        }
        Self::from_pem(&std::fs::read(path)?).ok_or_else(|| {
            Error::other(
                "it is not an Ed25519 key in PEM format; delete it to generate a new key, and \
                 configure the peers with that",
            )
        })
    }

    fn from_pem(pem: &[u8]) -> Option<Self> {
        let private = PrivatePkcs8KeyDer::from_pem_slice(pem).ok()?;
        let pair = Ed25519KeyPair::from_pkcs8_maybe_unchecked(private.secret_pkcs8_der()).ok()?;
        let public = PublicKey(pair.public_key().as_ref().try_into().ok()?);

        let signing_key = rustls::crypto::ring::sign::any_eddsa_type(&private).ok()?;
        let signer = CertifiedKey::new(vec![spki::encode(public).into()], signing_key);
        Some(Self { public, signer: Arc::new(signer) })
    }
}

fn generate_pem() -> Result<String> {
    let pkcs8 = Ed25519KeyPair::generate_pkcs8(&ring::rand::SystemRandom::new())
        .map_err(|_| Error::other("the system's random number generator failed"))?;
    let base64 = BASE64.encode(pkcs8.as_ref());
    let (first, second) = base64.split_at(64);
    Ok(format!("-----BEGIN PRIVATE KEY-----\n{first}\n{second}\n-----END PRIVATE KEY-----\n"))
}

fn create_if_missing(directory: &Path, path: &Path) -> Result<()> {
    if path.exists() {
        return Ok(());
    }

    std::fs::create_dir_all(directory)?;
    let mut file = tempfile::NamedTempFile::new_in(directory)?;
    file.write_all(generate_pem()?.as_bytes())?;
    file.as_file().sync_all()?;

    // Another process may have created and printed a key meanwhile, which must not be replaced.
    match file.persist_noclobber(path) {
        Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => Err(failure.error),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_created_once_and_a_damaged_one_is_not_replaced() {
        let directory = tempfile::tempdir().unwrap();
        let open = || Identity::open(directory.path()).map(|identity| identity.public.0);
        assert_eq!(open().unwrap(), open().unwrap());

        std::fs::write(directory.path().join(KEY_FILE), "damaged").unwrap();
        assert!(open().unwrap_err().to_string().contains("not an Ed25519 key"));
    }
}
