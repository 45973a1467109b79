//! Who may use the API, and for what.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use axum::http::header::{AUTHORIZATION, FORWARDED, HOST, ORIGIN};
use axum::http::request::Parts;
use axum::http::uri::Authority;
use tokio::sync::Semaphore;
use windrose_model::parse_name;

use crate::api::{AccessRole, Identity};
use crate::{Control, Refusal, TOKEN_FILE};

/// The other end of one connection.
#[derive(Clone)]
pub(super) struct Peer {
    pub(super) address: IpAddr,
    pub(super) has_tls: bool,
    /// Set once it has shown a token.
    pub(super) is_known: Arc<AtomicBool>,
    /// Shared by all peers on the same side of loopback.
    pub(super) pages: Arc<Semaphore>,
}

impl Peer {
    pub(super) fn need_privacy(&self) -> Result<(), Refusal> {
        let fix = "off loopback this needs TLS; set `admin_tls` in [server], and use https";
        (self.has_tls || self.address.is_loopback())
            .then_some(())
            .ok_or(Refusal::Forbidden(fix.into()))
    }
}

/// Runs before the body is read.
pub(super) fn identify(
    control: &Control,
    peer: &Peer,
    request: &Parts,
) -> Result<Identity, Refusal> {
    peer.need_privacy()?;
    let header = |name: &str| request.headers.get(name).map(|it| it.to_str().unwrap_or_default());
    // A browser says which site a request is made for. No other site has any business here.
    let is_cross_site = match (header("sec-fetch-site"), header(ORIGIN.as_str())) {
        (Some(site), _) => !matches!(site, "same-origin" | "none"),
        (None, Some(origin)) => origin.split_once("://").map(|it| it.1) != header(HOST.as_str()),
        (None, None) => false,
    };
    if is_cross_site {
        return Err(Refusal::Forbidden("a page of another site may not use the API".into()));
    }
    let is_relayed = [FORWARDED.as_str(), "x-forwarded-for", "x-real-ip"]
        .into_iter()
        .any(|it| header(it).is_some());
    let is_local = peer.address.is_loopback()
        && !is_relayed
        && header(HOST.as_str()).is_none_or(names_this_machine);
    let problem =
        match header(AUTHORIZATION.as_str()).map(|it| it.split_once(' ').unwrap_or_default()) {
            None if is_local && request.method.is_safe() => {
                return Ok(Identity { name: None, role: AccessRole::Viewer, services: None });
            }
            None => "this needs a token",
            Some((scheme, secret)) => match control
                .identify(secret.trim())
                .filter(|_| scheme.eq_ignore_ascii_case("bearer"))
            {
                Some(identity) => {
                    peer.is_known.store(true, Relaxed);
                    return Ok(identity);
                }
                None => "the token is wrong, or has been revoked",
            },
        };
    control.unauthorised.fetch_add(1, Relaxed);
    Err(Refusal::Unauthorised(format!(
        "{problem}; send one from `windrose token create`, or the state folder's {TOKEN_FILE}, as `Authorization: Bearer TOKEN`"
    )))
}

/// A web page can point its own name at loopback, and would then read the API through a
/// browser on this machine. It cannot choose the Host header.
fn names_this_machine(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok()
    })
}

impl Identity {
    pub(crate) fn need(&self, role: AccessRole) -> Result<(), Refusal> {
        match &self.name {
            _ if self.role >= role => Ok(()),
            Some(name) => Err(Refusal::Forbidden(format!(
                "this needs the role {role}, and the token {name} has {}",
                self.role
            ))),
            None => Err(Refusal::Unauthorised(format!("this needs a token with the role {role}"))),
        }
    }

    /// `service` is as the server writes it.
    pub(crate) fn may_see(&self, service: &str) -> bool {
        self.services.as_ref().is_none_or(|it| it.iter().any(|name| name == service))
    }

    /// `service` is as a client has written it; none stands for what concerns them all.
    pub(crate) fn may_reach(&self, service: Option<&str>) -> Result<(), Refusal> {
        match (&self.services, service.and_then(|it| parse_name(it).ok())) {
            (_, Some(name)) if self.may_see(&name.to_string()) => Ok(()),
            (Some(names), _) => {
                Err(Refusal::Forbidden(format!("this token is limited to {}", names.join(", "))))
            }
            (None, _) => Ok(()),
        }
    }
}
