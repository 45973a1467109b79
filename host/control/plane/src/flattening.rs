//! Keeps fresh the addresses of the host names that services answer with in place of a CNAME.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use windrose_cache::{Front, Pending};
use windrose_config::Config;
use windrose_dns::{Message, Name, Rcode, RecordType, Section, encode_question};
use windrose_model::Address;
use windrose_steer::Resolved;

use crate::Control;
use crate::control::lock;

/// In seconds, whatever the TTL says.
const REFRESH: std::ops::RangeInclusive<u32> = 1..=300;
/// The system's resolver does not say what TTL it has had.
const SYSTEM_TTL: u32 = 30;
const PATIENCE: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_secs(5);

/// They are refreshed for as long as a deployment holds them.
pub(crate) type Hosts = HashMap<Name, Arc<Host>>;

pub(crate) struct Host {
    name: Name,
    /// The last that were found, which stay while look-ups fail; and why the last has.
    state: Mutex<(Arc<Resolved>, Option<String>)>,
}

impl Host {
    pub(crate) fn addresses(&self) -> Arc<Resolved> {
        Arc::clone(&lock(&self.state).0)
    }

    /// Why it has no address, if it has none.
    pub(crate) fn error(&self) -> Option<String> {
        let (found, error) = &*lock(&self.state);
        found
            .addresses
            .is_empty()
            .then(|| error.clone().unwrap_or(format!("{} has no address", self.name)))
    }

    /// Returns how long to wait for the next time, and whether the addresses have changed.
    async fn refresh(&self, front: Option<Arc<Front>>) -> (Duration, bool) {
        let found =
            timeout(PATIENCE, resolve(&self.name, front.filter(|it| it.has_route(&self.name))))
                .await;
        let (known, error) = &mut *lock(&self.state);
        match found
            .unwrap_or_else(|_| Err(format!("cannot resolve {} within {PATIENCE:?}", self.name)))
        {
            Ok(found) => {
                let pause =
                    Duration::from_secs(found.ttl.clamp(*REFRESH.start(), *REFRESH.end()).into());
                // A cache counts the TTL down, so the longest that was seen is the nearest to the truth.
                let is_same = found.addresses == known.addresses && found.ttl <= known.ttl;
                (*error, *known) =
                    (None, if is_same { Arc::clone(known) } else { Arc::new(found) });
                (pause, !is_same)
            }
            Err(cause) => {
                if error.replace(cause.clone()).is_none() {
                    tracing::warn!("{cause}; addresses that were found before are kept");
                }
                (RETRY, false)
            }
        }
    }
}

impl Control {
    /// Returns once each new one has been looked up.
    pub(crate) async fn find_hosts(
        self: &Arc<Self>,
        config: &Config,
        earlier: Option<&Hosts>,
        front: Option<&Arc<Front>>,
    ) -> Hosts {
        let (mut hosts, mut first_rounds) = (Hosts::new(), JoinSet::new());
        for endpoint in config
            .model
            .services
            .iter()
            .filter(|it| it.is_flattened)
            .flat_map(|it| &it.pool.endpoints)
        {
            let Address::Host(name) = &endpoint.address else { continue };
            hosts.entry(name.clone()).or_insert_with(|| {
                earlier.and_then(|it| it.get(name)).cloned().unwrap_or_else(|| {
                    let host = Arc::new(Host { name: name.clone(), state: Mutex::default() });
                    let (control, front, held) =
                        (Arc::clone(self), front.cloned(), Arc::clone(&host));
                    first_rounds.spawn(async move {
                        let (pause, _) = held.refresh(front).await;
                        tokio::spawn(control.keep_fresh(Arc::downgrade(&held), pause));
                    });
                    host
                })
            });
        }
        first_rounds.join_all().await;
        hosts
    }

    async fn keep_fresh(self: Arc<Self>, host: Weak<Host>, mut pause: Duration) {
        loop {
            sleep(pause).await;
            let Some(host) = host.upgrade() else { return };
            let (front, has_changed);
            front = self.board.snapshot.load().forward.clone();
            (pause, has_changed) = host.refresh(front).await;
            if let Some(current) = self.current().await.ok().filter(|_| has_changed) {
                let users = current
                    .deployment
                    .services
                    .iter()
                    .enumerate()
                    .filter(|it| it.1.figures.has_host(&host));
                self.publish_services(
                    &Arc::downgrade(&current.deployment),
                    users.map(|it| it.0).collect(),
                )
                .await;
            }
        }
    }
}

async fn resolve(name: &Name, front: Option<Arc<Front>>) -> Result<Resolved, String> {
    let (mut addresses, mut ttl) = (Vec::new(), SYSTEM_TTL);
    if let Some(front) = front {
        let (four, six) =
            tokio::join!(ask(&front, name, RecordType::A), ask(&front, name, RecordType::AAAA));
        let replies = [four?, six?];
        let answers = || replies.iter().flat_map(|it| it.section(Section::Answer));
        addresses.extend(answers().filter_map(|it| match it.record_type {
            RecordType::A => it.data.first_chunk::<4>().map(|&it| IpAddr::from(it)),
            RecordType::AAAA => it.data.first_chunk::<16>().map(|&it| IpAddr::from(it)),
            _ => None,
        }));
        ttl = answers().map(|it| it.ttl).min().unwrap_or(SYSTEM_TTL);
    } else {
        addresses.extend(
            windrose_probe::resolve_host(name.to_string(), 0).await?.iter().map(|it| it.ip()),
        );
    }
    addresses.sort();
    addresses.dedup();
    Ok(Resolved { addresses, ttl })
}

async fn ask(front: &Front, name: &Name, record_type: RecordType) -> Result<Message, String> {
    let ((sender, reply), nobody) = (oneshot::channel(), (Ipv4Addr::UNSPECIFIED, 0).into());
    let (query, send) = (
        encode_question(0, 0x0100, name, record_type),
        Box::new(|it: &[u8]| drop(sender.send(Message::decode(it)))),
    );
    (front.hand_over)(Pending {
        query,
        client: nobody,
        server: nobody,
        is_tcp: true,
        begun: Vec::new(),
        send,
    });
    let reply =
        reply.await.ok().flatten().filter(|it| {
            [Rcode::NoError, Rcode::NxDomain].map(|it| it as u16).contains(&it.rcode())
        });
    reply.ok_or_else(|| format!("cannot resolve {name}: no upstream has an answer"))
}
