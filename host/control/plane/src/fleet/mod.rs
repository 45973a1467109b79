//! One node's part in a fleet. Nothing here is waited for by a query, and all of it goes on by itself
//! when the broker comes back.

mod asks;
mod clients;
mod demand;
mod drains;
mod errands;
mod health;
mod history;
mod keys;
mod ledger;
mod membership;
mod owners;
mod parcel;
mod policies;
mod push;
mod reminders;
mod rolling;
mod roster;
mod shelf;
mod status;
mod surveys;
mod tints;
mod wire;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use futures_lite::StreamExt;
pub use membership::load_config;
pub use parcel::Parcel;
pub(crate) use shelf::FILE_BYTES;
use tokio::time::{Instant, sleep_until, timeout};
use windrose_answer::wrapper::Key;
use windrose_config::Config;
use windrose_model as model;
use windrose_nats::{Broker, Stream};
use windrose_policy::Digest;

use crate::Control;
use crate::control::lock;

/// A node that starts waits so long for a connection, for the state stream, and to take up what it has missed.
/// Its queries wait in the sockets meanwhile.
const FIRST_CONNECTION: Duration = Duration::from_millis(300);
const FIRST_CONTACT: Duration = Duration::from_millis(1500);
const FIRST_SETTLING: Duration = Duration::from_secs(20);

pub(crate) struct Fleet {
    control: Arc<Control>,
    pub(crate) broker: Broker,
    /// As they were at the start.
    pub(crate) settings: model::Fleet,
    /// What other nodes seal the queries that they send on with.
    pub(crate) key: Key,
    pub(crate) shelf: shelf::Shelf,
    membership: Mutex<membership::Membership>,
    roster: Mutex<roster::Roster>,
    ledger: ledger::Ledger,
    drains: drains::Inbox,
    panels: Mutex<health::Panels>,
    figures: clients::Figures,
    surveys: Mutex<surveys::Errands>,
    demand: demand::Queues,
    leases: rolling::Leases,
    changes: Mutex<reminders::Changes>,
}

/// Does nothing without `[fleet]`. Call it before the first configuration is put in force.
pub async fn join_fleet(control: &Arc<Control>, config: &Config) -> Result<()> {
    let Some(settings) = config.model.settings.fleet.clone() else { return Ok(()) };
    // It follows from the token so that it outlasts a restart, during which the broker may be away.
    let half = |half| Digest::of(format!("proxy {half} {}", control.token).as_bytes()).prefix();
    let fleet = Arc::new(Fleet {
        control: Arc::clone(control),
        broker: Broker::connect(&settings.broker, settings.replicas).await?,
        settings,
        key: (u128::from(half(0)) << 64 | u128::from(half(1))).to_be_bytes(),
        shelf: shelf::Shelf::open(&control.server.state_dir)?,
        membership: Mutex::new(membership::read(control, config)?),
        roster: Mutex::new(roster::Roster::new(control.succession.boot)),
        ledger: Default::default(),
        drains: Default::default(),
        panels: Mutex::default(),
        figures: Default::default(),
        surveys: Mutex::default(),
        demand: Default::default(),
        leases: Default::default(),
        changes: Mutex::default(),
    });
    control.news.for_nodes.get_or_init(Default::default);
    control.fleet.get_or_init(|| Arc::clone(&fleet));

    for (stream, filter) in [(Stream::Recent, ">"), (Stream::State, "drain.>")] {
        let (mut deliveries, fleet) =
            (fleet.broker.listen(stream, filter).await?, Arc::clone(&fleet));
        tokio::spawn(async move {
            let mut tints = tints::Assembly::default();
            while let Some(delivery) = deliveries.next().await {
                match delivery.word(0) {
                    "beat" => fleet.hear_beat(&delivery, true),
                    "checks" => fleet.hear_checks(&delivery),
                    "demand" => fleet.hear_demand(&delivery),
                    "tints" => fleet.hear_tints(&delivery, &mut tints),
                    "pushes" => fleet.hear_pushes(&delivery),
                    "reminder" => fleet.hear_reminder(&delivery),
                    "drain" => drop(fleet.hear_drain(&delivery)),
                    _ => {}
                }
            }
        });
    }
    tokio::spawn(Arc::clone(&fleet).serve_asks(fleet.broker.asks().await?));
    tokio::spawn(Arc::clone(&fleet).keep_beating());
    tokio::spawn(Arc::clone(&fleet).follow_ledger());
    tokio::spawn(Arc::clone(&fleet).tell_checks());
    tokio::spawn(fleet.watch_silence());
    Ok(())
}

impl Fleet {
    /// Call it once the first configuration is in force.
    pub(crate) async fn begin(self: &Arc<Self>) {
        let started = Instant::now();
        match self.pushed() {
            Some(manifest) => self.note_fingerprint(manifest).await,
            None => self.note_own_files().await,
        }
        self.forget_lost_policies().await;
        tokio::spawn(Arc::clone(self).keep_drains());
        tokio::spawn(Arc::clone(self).keep_in_step());
        tokio::spawn(Arc::clone(self).tell_of_clients());
        tokio::spawn(Arc::clone(self).hear_of_clients());
        tokio::spawn(Arc::clone(self).tell_demand());
        tokio::spawn(Arc::clone(self).keep_reminding());
        tokio::spawn(Arc::clone(self).keep_tints());
        tokio::spawn(Arc::clone(self).watch_owners());
        tokio::spawn(Arc::clone(self).ship_history());
        tokio::spawn(Arc::clone(self).collect_history());
        let giving_up = async {
            sleep_until(started + FIRST_CONNECTION).await;
            if self.broker.check_connection().is_ok() {
                sleep_until(started + FIRST_CONTACT).await;
            }
            None
        };
        match futures_lite::future::or(async { Some(self.ledger.caught_up().await) }, giving_up)
            .await
        {
            Some(sequence) => drop(timeout(FIRST_SETTLING, self.ledger.settled(sequence)).await),
            None => tracing::warn!(
                "this node starts from what it has on disk: {}",
                self.cut_off().unwrap_or("the fleet's state is slow to come".into())
            ),
        }
        self.take_drains().await;
        drop(timeout(FIRST_CONTACT, self.step_keys()).await);
        tokio::spawn(Arc::clone(self).keep_keys());
        lock(&self.roster).beat_soon();
    }

    /// Runs slow work on another thread.
    async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let fleet = Arc::clone(self);
        tokio::task::spawn_blocking(move || work(&fleet)).await?
    }
}
