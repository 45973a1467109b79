//! The API's tokens.
//!
//! Only the hashes of named tokens are stored. A token is 256 random bits, so a fast hash is enough.

use std::collections::BTreeMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;
use windrose_api::{
    AccessRole, ControlError, Done, Identity, NewToken, RevokeToken, TokenMade, TokenStatus,
};
use windrose_policy::Digest;
use windrose_publisher::Deployment;
use windrose_state::clock::{format_ms, unix_ms};
use windrose_state::{StateDir, Stored, TOKEN_FILE, new_secret};
use windrose_supervisor::blocking;

/// The name of the token in the state directory.
pub(crate) const ADMIN_TOKEN_NAME: &str = "admin";

const MAX_NAME_BYTES: usize = 64;
const MAX_TOKENS: usize = 10_000;
const MAX_SERVICES: usize = 1_000;

/// Owns the tokens, on disk and in force.
pub(crate) struct TokenStore {
    state_dir: Arc<StateDir>,
    admin_token: String,
    named: ArcSwap<NamedTokens>,
    /// Held while the named tokens are edited and written.
    writing: Mutex<()>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct NamedTokens(BTreeMap<String, Token>);

#[derive(Clone, Serialize, Deserialize)]
struct Token {
    sha256: Digest,
    role: AccessRole,
    services: Option<Vec<String>>,
    /// When it was created.
    unix_ms: u64,
    by: String,
}

impl Stored for NamedTokens {
    const FILE: &str = "tokens.msgpack";
    const CONTENTS: &str = "named tokens";
    const VERSION: u32 = 1;
}

impl Token {
    fn identity(&self, name: &str) -> Identity {
        Identity { name: Some(name.into()), role: self.role, services: self.services.clone() }
    }
}

impl TokenStore {
    /// Reads the named tokens.
    pub(crate) fn open(
        state_dir: &Arc<StateDir>,
        admin_token: String,
    ) -> anyhow::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            state_dir: Arc::clone(state_dir),
            admin_token,
            named: ArcSwap::from_pointee(state_dir.read()?),
            writing: Mutex::default(),
        }))
    }

    /// Returns what the holder of a token may do, or none if the token is unknown.
    pub(crate) fn identify(&self, secret: &str) -> Option<Identity> {
        if bool::from(secret.as_bytes().ct_eq(self.admin_token.as_bytes())) {
            let name = Some(ADMIN_TOKEN_NAME.into());
            return Some(Identity { name, role: AccessRole::Admin, services: None });
        }

        let sha256 = Digest::of(secret.as_bytes());
        let named = self.named.load();
        let (name, token) = named.0.iter().find(|(_, token)| token.sha256 == sha256)?;
        Some(token.identity(name))
    }

    /// Describes the named tokens.
    pub(crate) fn list(&self) -> Vec<TokenStatus> {
        let describe = |(name, token): (&String, &Token)| TokenStatus {
            identity: token.identity(name),
            created: format_ms(token.unix_ms),
            by: token.by.clone(),
        };
        self.named.load().0.iter().map(describe).collect()
    }

    /// Creates a named token. Any services that it is limited to must be in `deployment`.
    pub(crate) async fn create(
        self: &Arc<Self>,
        request: NewToken,
        by: String,
        deployment: &Deployment,
    ) -> Result<TokenMade, ControlError> {
        let NewToken { name, role, services, .. } = request;
        let name = parse_token_name(&name)?;
        let services = services.map(|names| find_services(&names, role, deployment)).transpose()?;

        let scope = services.as_ref().map_or("all services".into(), |names| names.join(", "));
        let done = Done::new(format!("the token {name} is made, as {role} of {scope}"));

        let secret = format!("wr_{}", new_secret()?);
        let sha256 = Digest::of(secret.as_bytes());
        let token = Token { sha256, role, services, unix_ms: unix_ms(), by };
        let store = Arc::clone(self);
        blocking(move || store.insert(name, token)).await?;
        Ok(TokenMade { done, token: secret })
    }

    /// Removes a named token.
    pub(crate) async fn revoke(
        self: &Arc<Self>,
        request: RevokeToken,
    ) -> Result<Done, ControlError> {
        let name = request.name.trim().to_ascii_lowercase();
        if name == ADMIN_TOKEN_NAME {
            return Err(ControlError::Invalid(format!(
                "to change that token, delete {TOKEN_FILE} and restart the server"
            )));
        }

        let done = Done::new(format!("the token {name} is revoked"));
        let store = Arc::clone(self);
        blocking(move || store.remove(&name)).await?;
        Ok(done)
    }

    fn insert(&self, name: String, token: Token) -> Result<(), ControlError> {
        self.edit(|tokens| {
            if name == ADMIN_TOKEN_NAME || tokens.contains_key(&name) {
                return Err(ControlError::Invalid(format!(
                    "there is a token named {name} already; choose another name"
                )));
            }
            if tokens.len() >= MAX_TOKENS {
                let message = format!("there are {MAX_TOKENS} tokens; revoke some");
                return Err(ControlError::Invalid(message));
            }
            tokens.insert(name, token);
            Ok(())
        })
    }

    fn remove(&self, name: &str) -> Result<(), ControlError> {
        self.edit(|tokens| match tokens.remove(name) {
            Some(_) => Ok(()),
            None => Err(ControlError::unknown("token", name, tokens.keys())),
        })
    }

    /// Writes a change to disk, and only then puts it in force. It blocks.
    fn edit(
        &self,
        edit: impl FnOnce(&mut BTreeMap<String, Token>) -> Result<(), ControlError>,
    ) -> Result<(), ControlError> {
        let _writing = self.writing.lock();
        let mut named = NamedTokens::clone(&self.named.load());
        edit(&mut named.0)?;

        self.state_dir.write(&named)?;
        self.named.store(Arc::new(named));
        Ok(())
    }
}

