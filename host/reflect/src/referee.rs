//! Follows each reflection to its end, off the query path.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use windrose_clients::latency_group;

use crate::director::{Begun, PATIENCE, Standing, seconds};
use crate::{Office, Sample};

const UNDER_WAY: usize = 200_000;
const FILTERS: usize = 500_000;
/// A resolver that has not finished a chain is left alone for this many seconds, and four times as
/// long with each further one, up to a day.
const FIRST_PAUSE: u32 = 600;
const LONGEST_PAUSE: u32 = 86_400;

#[derive(Default)]
pub struct Referee {
    under_way: HashMap<u64, Begun>,
    /// Their numbers and deadlines, in order.
    deadlines: VecDeque<(u64, u32)>,
    /// By group and site: the latest half-window with a sample, its lowest, and the lowest of the one
    /// before.
    filters: HashMap<(u64, Arc<str>), (u32, [u32; 2])>,
}

/// What a finished reflection has shown.
#[derive(Debug, PartialEq)]
pub struct Finish {
    /// The one that first asked, even if another of its farm has gone on.
    pub resolver: IpAddr,
    /// The lowest within the window.
    pub milliseconds: u32,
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
        let Begun { resolver, site, .. } = self.under_way.remove(&sample.number)?;
        let strikes = office.standing(resolver).strikes.saturating_sub(1);
        office.set_standing(resolver, Standing { until: 0, strikes, is_trusted: true });

        let half = (u128::from(now_ms) * 2 / window.as_millis()) as u32;
        if self.filters.len() >= FILTERS {
            self.filters.retain(|_, (latest, _)| *latest + 1 >= half);
            if self.filters.len() > FILTERS / 2 {
                self.filters.clear();
            }
        }
        let (latest, lowest) =
            self.filters.entry((latency_group(resolver), site)).or_insert((half, [u32::MAX; 2]));
        *lowest = match half.wrapping_sub(std::mem::replace(latest, half)) {
            0 => [lowest[0].min(sample.milliseconds), lowest[1]],
            1 => [sample.milliseconds, lowest[0]],
            _ => [sample.milliseconds, u32::MAX],
        };
        Some(Finish { resolver, milliseconds: lowest[0].min(lowest[1]) })
    }

    /// Stops reflecting the resolvers whose time is up, and returns how many chains that were. A site
    /// that is no longer live takes the blame itself.
    pub fn expire(&mut self, office: &Office, is_live: impl Fn(&str) -> bool, now_ms: u64) -> u64 {
        let (now, mut unfinished) = (seconds(now_ms), 0);
        while let Some((number, _)) = self.deadlines.pop_front_if(|(_, deadline)| *deadline <= now)
        {
            let Some(Begun { resolver, site, .. }) = self.under_way.remove(&number) else {
                continue;
            };
            let Standing { until, strikes, .. } = office.standing(resolver);
            unfinished += 1;
            if is_live(&site) && until <= now + PATIENCE + 1 {
                let pause = (FIRST_PAUSE << (2 * strikes)).min(LONGEST_PAUSE);
                office.set_standing(
                    resolver,
                    Standing {
                        until: now + pause,
                        strikes: (strikes + 1).min(4),
                        is_trusted: false,
                    },
                );
            }
        }
        unfinished
    }
}
