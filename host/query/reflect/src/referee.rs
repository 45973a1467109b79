//! Follows each reflection to its end, off the query path.

use std::collections::{HashMap, HashSet, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use windrose_clients::latency_group;

use crate::director::{Begun, PATIENCE, Standing, bit, seconds};
use crate::{Office, Sample};

const UNDER_WAY: usize = 200_000;
const FILTERS: usize = 500_000;
/// A resolver that has not finished a chain is left alone for this many seconds, and four times as
/// long with each further one, up to a day.
const FIRST_PAUSE: u32 = 600;
const LONGEST_PAUSE: u32 = 86_400;
/// When chains of this many resolvers to a site go unfinished and none is finished, the site is taken to
/// be out of their reach, and is left alone for [`FIRST_PAUSE`].
const WITNESSES: usize = 5;
/// One retry or handshake inflates a sample, so a figure is firm only with this many.
const ENOUGH_SAMPLES: u8 = 3;

#[derive(Default)]
pub struct Referee {
    under_way: HashMap<u64, Begun>,
    /// Their numbers and deadlines, in order.
    deadlines: VecDeque<(u64, u32)>,
    /// By group and site.
    filters: HashMap<(u64, Arc<str>), Filter>,
    sites: HashMap<Arc<str>, Record>,
}

/// The lowest sample and the count in the latest half-window that has any, and in the one before.
#[derive(Default)]
struct Filter {
    latest: u32,
    halves: [Option<(u32, u8)>; 2],
}

#[derive(Default)]
struct Record {
    /// The second in which a chain was last finished there.
    finished: Option<u32>,
    /// The groups whose chains have been lost since.
    witnesses: HashSet<u64>,
    withdrawn_until: u32,
}

/// What a finished reflection has shown.
#[derive(Debug, PartialEq)]
pub struct Finish {
    /// The one that first asked, even if another of its farm has gone on.
    pub resolver: IpAddr,
    /// The lowest within the window.
    pub milliseconds: u32,
    /// Whether it may replace a lower figure.
    pub is_firm: bool,
}

impl Filter {
    /// Returns the lowest sample in the window, and how many there are.
    fn add(&mut self, half: u32, milliseconds: u32) -> (u32, u8) {
        let join = |a: (u32, u8), b: Option<(u32, u8)>| {
            b.map_or(a, |b| (a.0.min(b.0), a.1.saturating_add(b.1)))
        };
        let [current, earlier] = match half.wrapping_sub(std::mem::replace(&mut self.latest, half))
        {
            0 => self.halves,
            1 => [None, self.halves[0]],
            _ => [None; 2],
        };
        let current = join((milliseconds, 1), current);
        self.halves = [Some(current), earlier];
        join(current, earlier)
    }
}

impl Referee {
    /// Takes in the reflections that the cores have begun.
    pub fn gather(&mut self, office: &Office) {
        while self.deadlines.len() < UNDER_WAY
            && let Some(begun) = office.begun.pop()
        {
            self.deadlines.push_back((begun.number, begun.seconds + PATIENCE));
            self.under_way.insert(begun.number, begun);
        }
    }

    /// Only the first sample of a reflection counts, and only from the site that it went to.
    pub fn finish(
        &mut self,
        office: &Office,
        site: &str,
        sample: Sample,
        window: Duration,
        now_ms: u64,
    ) -> Option<Finish> {
        self.under_way.get(&sample.number).filter(|it| *it.site == *site)?;
        let Begun { resolver, site, site_id, .. } = self.under_way.remove(&sample.number)?;
        let (finished, record) =
            (seconds(now_ms), self.sites.entry(Arc::clone(&site)).or_default());
        record.finished = Some(finished);
        record.witnesses.clear();

        let half = (u128::from(now_ms) * 2 / window.as_millis()) as u32;
        if self.filters.len() >= FILTERS {
            self.filters.retain(|_, it| it.latest + 1 >= half);
            if self.filters.len() > FILTERS / 2 {
                self.filters.clear();
            }
        }
        let filter = self.filters.entry((latency_group(resolver), site)).or_default();
        let (milliseconds, count) = filter.add(half, sample.milliseconds);
        let (is_firm, Standing { strikes, thin, .. }) =
            (count >= ENOUGH_SAMPLES, office.standing(resolver));
        let thin = if is_firm { thin & !bit(site_id) } else { thin | bit(site_id) };
        let strikes = strikes.saturating_sub(1);
        office.set_standing(
            resolver,
            Standing { until: 0, strikes, is_trusted: true, finished, thin },
        );
        Some(Finish { resolver, milliseconds, is_firm })
    }

    pub fn is_withdrawn(&self, site: &str, now_ms: u64) -> bool {
        self.sites.get(site).is_some_and(|it| seconds(now_ms) < it.withdrawn_until)
    }

    /// Deals with the chains whose time is up, and returns how many they were. A site that is no longer
    /// live takes the blame itself.
    pub fn expire(&mut self, office: &Office, is_live: impl Fn(&str) -> bool, now_ms: u64) -> u64 {
        let (now, mut unfinished) = (seconds(now_ms), 0);
        while let Some((number, _)) = self.deadlines.pop_front_if(|(_, deadline)| *deadline <= now)
        {
            let Some(begun) = self.under_way.remove(&number) else { continue };
            unfinished += 1;
            let record = self.sites.entry(Arc::clone(&begun.site)).or_default();
            if record.finished < Some(begun.seconds) {
                record.witnesses.insert(latency_group(begun.resolver));
            }
            if record.witnesses.len() >= WITNESSES {
                *record = Record { withdrawn_until: now + FIRST_PAUSE, ..Record::default() };
            }
            if is_live(&begun.site) && now >= record.withdrawn_until {
                blame(office, &begun, now);
            }
        }
        unfinished
    }
}

/// A healthy resolver drops an alias now and then, as when it follows one for both A and AAAA. So a
/// trusted one only loses that trust, and not even that if it has finished another chain since.
fn blame(office: &Office, begun: &Begun, now: u32) {
    let standing = office.standing(begun.resolver);
    if standing.is_trusted && standing.finished >= begun.seconds
        || standing.until > now + PATIENCE + 1
    {
        return;
    }
    let (until, strikes) = match begun.was_trusted {
        true => (standing.until, standing.strikes),
        false => (
            now + (FIRST_PAUSE << (2 * standing.strikes)).min(LONGEST_PAUSE),
            (standing.strikes + 1).min(4),
        ),
    };
    office.set_standing(begun.resolver, Standing { until, strikes, is_trusted: false, ..standing });
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Scene(Referee, Office, u64);

    impl Scene {
        fn new() -> Self {
            Self(Referee::default(), Office::new([0; 16]), 0)
        }

        /// A chain of resolver `host` in this second, which takes so long or is lost.
        fn chain(&mut self, host: u8, seconds: u32, took: Option<u32>) -> Option<(u32, bool)> {
            let (Self(referee, office, number), resolver) = (self, IpAddr::from([10, 0, host, 1]));
            let (was_trusted, now) =
                (office.standing(resolver).is_trusted, 1000 * u64::from(seconds));
            *number += 1;
            let begun = Begun {
                number: *number,
                resolver,
                was_trusted,
                site: "a".into(),
                site_id: 0,
                seconds,
            };
            assert!(office.begun.push(begun).is_ok());
            referee.gather(office);
            let sample = Sample { number: *number, milliseconds: took? };
            referee
                .finish(office, "a", sample, Duration::from_secs(200), now)
                .map(|it| (it.milliseconds, it.is_firm))
        }

        /// Whether resolver 1 is then trusted, whether it is paused, and whether the site is withdrawn.
        fn expire(&mut self, seconds: u32) -> [bool; 3] {
            self.0.expire(&self.1, |_| true, 1000 * u64::from(seconds));
            let standing = self.1.standing([10, 0, 1, 1].into());
            [
                standing.is_trusted,
                standing.until > seconds,
                self.0.is_withdrawn("a", 1000 * u64::from(seconds)),
            ]
        }
    }

    #[test]
    fn a_figure_is_the_lowest_of_its_window_and_firm_with_three_samples() {
        let mut scene = Scene::new();
        let figures = [(10, 400), (20, 30), (110, 50), (210, 60), (500, 70)]
            .map(|(at, took)| scene.chain(1, at, Some(took)).unwrap());
        assert_eq!(figures, [(400, false), (30, false), (30, true), (50, false), (70, false)]);
    }

    #[test]
    fn a_trusted_resolver_is_paused_only_after_losing_chains_twice_over() {
        let mut scene = Scene::new();
        _ = [Some(9), None, Some(9)].map(|took| scene.chain(1, 10, took));
        assert_eq!(scene.expire(30), [true, false, false]);
        _ = [None; 3].map(|took| scene.chain(1, 40, took));
        assert_eq!(scene.expire(60), [false; 3]);
        scene.chain(1, 70, None);
        assert_eq!(scene.expire(90), [false, true, false]);
    }

    #[test]
    fn a_site_at_which_nobody_finishes_is_withdrawn_for_a_while() {
        let mut scene = Scene::new();
        (2..10).for_each(|host| _ = scene.chain(host, 10, (host == 9).then_some(9)));
        assert!(!scene.expire(30)[2]);
        [2, 3, 4, 5, 6, 1].into_iter().for_each(|host| _ = scene.chain(host, 40, None));
        assert_eq!([scene.expire(60), scene.expire(660)], [[false, false, true], [false; 3]]);
    }
}
