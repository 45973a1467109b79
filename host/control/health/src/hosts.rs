//! Resolves the host names that services answer with addresses, in place of a CNAME.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::timeout;
use windrose_cache::{CacheFrontend, PendingQuery};
use windrose_dns::{Message, Name, Rcode, RecordType, Section, encode_question};
use windrose_steer::ResolvedHost;

use crate::changes::Listeners;
use crate::{HealthChanges, Urgency};

/// The bounds of the refresh interval in seconds, whatever the TTL says.
const MIN_REFRESH: u32 = 1;
const MAX_REFRESH: u32 = 300;
/// The system's resolver does not say what TTL it got.
const SYSTEM_TTL: u32 = 30;
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_secs(5);
const RECURSION_DESIRED: u16 = 0x0100;

/// A host name and its addresses. It is refreshed for as long as a service holds it.
pub(crate) struct Host {
    name: Name,
    pub(crate) listeners: Arc<Listeners>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The last addresses that were found. They stay while lookups fail.
    resolved: Arc<ResolvedHost>,
    /// Why the last lookup failed.
    error: Option<String>,
    /// None until the first lookup has ended.
    next_refresh: Option<Instant>,
}

impl Host {
    pub(crate) fn new(name: Name) -> Self {
        Self { name, listeners: Arc::default(), state: Mutex::default() }
    }

    pub(crate) fn addresses(&self) -> Arc<ResolvedHost> {
        Arc::clone(&self.state.lock().resolved)
    }

    /// Returns whether the first lookup has yet to end.
    pub(crate) fn is_pending(&self) -> bool {
        self.state.lock().next_refresh.is_none()
    }

    /// Says why it has no address, if it has none.
    pub(crate) fn error(&self) -> Option<String> {
        let state = self.state.lock();
        let error = || state.error.clone().unwrap_or(format!("{} has no address", self.name));
        state.resolved.addresses.is_empty().then(error)
    }

    /// Returns whether a refresh is due, in which case the caller is to start it.
    pub(crate) fn claim_refresh(&self, now: Instant) -> bool {
        let next_refresh = &mut self.state.lock().next_refresh;
        let is_due = next_refresh.is_some_and(|due| due <= now);
        if is_due {
            *next_refresh = Some(now + LOOKUP_TIMEOUT + RETRY_INTERVAL);
        }
        is_due
    }

    /// Looks the name up: through the forwarder if that has a route for it, or else through the
    /// system's resolver.
    pub(crate) async fn refresh(
        &self,
        forwarder: Option<Arc<CacheFrontend>>,
        changes: &HealthChanges,
    ) {
        let name = &self.name;
        let lookup = async {
            match forwarder.filter(|forwarder| forwarder.has_route(name)) {
                Some(forwarder) => resolve_by_forwarder(name, &forwarder).await,
                None => resolve_by_system(name).await,
            }
        };
        let result = timeout(LOOKUP_TIMEOUT, lookup)
            .await
            .unwrap_or_else(|_| Err(format!("cannot resolve {name} within {LOOKUP_TIMEOUT:?}")));

        let mut state = self.state.lock();
        if state.next_refresh.is_none() {
            changes.push(&self.listeners, Urgency::Urgent);
        }
        let mut found = match result {
            Ok(found) => found,
            Err(error) => {
                if state.error.is_none() {
                    tracing::warn!(host = %name, %error, "a lookup failed; known addresses are kept");
                }
                state.error = Some(error);
                state.next_refresh = Some(Instant::now() + RETRY_INTERVAL);
                return;
            }
        };

        let interval = Duration::from_secs(found.ttl.clamp(MIN_REFRESH, MAX_REFRESH).into());
        state.next_refresh = Some(Instant::now() + interval);
        state.error = None;

        found.addresses.sort();
        found.addresses.dedup();
        // A cache counts the TTL down, so the longest that was seen is the nearest to the truth.
        if found.addresses != state.resolved.addresses || found.ttl > state.resolved.ttl {
            state.resolved = Arc::new(found);
            changes.push(&self.listeners, Urgency::Urgent);
        }
    }
}

async fn resolve_by_system(name: &Name) -> Result<ResolvedHost, String> {
    let found = windrose_probe::resolve_host(name.to_string(), 0).await?;
    Ok(ResolvedHost {
        addresses: found.iter().map(|address| address.ip()).collect(),
        ttl: SYSTEM_TTL,
    })
}

async fn resolve_by_forwarder(
    name: &Name,
    forwarder: &CacheFrontend,
) -> Result<ResolvedHost, String> {
    let (ipv4, ipv6) = tokio::join!(
        query(forwarder, name, RecordType::A),
        query(forwarder, name, RecordType::AAAA)
    );
    let replies = [ipv4?, ipv6?];
    let answers = || replies.iter().flat_map(|reply| reply.section(Section::Answer));

    let addresses = answers().filter_map(|record| match record.record_type {
        RecordType::A => record.rdata.first_chunk::<4>().map(|&octets| IpAddr::from(octets)),
        RecordType::AAAA => record.rdata.first_chunk::<16>().map(|&octets| IpAddr::from(octets)),
        _ => None,
    });
    let ttl = answers().map(|record| record.ttl).min().unwrap_or(SYSTEM_TTL);
    Ok(ResolvedHost { addresses: addresses.collect(), ttl })
}

async fn query(
    forwarder: &CacheFrontend,
    name: &Name,
    record_type: RecordType,
) -> Result<Message, String> {
    let (sender, reply) = oneshot::channel();
    let no_address = (Ipv4Addr::UNSPECIFIED, 0).into();
    (forwarder.forward)(PendingQuery {
        query: encode_question(0, RECURSION_DESIRED, name, record_type),
        client: no_address,
        server: no_address,
        is_tcp: true,
        partial_reply: Vec::new(),
        send: Box::new(|bytes: &[u8]| drop(sender.send(Message::decode(bytes)))),
    });

    let is_answer = |reply: &Message| {
        reply.rcode() == Rcode::NoError as u16 || reply.rcode() == Rcode::NxDomain as u16
    };
    let reply = reply.await.ok().flatten().filter(is_answer);
    reply.ok_or_else(|| format!("cannot resolve {name}: no upstream has an answer"))
}
