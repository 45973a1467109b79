//! Finds the server that runs with a configuration, and its admin token.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use windrose_agents::on_this_machine;
use windrose_model::Server;
use windrose_source::read_text;
use windrose_state::{ADMIN_ADDRESS_FILE, TOKEN_FILE};

const MAX_ADDRESS_FILE_BYTES: usize = 1 << 20;

/// The server of a configuration file. It may not have started yet.
pub struct LocalServer {
    pub config: PathBuf,
    settings: Server,
}

impl LocalServer {
    pub fn of(config: &Path) -> Result<Self> {
        let settings = windrose_config::load_server_leniently(config)
            .map_err(|problems| anyhow!(problems.to_string().replacen(": error:", ":", 1)))?;
        Ok(Self { config: config.into(), settings })
    }

    /// Returns the admin address on loopback, which a running server always has. The default one
    /// is not assumed, since whatever listens there without having recorded it is another server.
    pub fn address(&self) -> Option<SocketAddr> {
        let configured = self.settings.admin.filter(|admin| admin.port() != 0);
        self.recorded_address(configured.is_some())
            .or(configured)
            .map(on_this_machine)
            .filter(|address| address.ip().is_loopback())
    }

    pub fn token_file(&self) -> PathBuf {
        self.settings.state_dir.join(TOKEN_FILE)
    }

    /// Returns the address that the running server recorded in the state directory, since the
    /// configuration may have been edited after it started.
    ///
    /// Another configuration may share the state directory. If the server was started with that one,
    /// its address is used only when this one sets no fixed address.
    fn recorded_address(&self, has_fixed_address: bool) -> Option<SocketAddr> {
        let path = self.settings.state_dir.join(ADMIN_ADDRESS_FILE);
        let text = String::from_utf8(read_text(&path, MAX_ADDRESS_FILE_BYTES).ok()?).ok()?;
        let (address, started_with) = text.trim().split_once('\n')?;

        let is_same_config =
            self.config.canonicalize().is_ok_and(|path| path == Path::new(started_with));
        if is_same_config || !has_fixed_address { address.parse().ok() } else { None }
    }
}
