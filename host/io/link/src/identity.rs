//! A machine's key, kept in its state folder.

use std::io::{Error, ErrorKind, Result, Write};
use std::path::Path;
use std::sync::Arc;

use data_encoding::BASE64;
use ring::signature::{Ed25519KeyPair, KeyPair};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::sign::CertifiedKey;
use windrose_model::PublicKey;

use crate::tls::to_der;

const FILE: &str = "link.key";

pub struct Identity {
    pub public: PublicKey,
    pub(crate) signer: Arc<CertifiedKey>,
}

impl Identity {
    /// Makes the key if there is none, readable by its owner alone.
    pub fn open(state_dir: &Path) -> Result<Self> {
        let path = state_dir.join(FILE);
        let opened = create(state_dir, &path).and_then(|()| std::fs::read(&path)).and_then(|pem| {
            let fix =
                "it is no Ed25519 key in PEM; delete it to get a new one, and list that instead";
            Self::from_pem(&pem).ok_or_else(|| Error::other(fix))
        });
        opened.map_err(|error| {
            Error::new(error.kind(), format!("cannot use {}: {error}", path.display()))
        })
    }

    fn from_pem(pem: &[u8]) -> Option<Self> {
        let private = PrivatePkcs8KeyDer::from_pem_slice(pem).ok()?;
        let pair = Ed25519KeyPair::from_pkcs8_maybe_unchecked(private.secret_pkcs8_der()).ok()?;
        let public = PublicKey(pair.public_key().as_ref().try_into().ok()?);
        let signing = rustls::crypto::ring::sign::any_eddsa_type(&private).ok()?;
        Some(Self {
            public,
            signer: Arc::new(CertifiedKey::new(vec![to_der(public).into()], signing)),
        })
    }
}

fn create(folder: &Path, path: &Path) -> Result<()> {
    if path.exists() {
        return Ok(());
    }
    let private = Ed25519KeyPair::generate_pkcs8(&ring::rand::SystemRandom::new());
    let private = BASE64.encode(private.map_err(|_| Error::other("no randomness"))?.as_ref());
    let (first, second) = private.split_at(64);
    std::fs::create_dir_all(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    writeln!(file, "-----BEGIN PRIVATE KEY-----\n{first}\n{second}\n-----END PRIVATE KEY-----")?;
    file.as_file().sync_all()?;
    // Another process may have made one meanwhile, and have shown it.
    match file.persist_noclobber(path) {
        Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => Err(failure.error),
        _ => Ok(()),
    }
}
