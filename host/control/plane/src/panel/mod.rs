//! What a check's observers say of one endpoint, and what follows from that.

mod silence;
mod verdict;

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

pub(crate) use silence::{Contact, LIVE, RETELL_EVERY};
pub(crate) use verdict::Verdict;
use windrose_model::{CheckTiming, Observers, PublicKey};
use windrose_probe::{Health, Target};

use crate::control::lock;
use crate::news::News;

/// Publishing costs every core an `update`, which a smaller change of a figure is not worth.
const NOISE: f64 = 0.05;
/// For the time that a result waits in an agent's batch, and travels.
const TRANSIT: Duration = Duration::from_secs(1);

pub(crate) type ProbeId = u64;

/// Checks with the same brief share a panel.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Brief {
    pub(crate) target: Target,
    pub(crate) timing: CheckTiming,
    pub(crate) observers: Observers,
    pub(crate) quorum: Option<u32>,
}

/// How an opinion has come here.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Carrier {
    /// From this server's own probe, or over an agent's own connection.
    Direct,
    /// Over an agent's link through the fleet's broker.
    Broker,
    Node(Arc<str>),
    /// From a probe that this server runs only while the check's observers are not heard.
    StandIn,
}

#[derive(Clone)]
pub(crate) struct Opinion {
    /// None for a name server's own.
    pub(crate) agent: Option<PublicKey>,
    pub(crate) site: Option<Arc<str>>,
    pub(crate) carrier: Carrier,
    pub(crate) health: Health,
    /// When it was formed, and when it was last said.
    pub(crate) at: Instant,
    pub(crate) said: Instant,
    pub(crate) is_stale: bool,
    /// Whether it is overdue but counts, since the silence may be the broker's.
    pub(crate) is_held: bool,
    /// The observer's latest failure, however long ago.
    pub(crate) last_error: Option<Arc<(Instant, String)>>,
}

impl Opinion {
    pub(crate) fn new(carrier: Carrier, site: Option<Arc<str>>, health: Health) -> Self {
        let now = Instant::now();
        Self {
            agent: None,
            site,
            carrier,
            health,
            at: now,
            said: now,
            is_stale: false,
            is_held: false,
            last_error: None,
        }
    }

    /// Whether it is for this node to pass on.
    pub(crate) fn is_first_hand(&self) -> bool {
        matches!(self.carrier, Carrier::Direct | Carrier::Broker)
    }

    /// The agent's site or the node's name; none for this server.
    pub(crate) fn place(&self) -> Option<&str> {
        match &self.carrier {
            _ if self.agent.is_some() => self.site.as_deref(),
            Carrier::Node(name) => Some(name),
            _ => None,
        }
    }
}

pub(crate) struct Panel {
    pub(crate) id: ProbeId,
    pub(crate) brief: Brief,
    /// The check's name.
    pub(crate) name: String,
    news: Arc<News>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    opinions: Vec<Opinion>,
    verdict: Verdict,
    /// The figure when it was last in the news.
    announced: Option<f64>,
    /// When an observer that is heard without the broker last changed its mind.
    turned: Option<Instant>,
    has_tried_stand_in: bool,
}

impl Panel {
    /// Of `opinions`, it goes on from those of its own observers.
    pub(crate) fn new(
        id: ProbeId,
        brief: Brief,
        name: String,
        mut opinions: Vec<Opinion>,
        news: Arc<News>,
    ) -> Self {
        opinions.retain(|it| brief.admits(it));
        let verdict = brief.judge(&opinions);
        let state =
            Mutex::new(State { announced: verdict.figure, opinions, verdict, ..State::default() });
        Self { id, brief, name, news, state }
    }

    pub(crate) fn verdict(&self) -> Verdict {
        lock(&self.state).verdict.clone()
    }

    pub(crate) fn opinions(&self) -> Vec<Opinion> {
        lock(&self.state).opinions.clone()
    }

    /// When an agent or another node last reported, and when that goes stale.
    pub(crate) fn last_report(&self) -> Option<(Instant, Instant)> {
        let at = lock(&self.state)
            .opinions
            .iter()
            .filter(|it| it.place().is_some())
            .map(|it| it.at)
            .max()?;
        Some((at, at + self.shelf_life()))
    }

