//! From observers' opinions to one verdict.

use std::collections::HashMap;

use windrose_model::Protocol;
use windrose_probe::Health;

use super::{Brief, Carrier, Opinion};

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Verdict {
    pub(crate) up: bool,
    pub(crate) changing: bool,
    /// It is down for want of reports, and not by the last that came.
    pub(crate) unheard: bool,
    pub(crate) figure: Option<f64>,
    pub(crate) error: Option<String>,
}

impl Brief {
    /// An observer that has fallen silent has no vote, so one dead site does not take the others'
    /// endpoints down. When all have, the endpoint is down.
    pub(super) fn judge(&self, opinions: &[Opinion]) -> Verdict {
        let mut fresh: Vec<_> = opinions.iter().filter(|it| !it.is_stale).collect();
        // An agent counts once, however many nodes pass its word on.
        fresh.sort_by_key(|it| (it.agent, std::cmp::Reverse(it.at)));
        fresh.dedup_by(|a, b| a.agent.is_some() && a.agent == b.agent);
        if fresh.is_empty() {
            let last = opinions.iter().max_by_key(|it| it.at);
            let who = if self.observers.agents.is_empty() { "node" } else { "agent" };
            let when = if last.is_some() { "for three intervals" } else { "yet" };
            return Verdict {
                unheard: last.is_none_or(|it| it.health.up),
                error: Some(format!("no {who} has reported {when}")),
                ..Verdict::default()
            };
        }
        // A site's agents share its vote, as they share its view of the network. So do its nodes.
        let mut sites = HashMap::<_, Vec<_>>::new();
        for it in &fresh {
            let siteless = it.site.is_none().then_some(&it.carrier);
            sites.entry((it.agent.is_some(), &it.site, siteless)).or_default().push(&it.health);
        }
        let needed = self.quorum.map_or(sites.len() / 2 + 1, |it| sites.len().min(it as usize));
        let is_up = |vote: fn(&Health) -> bool| {
            let says_down =
                |site: &&Vec<&Health>| 2 * site.iter().filter(|it| !vote(it)).count() > site.len();
            sites.values().filter(says_down).count() < needed
        };
        let up = is_up(|it| it.up);
        let agreeing = fresh.iter().filter(|it| it.health.up == up);
        // A stand-in measures from another place, which must not move the load while an observer's figure holds.
        let is_observed = agreeing.clone().any(|it| it.carrier != Carrier::StandIn);
        let agreeing = agreeing.filter(|it| !is_observed || it.carrier != Carrier::StandIn);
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
            Some(it.place().map_or(error.clone(), |place| format!("from {place}: {error}")))
        });
        let changing = up != is_up(|it| it.up != (it.streak > 0));
        Verdict { up, changing, unheard: false, figure: figures.get(rank).copied(), error }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use windrose_model::{Address, CheckMethod, CheckTiming, Observers, PublicKey};
    use windrose_probe::Target;

    use super::*;

    /// Votes are Up or Down, in lower case when stale. The fourth and later are of one site.
    fn judge(votes: &str, quorum: Option<u32>) -> Verdict {
        let second = Duration::from_secs(1);
        let method =
            Arc::new(CheckMethod { port: 1, timeout: second, protocol: Protocol::Tcp, tls: None });
        let target = Target { address: Address::Ip([127, 0, 0, 1].into()), method };
        let timing = CheckTiming { interval: second, jitter: Duration::ZERO, rise: 1, fall: 1 };
        let opinion = |(index, vote): (usize, char)| {
            let (up, figure) = (vote.eq_ignore_ascii_case(&'u'), Some(10f64.powi(index as i32)));
            let health = Health { up, streak: 0, figure, error: None };
            let (agent, site) =
                (Some(PublicKey([index as u8; 32])), Some(index.min(3).to_string().into()));
            Opinion {
                agent,
                is_stale: vote.is_lowercase(),
                ..Opinion::new(Carrier::Direct, site, health)
            }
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
