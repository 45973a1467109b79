//! A site's latency probes. It remembers what it has found, so that however many name servers ask,
//! and however often, a client group sees few probes.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use windrose_clients::{Reach, is_public, latency_group};
use windrose_model::LatencyMethod;

use crate::round_trip::{self, RoundTrip};

/// Surveys under way at once. Further ones are dropped, and will be asked for again.
const AT_ONCE: usize = 512;
const GROUPS: usize = 200_000;
/// How many of a group's addresses are probed between one refresh and the next.
const ADDRESSES: usize = 3;
/// An address that replies in full is kept for this long after a name server last named it.
const LOYALTY: Duration = Duration::from_secs(86_400);

/// An order to measure the way to a resolver's group.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Survey {
    pub address: IpAddr,
    /// Whether the operator has allowed it, so that it may be in a private range.
    pub is_listed: bool,
    /// Whether the group has addresses under other rules, so that no other may stand in for it.
    pub is_alone: bool,
    pub methods: Vec<LatencyMethod>,
    /// A younger finding will do.
    pub refresh: Duration,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Finding {
    pub group: u64,
    pub reach: Reach,
    pub microseconds: u32,
    /// None if nothing replied.
    pub method: Option<LatencyMethod>,
    pub age_seconds: u32,
}

pub struct Surveyor {
    groups: Mutex<HashMap<u64, Group>>,
    permits: Semaphore,
}

#[derive(Default)]
struct Group {
    /// When the present period began, and the addresses probed in it.
    period: Option<(Instant, Vec<IpAddr>)>,
    best: Option<RoundTrip>,
    /// The address that gave a full figure, and when it was last named.
    favourite: Option<(IpAddr, Instant)>,
    is_busy: bool,
}

impl Default for Surveyor {
    fn default() -> Self {
        Self { groups: Mutex::default(), permits: Semaphore::new(AT_ONCE) }
    }
}

impl Surveyor {
    /// None if the order is refused, or has to wait. It must be run to its end.
    pub async fn survey(&self, order: Survey) -> Option<Finding> {
        let _permit = self
            .permits
            .try_acquire()
            .ok()
            .filter(|_| order.is_listed || is_public(order.address))?;
        let key = latency_group(order.address);
        let addresses = {
            let mut groups = self.lock();
            if groups.len() >= GROUPS {
                // Forgetting half at once makes this rare.
                let mut starts: Vec<_> = groups.values().map(Group::start).collect();
                let median = *starts.select_nth_unstable(GROUPS / 2).1;
                groups.retain(|_, group| group.is_busy || group.start() > median);
            }
            groups.entry(key).or_default().plan(&order, Instant::now())?
        };
        for address in addresses {
            let measured = round_trip::measure(address, &order.methods).await;
            if self.lock().get_mut(&key)?.learn(address, measured, Instant::now()) {
                break;
            }
        }
        let mut groups = self.lock();
        let group = groups.get_mut(&key)?;
        group.is_busy = false;
        Some(Finding {
            group: key,
            reach: group.best.map_or(Reach::Nothing, |it| it.reach),
            microseconds: group.best.map_or(0, |it| it.time.as_micros() as u32),
            method: group.best.map(|it| it.method),
            age_seconds: group
                .period
                .as_ref()
                .map_or(0, |(start, _)| start.elapsed().as_secs() as u32),
        })
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<u64, Group>> {
        self.groups.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Group {
    fn start(&self) -> Option<Instant> {
        self.period.as_ref().map(|(start, _)| *start)
    }

    /// A name server counts in whole seconds, and so may ask a little early.
    fn is_fresh(&self, refresh: Duration, now: Instant) -> bool {
        self.period.as_ref().is_some_and(|(start, _)| now - *start < refresh.mul_f32(0.9))
    }

    /// The addresses to probe, until one replies in full. None while that is under way.
    fn plan(&mut self, order: &Survey, now: Instant) -> Option<Vec<IpAddr>> {
        if std::mem::replace(&mut self.is_busy, true) {
            return None;
        }
        let address = order.address;
        self.favourite =
            self.favourite.map(|(it, named)| (it, if it == address { now } else { named }));
        if !self.is_fresh(order.refresh, now) {
            let favourite = self
                .favourite
                .filter(|&(it, named)| !order.is_alone && it != address && now - named < LOYALTY);
            let addresses: Vec<_> =
                favourite.map(|(it, _)| it).into_iter().chain([address]).collect();
            (self.period, self.best) = (Some((now, addresses.clone())), None);
            return Some(addresses);
        }
        let (_, tried) = self.period.as_mut()?;
        let is_full = self.best.is_some_and(|it| it.reach == Reach::Full);
        let is_worth_trying = !is_full && tried.len() < ADDRESSES && !tried.contains(&address);
        tried.extend(is_worth_trying.then_some(address));
        Some(Vec::from_iter(is_worth_trying.then_some(address)))
    }

    /// Returns whether the figure is full.
    fn learn(&mut self, address: IpAddr, measured: Option<RoundTrip>, now: Instant) -> bool {
        self.best = measured.or(self.best);
        let is_full = measured.is_some_and(|it| it.reach == Reach::Full);
        if is_full && self.favourite.is_none_or(|(it, _)| it != address) {
            self.favourite = Some((address, now));
        }
        is_full
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_keeps_the_address_that_replies_and_tries_few_others() {
        let (mut group, start) = (Group::default(), Instant::now());
        // Returns the hosts that were probed. Only the fifth replies in full.
        let mut ask = |host: u8, minute: u64| {
            let (now, refresh) =
                (start + Duration::from_secs(60 * minute), Duration::from_secs(3600));
            let order = Survey {
                address: [192, 0, 2, host].into(),
                is_listed: true,
                is_alone: host == 7,
                methods: Vec::new(),
                refresh,
            };
            let mut probed = Vec::new();
            for address in group.plan(&order, now).unwrap() {
                assert_eq!(group.plan(&order, now), None);
                probed.push(address.to_string()[8..].to_owned());
                let reach = if address == IpAddr::from([192, 0, 2, 5]) {
                    Reach::Full
                } else {
                    Reach::Partial
                };
                let measured =
                    RoundTrip { time: Duration::ZERO, reach, method: LatencyMethod::Trace };
                if group.learn(address, Some(measured), now) {
                    break;
                }
            }
            group.is_busy = false;
            probed.concat()
        };
        let asked = [
            (1, 0),
            (1, 1),
            (2, 2),
            (3, 3),
            (4, 4),
            (5, 60),
            (6, 61),
            (6, 120),
            (7, 180),
            (6, 2000),
        ];
        assert_eq!(
            asked.map(|(host, minute)| ask(host, minute)),
            ["1", "", "2", "3", "", "5", "", "5", "7", "6"]
        );
    }

    #[tokio::test]
    async fn a_special_address_is_probed_only_if_listed() {
        let (surveyor, refresh) = (Surveyor::default(), Duration::from_secs(60));
        let order = |is_listed| Survey {
            address: [127, 0, 0, 1].into(),
            is_listed,
            is_alone: false,
            methods: vec![LatencyMethod::Udp],
            refresh,
        };
        assert_eq!(surveyor.survey(order(false)).await, None);
        assert_eq!(surveyor.survey(order(true)).await.unwrap().reach, Reach::Full);
    }
}
