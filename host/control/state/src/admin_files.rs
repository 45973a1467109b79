//! The two files through which the commands reach the server: its token and its address.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Result, anyhow};
use data_encoding::HEXLOWER;
use windrose_source::read_text;

use crate::StateDir;
use crate::files::{make_private, open_regular};
use crate::lock::describe;

pub const TOKEN_FILE: &str = "admin.token";
/// Has two lines: the address of the running server's admin API, and the path of its configuration.
pub const ADMIN_ADDRESS_FILE: &str = "admin.address";
const SPARE_FILE: &str = "admin.address.old";

const MIN_TOKEN_LEN: usize = 16;
const MAX_TOKEN_FILE_BYTES: usize = 1 << 20;

impl StateDir {
    /// Returns the admin token, which is made at the first start. If the stored one cannot be used,
    /// it returns one that nobody knows.
    pub fn token(&self) -> Result<String> {
        let path = self.path().join(TOKEN_FILE);
        let cause = match read_text(&path, MAX_TOKEN_FILE_BYTES) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let token = new_secret()?;
                self.write_when_possible(TOKEN_FILE, format!("{token}\n").into(), 0o600);
                return Ok(token);
            }
            Err(error) => describe(&error),
            Ok(text) => {
                let token = String::from_utf8_lossy(&text).trim().to_owned();
                let is_visible = token.bytes().all(|byte| byte.is_ascii_graphic());
                if token.len() >= MIN_TOKEN_LEN && is_visible {
                    make_private(&path);
                    return Ok(token);
                }
                format!(
                    "it is not {MIN_TOKEN_LEN} or more visible ASCII characters; delete it to get a \
                     new one at the next start"
                )
            }
        };

        self.do_without(TOKEN_FILE, "token", &cause)?;
        new_secret()
    }

    /// Tells the commands where the admin API is, as soon as the disk allows.
    pub fn write_admin_address(&self, address: SocketAddr, config: &Path) {
        let config = config.canonicalize().unwrap_or_default();
        let text = format!("{address}\n{}\n", config.display());
        self.write_when_possible(ADMIN_ADDRESS_FILE, text.clone().into(), 0o644);

        // A full disk has no room for a new file, but lets an old one be overwritten.
        if self.pending.lock().contains_key(ADMIN_ADDRESS_FILE) {
            let _ = self.if_writable(|| Ok(self.overwrite_admin_address(&text)?));
        }
    }

    /// Says that no server is running. The file is kept under another name, for its disk block.
    pub fn remove_admin_address(&self) {
        self.pending.lock().remove(ADMIN_ADDRESS_FILE);
        let _ = fs::rename(self.path().join(ADMIN_ADDRESS_FILE), self.path().join(SPARE_FILE));
    }

    fn overwrite_admin_address(&self, text: &str) -> io::Result<()> {
        let path = self.path().join(ADMIN_ADDRESS_FILE);
        let _ = fs::rename(self.path().join(SPARE_FILE), &path);
        open_regular(&path)?;

        let mut file = File::options().write(true).open(path)?;
        file.write_all(text.as_bytes())?;
        file.set_len(text.len() as u64)
    }
}

/// Returns 256 random bits in hexadecimal.
pub fn new_secret() -> Result<String> {
    let mut secret = [0; 32];
    getrandom::fill(&mut secret).map_err(|error| anyhow!("no randomness: {error}"))?;
    Ok(HEXLOWER.encode(&secret))
}
