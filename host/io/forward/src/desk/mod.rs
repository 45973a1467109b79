//! The state of the forwarder's thread, and its loop.

mod flights;
mod intake;

use std::collections::HashMap;
use std::hash::RandomState;
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use nix::time::ClockId;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval};
use windrose_answer::Board;
use windrose_cache::{Counts, Entry, Foresight, Front, Keeper, Key, Pending, Sightings};
use windrose_log::Tap;
use windrose_model::Forward;

use self::flights::Flight;
use crate::ports::{Purpose, listen};
use crate::replies::Replier;
use crate::upstreams::Upstream;
use crate::{Order, Ports, Tallies, UpstreamState};

/// While there is prediction to do. Cores never wake the thread for a hit, which would cost them a system call.
const TICK: Duration = Duration::from_millis(5);
/// Hits that may wait to be learnt from. They are taken together, so that pairs survive an overload.
const SIGHTINGS: usize = 128;
/// Learning from hits may take one part in so many of a core's time, and run so far ahead of that.
const LEARNING_PARTS: u32 = 25;
const LEARNING_SLACK: Duration = Duration::from_millis(250);
const WAITING_NEWS: usize = 256;

pub(crate) enum News {
    Datagram(Purpose, Pending),
    /// The look-up is taking long, and goes on.
    Slow(Key),
    Landed(Key, Option<Box<Entry>>),
}

pub struct Desk {
    pub keeper: Keeper,
    pub foresight: Foresight,
    settings: Forward,
    /// None until it has been configured.
    front: Option<Arc<Front>>,
    upstreams: HashMap<SocketAddr, Arc<Upstream>>,
    flights: HashMap<Key, Flight>,
    /// Clients that wait, and look-ups that no client waits for.
    waiting: usize,
    ahead: usize,
    sockets: Arc<Semaphore>,
    most_sockets: usize,
    sightings: Arc<Sightings>,
    /// When the learning done so far will be within its share.
    learning_paid: Duration,
    listeners: JoinSet<std::io::Result<()>>,
    news: mpsc::Sender<News>,
    replier: Replier,
    secret: RandomState,
}

impl Desk {
    pub(crate) fn new(
        settings: &Forward,
        board: Arc<Board>,
        counts: (Arc<Counts>, Arc<Tallies>),
        tap: Tap,
        sockets: usize,
    ) -> (Self, mpsc::Receiver<News>) {
        let (news, queue) = mpsc::channel(WAITING_NEWS);
        let (front, upstreams, flights, waiting, ahead, listeners, secret) = Default::default();
        let desk = Self {
            keeper: Keeper::new(settings.caching.bytes, counts.0),
            foresight: Foresight::new(settings.caching),
            settings: settings.clone(),
            sockets: Arc::new(Semaphore::new(sockets)),
            most_sockets: sockets,
            sightings: Arc::new(Sightings::new(SIGHTINGS)),
            learning_paid: Duration::ZERO,
            replier: Replier::new(board, counts.1, tap),
            front,
            upstreams,
            flights,
            waiting,
            ahead,
            listeners,
            news,
            secret,
        };
        (desk, queue)
    }

    pub(crate) async fn run(
        mut self,
        mut orders: mpsc::UnboundedReceiver<Order>,
        mut misses: mpsc::Receiver<Pending>,
        mut news: mpsc::Receiver<News>,
    ) {
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut idle_ticks = interval(Duration::from_secs(1));
        idle_ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let has_plans = self.settings.caching.predict || self.foresight.next_due().is_some();
            let clock = if has_plans { &mut ticks } else { &mut idle_ticks };
            tokio::select! {
                order = orders.recv() => match order {
                    Some(order) => self.guard(order),
                    None => return,
                },
                Some(pending) = misses.recv() => self.guard(|desk| desk.take_miss(pending)),
                Some(news) = news.recv() => self.guard(|desk| match news {
                    News::Datagram(Purpose::Hints, pending) => desk.take_hint(&pending),
                    News::Datagram(Purpose::Interception, pending) => desk.take_intercepted(pending),
                    News::Slow(key) => desk.answer_stale(&key),
                    News::Landed(key, entry) => desk.land(&key, entry.map(Arc::from)),
                }),
                _ = clock.tick() => self.guard(|desk| desk.look_ahead(misses.is_empty())),
            }
        }
    }

    /// Should a packet ever find a bug, it must cost one reply and not the thread.
    fn guard(&mut self, work: impl FnOnce(&mut Self)) {
        drop(catch_unwind(AssertUnwindSafe(|| work(self))));
    }

    pub(crate) fn configure(
        &mut self,
        settings: Forward,
        ports: Ports,
        hand_over: Box<dyn Fn(Pending) + Send + Sync>,
    ) -> Arc<Front> {
        let before = std::mem::replace(&mut self.settings, settings);
        let Forward { routes, allow, caching, .. } = &self.settings;
        // An answer must not outlive the upstreams or the bounds that it was taken under.
        let bounds = |it: &windrose_model::CacheSettings| (it.max_ttl, it.max_negative_ttl);
        if before.routes != *routes
            || before.caching.bytes != caching.bytes
            || bounds(&before.caching) != bounds(caching)
        {
            self.keeper.flush(|_| true);
        }
        if before.caching.bytes != caching.bytes {
            self.keeper = Keeper::new(caching.bytes, Arc::clone(&self.keeper.cache.counts));
        }
        self.foresight.configure(*caching);
        let kept = |&address: &SocketAddr| {
            (
                address,
                self.upstreams.get(&address).cloned().unwrap_or_else(|| Upstream::new(address)),
            )
        };
        self.upstreams = routes.iter().flat_map(|it| &it.1).map(kept).collect();
        self.listeners = ports
            .0
            .into_iter()
            .map(|(purpose, _, socket)| listen(purpose, socket, self.news.clone()))
            .collect();
        Arc::clone(self.front.insert(Arc::new(Front {
            cache: Arc::clone(&self.keeper.cache),
            allow: allow.clone(),
            domains: routes.iter().map(|it| it.0.clone()).collect(),
            sightings: caching.predict.then(|| Arc::clone(&self.sightings)),
            hand_over,
        })))
    }

    /// By address.
    pub fn upstreams(&self) -> Vec<(SocketAddr, UpstreamState)> {
        let mut all: Vec<_> =
            self.upstreams.values().map(|it| (it.address, it.state().clone())).collect();
        all.sort_by_key(|it| it.0);
        all
    }

    /// Whether any client is still to be answered.
    pub fn is_busy(&self) -> bool {
        self.waiting > 0
    }

    fn now(&self) -> u64 {
        self.replier.board.now()
    }

    fn learn_from_hits(&mut self) {
        let now = Duration::from_millis(self.now());
        if self.sightings.is_empty() || self.learning_paid > now + LEARNING_SLACK {
            return;
        }
        let before = thread_time();
        for (client, entry, time) in std::iter::from_fn(|| self.sightings.pop()).take(SIGHTINGS) {
            self.foresight.sight(client, &entry.key, Some(&entry), &self.keeper.cache, time);
        }
        let spent = thread_time().saturating_sub(before);
        self.learning_paid = self.learning_paid.max(now) + spent * LEARNING_PARTS;
    }
}

/// The processor time that this thread has used.
fn thread_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from).unwrap_or_default()
}