fn parse_token_name(text: &str) -> Result<String, ControlError> {
    let name = text.trim().to_ascii_lowercase();
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.@".contains(&byte);
    if !name.bytes().all(is_allowed) || !(1..=MAX_NAME_BYTES).contains(&name.len()) {
        return Err(ControlError::Invalid(format!(
            "a token's name has 1 to {MAX_NAME_BYTES} letters, digits or any of - _ . @"
        )));
    }
    Ok(name)
}

/// Checks the services that a token is to be limited to, and returns their canonical names.
fn find_services(
    names: &[String],
    role: AccessRole,
    deployment: &Deployment,
) -> Result<Vec<String>, ControlError> {
    if role == AccessRole::Admin {
        return Err(ControlError::invalid(
            "an admin could make a token for any service, so cannot be limited; make an operator",
        ));
    }
    if !(1..=MAX_SERVICES).contains(&names.len()) {
        return Err(ControlError::Invalid(format!(
            "name 1 to {MAX_SERVICES} services, or leave `services` out for all"
        )));
    }
    names.iter().map(|name| Ok(deployment.find_service(name)?.name.clone())).collect()
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    fn open(directory: &Path) -> Arc<TokenStore> {
        let state_dir = Arc::new(StateDir::open(directory, None).unwrap());
        TokenStore::open(&state_dir, "0123456789abcdef".into()).unwrap()
    }

    fn viewer_token(secret: &str) -> Token {
        let sha256 = Digest::of(secret.as_bytes());
        Token { sha256, role: AccessRole::Viewer, services: None, unix_ms: 0, by: "ann".into() }
    }

    #[test]
    fn a_name_is_trimmed_lowercased_and_plain() {
        assert_eq!(parse_token_name(" Ann@ops.Example ").unwrap(), "ann@ops.example");
        for name in ["", "two words", "a/b", "é", "a".repeat(MAX_NAME_BYTES + 1).as_str()] {
            assert!(parse_token_name(name).is_err(), "{name:?}");
        }
    }

    #[test]
    fn a_name_cannot_be_used_twice() {
        let directory = tempfile::tempdir().unwrap();
        let store = open(directory.path());
        store.insert("web".into(), viewer_token("first")).unwrap();

        assert!(store.insert("web".into(), viewer_token("second")).is_err());
        assert!(store.insert(ADMIN_TOKEN_NAME.into(), viewer_token("second")).is_err());
        assert!(store.identify("second").is_none());
    }

    #[test]
    fn a_change_that_cannot_be_written_is_not_in_force() {
        let directory = tempfile::tempdir().unwrap();
        let store = open(directory.path());
        store.insert("web".into(), viewer_token("secret")).unwrap();

        store.state_dir.set_frozen(true);
        assert!(store.remove("web").is_err());
        assert!(store.identify("secret").is_some());

        store.state_dir.set_frozen(false);
        store.remove("web").unwrap();
        assert!(store.identify("secret").is_none());
    }

    #[test]
    fn the_first_release_s_file_is_read() {
        let directory = tempfile::tempdir().unwrap();
        let stored = include_bytes!("../../../../tests/fixtures/tokens-1.msgpack");
        std::fs::write(directory.path().join(NamedTokens::FILE), stored).unwrap();

        let secret = include_str!("../../../../tests/fixtures/tokens-1.txt").trim();
        let identity = open(directory.path()).identify(secret).unwrap();
        assert_eq!(identity.name.as_deref(), Some("first"));
        assert_eq!(identity.role, AccessRole::Operator);
        assert_eq!(identity.services.unwrap(), ["www.example.com"]);
    }
}