    /// Whether this server's own probe has had a result, if it has one; and whether all have.
    pub(crate) fn has_heard(&self) -> (bool, bool) {
        let (opinions, observers) = (&lock(&self.state).opinions, &self.brief.observers);
        let own = !observers.server
            || opinions.iter().any(|it| it.agent.is_none() && it.carrier == Carrier::Direct);
        let has =
            |agent| opinions.iter().any(|it| it.agent == agent || it.carrier == Carrier::StandIn);
        (
            own,
            own && observers.agents.iter().all(|&key| has(Some(key)))
                && (!observers.nodes || has(None)),
        )
    }

    /// One who is not among its observers is not heard.
    pub(crate) fn hear(&self, mut opinion: Opinion) {
        if !self.brief.admits(&opinion) {
            return;
        }
        if !matches!(opinion.carrier, Carrier::Node(_)) {
            opinion.is_stale = opinion.at.elapsed() > self.shelf_life();
            self.news.count(opinion.health.error.is_none());
        }
        opinion.last_error = opinion.health.error.clone().map(|it| Arc::new((opinion.at, it)));
        let state = &mut *lock(&self.state);
        if opinion.carrier == Carrier::StandIn && !state.heeds_stand_in(&opinion.health) {
            return;
        }
        let (is_first, is_first_hand) = (state.opinions.is_empty(), opinion.is_first_hand());
        let standing = |it: &Opinion| (it.health.up, it.health.streak > 0, it.is_stale);
        match state
            .opinions
            .iter_mut()
            .find(|it| (it.agent, &it.carrier) == (opinion.agent, &opinion.carrier))
        {
            Some(earlier) if earlier.said > opinion.said => return,
            Some(earlier) => {
                if earlier.health.up != opinion.health.up
                    && matches!(opinion.carrier, Carrier::Direct | Carrier::StandIn)
                {
                    state.turned = Some(opinion.said);
                }
                let has_changed = standing(earlier) != standing(&opinion);
                if is_first_hand
                    && (has_changed || has_moved(earlier.health.figure, opinion.health.figure))
                {
                    self.tell_nodes(has_changed);
                }
                opinion.last_error = opinion.last_error.or(earlier.last_error.take());
                *earlier = opinion;
            }
            None => {
                state.opinions.reserve_exact(1);
                state.opinions.push(opinion);
                self.news.first_result.notify_one();
                if is_first_hand {
                    self.tell_nodes(true);
                }
            }
        }
        self.judge_again(state, is_first);
    }

    fn tell_nodes(&self, is_urgent: bool) {
        self.news.for_nodes.get().into_iter().for_each(|it| it.add(self.id, is_urgent));
    }

    fn shelf_life(&self) -> Duration {
        self.brief.timing.max_result_age(&self.brief.target.method) + TRANSIT
    }

    fn judge_again(&self, state: &mut State, is_first: bool) {
        let mut after = self.brief.judge(&state.opinions);
        // An agent that has just started has no rate yet.
        after.figure = after.figure.or(state.verdict.figure);
        let before = std::mem::replace(&mut state.verdict, after.clone());
        let (endpoint, name) = (&self.brief.target.address, &self.name);
        match (is_first || before.up, after.up) {
            (true, false) => tracing::warn!(
                "{endpoint} is down by check {name}: {}",
                after.error.as_deref().unwrap_or_default()
            ),
            (false, true) => tracing::info!("{endpoint} is up by check {name}"),
            _ => {}
        }
        let standing = |it: &Verdict| (it.up, it.changing, it.unheard);
        if has_moved(state.announced, after.figure) || standing(&before) != standing(&after) {
            state.announced = after.figure;
            self.news.for_cores.add(self.id, standing(&before) != standing(&after));
        }
    }
}

fn has_moved(old: Option<f64>, new: Option<f64>) -> bool {
    old.zip(new).map_or(old != new, |(old, new)| (new - old).abs() > NOISE * old.abs())
}

impl Brief {
    fn admits(&self, opinion: &Opinion) -> bool {
        let Observers { server, nodes, agents } = &self.observers;
        match (opinion.agent, &opinion.carrier) {
            (Some(key), _) => agents.contains(&key),
            (None, Carrier::Node(_)) => *server || *nodes,
            (None, Carrier::StandIn) => !server,
            (None, _) => *server,
        }
    }
}
