//! Takes connections on the agents' address, which anyone may reach, and through a fleet's broker.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, anyhow};
use tokio::net::TcpListener;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use windrose_clients::latency_group;
use windrose_link::{Acceptor, Carriage, Identity, greet};
use windrose_policy::Digest;

use super::session;
use crate::Control;

/// Beyond this many unfinished handshakes one is dropped: the oldest from the network that has most.
/// Idle strangers then can neither use up our descriptors nor keep an agent out.
const HANDSHAKES: usize = 128;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// Refusals are logged at most this often.
const COMPLAINT_GAP_MS: u64 = 10_000;

/// Does nothing unless `agents` is set, or there is a fleet.
pub async fn listen_for_agents(
    control: &Arc<Control>,
    config: &windrose_config::Config,
) -> Result<()> {
    if control.server.agents.is_none() && control.fleet.get().is_none() {
        return Ok(());
    }
    control.hub.admit(config);
    let (identity, hub) = (Identity::open(&control.server.state_dir)?, Arc::clone(&control.hub));
    let acceptor = Acceptor::new(&identity, move |key| hub.lock().admitted.contains_key(&key))?;
    let acceptor = Arc::new(acceptor);
    if let Some(fleet) = control.fleet.get() {
        let (control, acceptor, mut handshakes) =
            (Arc::clone(control), Arc::clone(&acceptor), Handshakes::default());
        tokio::spawn(fleet.broker.clone().accept(move |tunnel, name| {
            let who = format!("{name:?} on NATS");
            let task = shake_hands(
                Arc::clone(&control),
                Arc::clone(&acceptor),
                Box::new(tunnel),
                None,
                who,
            );
            handshakes.begin(Digest::of(name.as_bytes()).prefix(), task);
        }));
    }
    let Some(address) = control.server.agents else { return Ok(()) };
    let listener = control.succession.listen("agents", address).await;
    let listener = listener.map_err(|error| {
        anyhow!("cannot listen on {address} for agents: {error}; change `agents`")
    })?;
    tracing::info!(key = %identity.public, "agents may link to {address}");
    tokio::spawn(Arc::clone(control).while_in_charge(accept(
        Arc::clone(control),
        listener,
        acceptor,
    )));
    Ok(())
}

async fn accept(control: Arc<Control>, listener: TcpListener, acceptor: Arc<Acceptor>) {
    let mut handshakes = Handshakes::default();
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            sleep(Duration::from_millis(50)).await;
            continue;
        };
        let (peer, _) = (peer.ip(), stream.set_nodelay(true));
        let task = shake_hands(
            Arc::clone(&control),
            Arc::clone(&acceptor),
            Box::new(stream),
            Some(peer),
            peer.to_string(),
        );
        handshakes.begin(latency_group(peer.to_canonical()), task);
    }
}

/// Those that are unfinished, each with the network or the NATS user that it is from.
#[derive(Default)]
struct Handshakes(VecDeque<(u64, JoinHandle<()>)>);

impl Handshakes {
    fn begin(&mut self, origin: u64, task: impl Future<Output = ()> + Send + 'static) {
        let all = &mut self.0;
        all.retain(|(_, it)| !it.is_finished());
        if all.len() == HANDSHAKES {
            let crowd = |at: &usize| all.iter().filter(|it| it.0 == all[*at].0).count();
            let oldest = (0..HANDSHAKES).rev().max_by_key(crowd).and_then(|at| all.remove(at));
            oldest.into_iter().for_each(|(_, it)| it.abort());
        }
        all.push_back((origin, tokio::spawn(task)));
    }
}

async fn shake_hands(
    control: Arc<Control>,
    acceptor: Arc<Acceptor>,
    stream: Box<dyn Carriage>,
    peer: Option<IpAddr>,
    who: String,
) {
    static QUIET_UNTIL: AtomicU64 = AtomicU64::new(0);
    let handshake = timeout(HANDSHAKE_TIMEOUT, async {
        let (stream, key) = acceptor.accept(stream).await?;
        greet(stream).await.map(|ends| (key, ends))
    });
    match handshake.await.unwrap_or_else(|elapsed| Err(elapsed.into())) {
        Ok((key, ends)) => drop(tokio::spawn(session::run(control, key, peer, ends))),
        Err(cause) if control.board.now() >= QUIET_UNTIL.load(Relaxed) => {
            QUIET_UNTIL.store(control.board.now() + COMPLAINT_GAP_MS, Relaxed);
            tracing::warn!("{who} cannot link as an agent: {cause}");
        }
        Err(_) => {}
    }
}
