//! What a check's observers say of one endpoint, and what follows from that.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use windrose_config::{Observers, Protocol, PublicKey, Timing};
use windrose_probe::{Health, Target};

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
    pub(crate) timing: Timing,
    pub(crate) observers: Observers,
    pub(crate) quorum: Option<u32>,
}

#[derive(Clone)]
pub(crate) struct Opinion {
    /// An agent's key and site; none for this server.
    pub(crate) agent: Option<(PublicKey, Arc<str>)>,
    pub(crate) health: Health,
    pub(crate) at: Instant,
    pub(crate) is_stale: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Verdict {
    pub(crate) up: bool,
    pub(crate) changing: bool,
    /// It is down for want of reports, and not by the last that came.
    pub(crate) unheard: bool,
    pub(crate) figure: Option<f64>,
    pub(crate) error: Option<String>,
}

pub(crate) struct Panel {
    pub(crate) id: ProbeId,
    pub(crate) brief: Brief,
    /// The check's name, for the log.
    pub(crate) name: String,
    news: Arc<News>,
    state: Mutex<State>,
}

struct State {
    opinions: Vec<Opinion>,
    verdict: Verdict,
    /// The figure when it was last in the news.
    announced: Option<f64>,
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
        let state = Mutex::new(State { announced: verdict.figure, opinions, verdict });
        Self { id, brief, name, news, state }
    }

    pub(crate) fn verdict(&self) -> Verdict {
        self.lock().verdict.clone()
    }

    pub(crate) fn opinions(&self) -> Vec<Opinion> {
        self.lock().opinions.clone()
    }

    /// When an agent last reported, and when that goes stale.
    pub(crate) fn last_report(&self) -> Option<(Instant, Instant)> {
        let at =
            self.lock().opinions.iter().filter(|it| it.agent.is_some()).map(|it| it.at).max()?;
        Some((at, at + self.shelf_life()))
    }

    /// Whether this server's own probe has had a result, if it has one; and whether all have.
    pub(crate) fn has_heard(&self) -> (bool, bool) {
        let (opinions, observers) = (&self.lock().opinions, &self.brief.observers);
        let own = opinions.iter().any(|it| it.agent.is_none()) == observers.server;
        (own, opinions.len() == observers.agents.len() + usize::from(observers.server))
    }

    /// An agent that is not one of its observers is not heard.
    pub(crate) fn hear(&self, agent: Option<(PublicKey, Arc<str>)>, health: Health, age: Duration) {
        let Some(at) = Instant::now().checked_sub(age) else { return };
        let opinion = Opinion { agent, health, at, is_stale: age > self.shelf_life() };
        if !self.brief.admits(&opinion) {
            return;
        }
        self.news.count(opinion.health.error.is_none());
        let mut state = self.lock();
        let (key, is_first) =
            (|it: &Opinion| it.agent.as_ref().map(|it| it.0), state.opinions.is_empty());
        match state.opinions.iter_mut().find(|it| key(it) == key(&opinion)) {
            Some(earlier) => *earlier = opinion,
            None => {
                state.opinions.reserve_exact(1);
                state.opinions.push(opinion);
                self.news.first_result.notify_one();
            }
        }
        self.judge_again(&mut state, is_first);
    }

    /// Sets aside what agents have not renewed. This server's own probe does that by itself.
    pub(crate) fn expire(&self, now: Instant) {
        let mut state = self.lock();
        let is_due = |it: &&mut Opinion| {
            it.agent.is_some() && !it.is_stale && now > it.at + self.shelf_life()
        };
        if state.opinions.iter_mut().filter(is_due).map(|it| it.is_stale = true).count() > 0 {
            self.judge_again(&mut state, false);
        }
    }

