//! Works out who has sent a request.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use axum::http::header::{AUTHORIZATION, FORWARDED, HOST, ORIGIN};
use axum::http::request::Parts;
use axum::http::uri::Authority;
use windrose_api::{AccessRole, ControlError, Identity};
use windrose_state::TOKEN_FILE;

use crate::connections::Activity;
use crate::tokens::TokenStore;

/// The client of one connection.
#[derive(Clone)]
pub(crate) struct Peer {
    pub(crate) address: IpAddr,
    pub(crate) has_tls: bool,
    pub(crate) activity: Arc<Activity>,
}

impl Peer {
    /// Refuses a connection that could be read on the network.
    pub(crate) fn require_privacy(&self) -> Result<(), ControlError> {
        if self.has_tls || self.address.is_loopback() {
            return Ok(());
        }
        let message = "off loopback this needs TLS; set `admin_tls` in [server], and use https";
        Err(ControlError::Forbidden(message.into()))
    }
}

/// Checks the transport, the origin and the token of each API request.
pub(crate) struct Authenticator {
    tokens: Arc<TokenStore>,
    unauthorised: AtomicU64,
}

impl Authenticator {
    pub(crate) fn new(tokens: &Arc<TokenStore>) -> Self {
        Self { tokens: Arc::clone(tokens), unauthorised: AtomicU64::new(0) }
    }

    /// Returns what the sender may do. Call it before reading the body.
    pub(crate) fn identify(&self, peer: &Peer, request: &Parts) -> Result<Identity, ControlError> {
        peer.require_privacy()?;
        if is_cross_site(request) {
            let message = "a page of another site may not use the API";
            return Err(ControlError::Forbidden(message.into()));
        }

        let Some(authorization) = header(request, AUTHORIZATION.as_str()) else {
            if request.method.is_safe() && is_local(peer, request) {
                return Ok(Identity { name: None, role: AccessRole::Viewer, services: None });
            }
            return Err(self.refuse("this needs a token"));
        };

        let (scheme, secret) = authorization.split_once(' ').unwrap_or_default();
        match self.tokens.identify(secret.trim()) {
            Some(identity) if scheme.eq_ignore_ascii_case("bearer") => {
                peer.activity.set_has_token();
                Ok(identity)
            }
            _ => Err(self.refuse("the token is wrong, or has been revoked")),
        }
    }

    /// Returns how many requests have had a missing or wrong token.
    pub(crate) fn unauthorised_requests(&self) -> u64 {
        self.unauthorised.load(Relaxed)
    }

    fn refuse(&self, problem: &str) -> ControlError {
        self.unauthorised.fetch_add(1, Relaxed);
        ControlError::Unauthorised(format!(
            "{problem}; send one from `windrose token create`, or the state directory's \
             {TOKEN_FILE}, as `Authorization: Bearer TOKEN`"
        ))
    }
}

/// Returns a header's value. One that is not ASCII counts as present and empty.
fn header<'a>(request: &'a Parts, name: &str) -> Option<&'a str> {
    request.headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

/// Returns whether a browser says that a page of another site has made the request.
fn is_cross_site(request: &Parts) -> bool {
    if let Some(site) = header(request, "sec-fetch-site") {
        return !matches!(site, "same-origin" | "none");
    }
    header(request, ORIGIN.as_str()).is_some_and(|origin| {
        let origin_host = origin.split_once("://").map(|(_, host)| host);
        origin_host != header(request, HOST.as_str())
    })
}

/// Returns whether a request was made on this machine, and not passed on by a proxy here.
fn is_local(peer: &Peer, request: &Parts) -> bool {
    let is_proxied = request.headers.contains_key(FORWARDED)
        || request.headers.contains_key("x-forwarded-for")
        || request.headers.contains_key("x-real-ip");
    peer.address.is_loopback()
        && !is_proxied
        && header(request, HOST.as_str()).is_none_or(is_localhost_or_address)
}

/// Guards against DNS rebinding. A web page can point its own name at loopback, and would then
/// read the API through a browser on this machine. But it cannot choose the Host header.
fn is_localhost_or_address(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok()
    })
}

#[cfg(test)]
mod tests {
    use axum::http::Request;
    use windrose_state::StateDir;

    use super::*;

    const BEARER: (&str, &str) = ("authorization", "Bearer 0123456789abcdef");

    fn peer(address: &str, has_tls: bool) -> Peer {
        Peer { address: address.parse().unwrap(), has_tls, activity: Arc::default() }
    }

    /// Returns the role that a request gets, or the kind of its error.
    fn outcome(peer: &Peer, method: &str, headers: &[(&str, &str)]) -> String {
        let directory = tempfile::tempdir().unwrap();
        let state_dir = Arc::new(StateDir::open(directory.path(), None).unwrap());
        let tokens = TokenStore::open(&state_dir, "0123456789abcdef".into()).unwrap();

        let mut request = Request::builder().method(method);
        for &(name, value) in headers {
            request = request.header(name, value);
        }
        let (head, ()) = request.body(()).unwrap().into_parts();

        match Authenticator::new(&tokens).identify(peer, &head) {
            Ok(identity) => identity.role.to_string(),
            Err(ControlError::Unauthorised(_)) => "unauthorised".into(),
            Err(ControlError::Forbidden(_)) => "forbidden".into(),
            Err(error) => panic!("{error}"),
        }
    }

    #[test]
    fn only_a_direct_read_on_loopback_needs_no_token() {
        let local = peer("127.0.0.1", false);
        assert_eq!(outcome(&local, "GET", &[("host", "localhost:8053")]), "viewer");
        assert_eq!(outcome(&local, "GET", &[("host", "[::1]:8053")]), "viewer");

        assert_eq!(outcome(&local, "POST", &[]), "unauthorised");
        assert_eq!(outcome(&local, "GET", &[("host", "www.example.com")]), "unauthorised");
        assert_eq!(outcome(&local, "GET", &[("x-forwarded-for", "192.0.2.1")]), "unauthorised");
        assert_eq!(outcome(&peer("192.0.2.1", true), "GET", &[]), "unauthorised");
    }

    #[test]
    fn a_token_from_the_network_needs_tls() {
        assert_eq!(outcome(&peer("192.0.2.1", false), "GET", &[BEARER]), "forbidden");

        let remote = peer("192.0.2.1", true);
        assert_eq!(outcome(&remote, "POST", &[BEARER]), "admin");
        assert!(remote.activity.has_token());
    }

    #[test]
    fn a_wrong_token_or_scheme_is_refused_even_on_loopback() {
        let local = peer("127.0.0.1", false);
        for value in ["Bearer wrong", "Basic 0123456789abcdef", "0123456789abcdef"] {
            assert_eq!(outcome(&local, "GET", &[("authorization", value)]), "unauthorised");
        }
    }

    #[test]
    fn a_page_of_another_site_is_refused_whatever_its_token() {
        let local = peer("127.0.0.1", false);
        let with = |header| outcome(&local, "GET", &[BEARER, ("host", "localhost:8053"), header]);
        assert_eq!(with(("origin", "http://localhost:8053")), "admin");
        assert_eq!(with(("sec-fetch-site", "same-origin")), "admin");

        assert_eq!(with(("origin", "http://www.example.com")), "forbidden");
        assert_eq!(with(("sec-fetch-site", "same-site")), "forbidden");
    }
}
