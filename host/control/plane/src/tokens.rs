//! Named tokens. Only their hashes are kept: a token is 256 random bits, so a fast hash is enough.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;
use windrose_policy::Digest;

use crate::api::{AccessRole, Done, Identity, NewToken, RevokeToken, TokenMade, TokenStatus};
use crate::control::not_found;
use crate::policy_status::time;
use crate::rollout::unix_ms;
use crate::state_dir::new_secret;
use crate::stored::Stored;
use crate::{Control, Refusal, TOKEN_FILE};

/// What the token in the state folder goes by.
pub(crate) const OWN_TOKEN: &str = "admin";
const NAME_BYTES: usize = 64;
const TOKENS: usize = 10_000;
const SERVICES: usize = 1_000;

/// By name.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Tokens(BTreeMap<String, Token>);

#[derive(Clone, Serialize, Deserialize)]
struct Token {
    sha256: Digest,
    role: AccessRole,
    services: Option<Vec<String>>,
    unix_ms: u64,
    by: String,
}

impl Stored for Tokens {
    const FILE: &str = "tokens.msgpack";
    const HOLDS: &str = "named tokens";
    const VERSION: u32 = 1;
}

impl Token {
    fn identity(&self, name: &str) -> Identity {
        Identity { name: Some(name.into()), role: self.role, services: self.services.clone() }
    }
}

impl Control {
    pub(crate) fn identify(&self, secret: &str) -> Option<Identity> {
        if secret.as_bytes().ct_eq(self.token.as_bytes()).into() {
            return Some(Identity {
                name: Some(OWN_TOKEN.into()),
                role: AccessRole::Admin,
                services: None,
            });
        }
        let (sha256, tokens) = (Digest::of(secret.as_bytes()), self.tokens.load());
        tokens.0.iter().find(|(_, it)| it.sha256 == sha256).map(|(name, it)| it.identity(name))
    }

    pub(crate) fn list_tokens(&self) -> Vec<TokenStatus> {
        let describe = |(name, it): (&String, &Token)| TokenStatus {
            identity: it.identity(name),
            created: time(it.unix_ms),
            by: it.by.clone(),
        };
        self.tokens.load().0.iter().map(describe).collect()
    }

    pub(crate) async fn create_token(
        self: &Arc<Self>,
        request: NewToken,
        by: String,
    ) -> Result<TokenMade, Refusal> {
        let (NewToken { name, role, services, .. }, current) = (request, self.current().await?);
        let invalid = |message: String| Err(Refusal::Invalid(message));
        let name = name.trim().to_ascii_lowercase();
        let is_plain = name.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_.@".contains(&it));
        if !is_plain || !(1..=NAME_BYTES).contains(&name.len()) {
            return invalid(format!(
                "a token's name has 1 to {NAME_BYTES} letters, digits or any of - _ . @"
            ));
        } else if services.is_some() && role == AccessRole::Admin {
            return invalid("an admin could make a token for any service, so cannot be limited; make an operator".into());
        } else if services.as_ref().is_some_and(|it| !(1..=SERVICES).contains(&it.len())) {
            return invalid(format!(
                "name 1 to {SERVICES} services, or leave `services` out for all"
            ));
        }
        let known = |names: Vec<String>| {
            names.iter().map(|it| Ok(current.service(it)?.name.clone())).collect()
        };
        let services: Option<Vec<_>> = services.map::<Result<_, Refusal>, _>(known).transpose()?;
        let token = format!("wr_{}", new_secret()?);
        let scope = services.as_ref().map_or("all services".into(), |it| it.join(", "));
        let done = Done::new(format!("the token {name} is made, as {role} of {scope}"));
        let made =
            Token { sha256: Digest::of(token.as_bytes()), role, services, unix_ms: unix_ms(), by };
        self.edit_tokens(move |tokens| match tokens.len() {
            _ if name == OWN_TOKEN || tokens.contains_key(&name) => Err(Refusal::Invalid(format!(
                "there is a token named {name} already; choose another name"
            ))),
            TOKENS.. => Err(Refusal::Invalid(format!("there are {TOKENS} tokens; revoke some"))),
            _ => Ok(_ = tokens.insert(name, made)),
        })
        .await?;
        Ok(TokenMade { done, token })
    }

    pub(crate) async fn revoke_token(
        self: &Arc<Self>,
        request: RevokeToken,
    ) -> Result<Done, Refusal> {
        let name = request.name.trim().to_ascii_lowercase();
        if name == OWN_TOKEN {
            return Err(Refusal::Invalid(format!(
                "to change that token, delete {TOKEN_FILE} and restart the server"
            )));
        }
        let done = Done::new(format!("the token {name} is revoked"));
        self.edit_tokens(move |tokens| match tokens.remove(&name) {
            Some(_) => Ok(()),
            None => Err(not_found("token", &name, tokens.keys())),
        })
        .await?;
        Ok(done)
    }

    /// It goes on disk first, and only then in force.
    async fn edit_tokens(
        self: &Arc<Self>,
        edit: impl FnOnce(&mut BTreeMap<String, Token>) -> Result<(), Refusal> + Send + 'static,
    ) -> Result<(), Refusal> {
        let _turn = self.changing_tokens.lock().await;
        self.blocking(|control| {
            let mut tokens = Tokens::clone(&control.tokens.load());
            edit(&mut tokens.0)?;
            control.store.write(&tokens)?;
            control.tokens.store(Arc::new(tokens));
            Ok(())
        })
        .await?
    }
}