    fn shelf_life(&self) -> Duration {
        self.brief.timing.shelf_life(&self.brief.target.method) + TRANSIT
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
        let has_moved = match (state.announced, after.figure) {
            (Some(old), Some(new)) => (new - old).abs() > NOISE * old.abs(),
            (old, new) => old != new,
        };
        if has_moved || standing(&before) != standing(&after) {
            state.announced = after.figure;
            self.news.add(self.id, standing(&before) != standing(&after));
        }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Brief {
    fn admits(&self, opinion: &Opinion) -> bool {
        let observers = &self.observers;
        opinion.agent.as_ref().map_or(observers.server, |(key, _)| observers.agents.contains(key))
    }

    /// An observer that has fallen silent has no vote, so one dead site does not take the others'
    /// endpoints down. When all have, the endpoint is down.
    fn judge(&self, opinions: &[Opinion]) -> Verdict {
        let fresh: Vec<_> = opinions.iter().filter(|it| !it.is_stale).collect();
        if fresh.is_empty() {
            let last = opinions.iter().max_by_key(|it| it.at);
            let error = if last.is_some() {
                "no agent has reported for three intervals"
            } else {
                "no agent has reported yet"
            };
            return Verdict {
                unheard: last.is_none_or(|it| it.health.up),
                error: Some(error.into()),
                ..Verdict::default()
            };
        }
        // A site's agents share its vote, as they share its view of the network.
        let mut sites = HashMap::<_, Vec<_>>::new();
        for it in &fresh {
            sites.entry(it.agent.as_ref().map(|(_, site)| site)).or_default().push(&it.health);
        }
        let needed = self.quorum.map_or(sites.len() / 2 + 1, |it| sites.len().min(it as usize));
        let is_up = |vote: fn(&Health) -> bool| {
            let says_down =
                |site: &&Vec<&Health>| 2 * site.iter().filter(|it| !vote(it)).count() > site.len();
            sites.values().filter(says_down).count() < needed
        };
        let up = is_up(|it| it.up);
        let agreeing = fresh.iter().filter(|it| it.health.up == up);
        let mut figures: Vec<_> = agreeing.filter_map(|it| it.health.figure).collect();
        figures.sort_by(f64::total_cmp);
        // Loss that only some see is on their own links. Otherwise the median stands for all.
        let rank = if self.target.method.protocol == Protocol::Loss {
            0
        } else {
            figures.len().saturating_sub(1) / 2
        };
        let error = fresh.iter().find_map(|it| {
            let error = it.health.error.as_ref()?;
            Some(
                it.agent
                    .as_ref()
                    .map_or(error.clone(), |(_, site)| format!("from {site}: {error}")),
            )
        });
        let changing = up != is_up(|it| it.up != (it.streak > 0));
        Verdict { up, changing, unheard: false, figure: figures.get(rank).copied(), error }
    }
}

#[cfg(test)]
mod tests {
    use windrose_config::{Address, Method};

    use super::*;

    /// Votes are Up or Down, in lower case when stale. The fourth and later are of one site.
    fn judge(votes: &str, quorum: Option<u32>) -> Verdict {
        let second = Duration::from_secs(1);
        let method =
            Arc::new(Method { port: 1, timeout: second, protocol: Protocol::Tcp, tls: None });
        let target = Target { address: Address::Ip([127, 0, 0, 1].into()), method };
        let timing = Timing { interval: second, jitter: Duration::ZERO, rise: 1, fall: 1 };
        let opinion = |(index, vote): (usize, char)| {
            let (up, figure) = (vote.eq_ignore_ascii_case(&'u'), Some(10f64.powi(index as i32)));
            let health = Health { up, streak: 0, figure, error: None };
            let agent = Some((PublicKey([0; 32]), index.min(3).to_string().into()));
            Opinion { agent, health, at: Instant::now(), is_stale: vote.is_lowercase() }
        };
        let opinions: Vec<_> = votes.chars().enumerate().map(opinion).collect();
        Brief { target, timing, observers: Observers::default(), quorum }.judge(&opinions)
    }

    #[test]
    fn most_fresh_observers_must_find_an_endpoint_down() {
        let up = |votes, quorum| judge(votes, quorum).up;
        assert_eq!(
            ["UUD", "UDD", "UD", "Udd", "Duu", "uu"].map(|it| up(it, None)),
            [true, false, true, true, false, false]
        );
        assert_eq!(
            [up("UUD", Some(1)), up("UDD", Some(3)), up("uDD", Some(3))],
            [false, true, false]
        );
        assert_eq!([up("UUDDDD", None), up("UDDDDU", None)], [true, false]);
        assert_eq!(
            ["", "u", "d", "D"].map(|it| judge(it, None).unheard),
            [true, true, false, false]
        );
        assert_eq!(
            [judge("UUU", None).figure, judge("uDUU", None).figure],
            [Some(10.0), Some(100.0)]
        );
    }
}
