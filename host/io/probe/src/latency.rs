//! A site's latency probes. Results are cached, so a client group receives few probes however many
//! name servers request them, and however often.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use windrose_clients::{Reach, is_public, resolver_group};
use windrose_model::LatencyMethod;

use crate::rtt::{self, Measurement};

/// Further requests are dropped. The name server will repeat them.
const MAX_CONCURRENT_PROBES: usize = 512;
const MAX_GROUPS: usize = 200_000;
/// This many of a group's addresses may be probed between one refresh and the next.
const MAX_ADDRESSES_PER_PERIOD: usize = 3;
/// An address that replies stays its group's preferred one for this long after its last request.
const PREFERRED_ADDRESS_LIFETIME: Duration = Duration::from_secs(86_400);

/// A request to measure the RTT to a resolver's client group.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LatencyProbeRequest {
    /// The resolver's address.
    pub address: IpAddr,
    /// Whether the operator has allowed the address explicitly, so that it may be a private one.
    #[serde(rename = "is_listed")]
    pub is_allowed: bool,
    /// Whether no other address may be probed in its place, because other rules apply to the rest
    /// of its group.
    #[serde(rename = "is_alone")]
    pub is_exclusive: bool,
    /// The methods to try, in order.
    pub methods: Vec<LatencyMethod>,
    /// A cached result is used if it is younger than this.
    pub refresh: Duration,
}

/// The result of a latency probe.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LatencyProbeResult {
    /// The client group's key.
    pub group: u64,
    /// Whether the reply came from the resolver itself or from a router on the path.
    pub reach: Reach,
    /// The RTT, or 0 if nothing replied.
    #[serde(rename = "microseconds")]
    pub rtt_micros: u32,
    /// The method that got a reply, if any did.
    pub method: Option<LatencyMethod>,
    pub age_seconds: u32,
}

/// Runs latency probes, and caches their results by client group.
pub struct LatencyProber {
    groups: Mutex<HashMap<u64, Group>>,
    permits: Semaphore,
}

#[derive(Default)]
struct Group {
    period: Option<Period>,
    /// The best measurement of the current period.
    best: Option<Measurement>,
    preferred: Option<PreferredAddress>,
    is_probing: bool,
}

/// The time between two refreshes of a group.
struct Period {
    start: Instant,
    probed: Vec<IpAddr>,
}

/// An address that has replied itself, and so is probed first at the next refresh.
#[derive(Clone, Copy)]
struct PreferredAddress {
    address: IpAddr,
    last_requested: Instant,
}

impl Default for LatencyProber {
    fn default() -> Self {
        Self { groups: Mutex::default(), permits: Semaphore::new(MAX_CONCURRENT_PROBES) }
    }
}

impl LatencyProber {
    /// Returns the RTT to the request's group, probing it if need be. Returns `None` if the address
    /// may not be probed, if its group is being probed already, or if too many probes are running.
    ///
    /// The future must not be cancelled, or the group stays marked as being probed.
    pub async fn probe(&self, request: LatencyProbeRequest) -> Option<LatencyProbeResult> {
        if !request.is_allowed && !is_public(request.address) {
            return None;
        }
        let _permit = self.permits.try_acquire().ok()?;

        let key = resolver_group(request.address);
        let addresses = {
            let mut groups = self.lock();
            if groups.len() >= MAX_GROUPS {
                evict_older_half(&mut groups);
            }
            groups.entry(key).or_default().begin_probing(&request, Instant::now())?
        };

        for address in addresses {
            let measurement = rtt::measure(address, &request.methods).await;
            if self.lock().get_mut(&key)?.record(address, measurement, Instant::now()) {
                break;
            }
        }

        let mut groups = self.lock();
        let group = groups.get_mut(&key)?;
        group.is_probing = false;
        Some(LatencyProbeResult {
            group: key,
            reach: group.best.map_or(Reach::Unreachable, |best| best.reach),
            rtt_micros: group.best.map_or(0, |best| best.rtt.as_micros() as u32),
            method: group.best.map(|best| best.method),
            age_seconds: group.period_start().map_or(0, |start| start.elapsed().as_secs() as u32),
        })
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<u64, Group>> {
        self.groups.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Makes room in a full table. Evicting half of it at once keeps this rare.
fn evict_older_half(groups: &mut HashMap<u64, Group>) {
    let mut starts: Vec<_> = groups.values().map(Group::period_start).collect();
    let median = *starts.select_nth_unstable(MAX_GROUPS / 2).1;
    groups.retain(|_, group| group.is_probing || group.period_start() > median);
}

impl Group {
    fn period_start(&self) -> Option<Instant> {
        self.period.as_ref().map(|period| period.start)
    }

    fn is_fresh(&self, refresh: Duration, now: Instant) -> bool {
        // A name server counts in whole seconds, so its request may come a little early.
        self.period_start().is_some_and(|start| now - start < refresh.mul_f32(0.9))
    }

    /// Returns the addresses to probe, in order, until one of them replies itself. Returns `None`
    /// if the group is being probed already.
    fn begin_probing(
        &mut self,
        request: &LatencyProbeRequest,
        now: Instant,
    ) -> Option<Vec<IpAddr>> {
        if self.is_probing {
            return None;
        }
        self.is_probing = true;

        let address = request.address;
        if let Some(preferred) = &mut self.preferred
            && preferred.address == address
        {
            preferred.last_requested = now;
        }
        if !self.is_fresh(request.refresh, now) {
            return Some(self.begin_period(request, now));
        }

        let probed = &mut self.period.as_mut()?.probed;
        let is_reached = self.best.is_some_and(|best| best.reach == Reach::Full);
        if is_reached || probed.len() >= MAX_ADDRESSES_PER_PERIOD || probed.contains(&address) {
            return Some(Vec::new());
        }
        probed.push(address);
        Some(vec![address])
    }

    /// Discards the cached result, and returns the addresses to probe for a new one.
    fn begin_period(&mut self, request: &LatencyProbeRequest, now: Instant) -> Vec<IpAddr> {
        let mut addresses = Vec::new();
        if let Some(preferred) = self.preferred
            && !request.is_exclusive
            && preferred.address != request.address
            && now - preferred.last_requested < PREFERRED_ADDRESS_LIFETIME
        {
            addresses.push(preferred.address);
        }
        addresses.push(request.address);

        self.period = Some(Period { start: now, probed: addresses.clone() });
        self.best = None;
        addresses
    }

    /// Records a probe's result, and returns whether the address itself replied.
    fn record(&mut self, address: IpAddr, result: Option<Measurement>, now: Instant) -> bool {
        self.best = result.or(self.best);

        let is_reached = result.is_some_and(|measurement| measurement.reach == Reach::Full);
        if is_reached && self.preferred.is_none_or(|preferred| preferred.address != address) {
            self.preferred = Some(PreferredAddress { address, last_requested: now });
        }
        is_reached
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_prefers_the_address_that_replies_and_probes_few_others() {
        let mut group = Group::default();
        let start = Instant::now();
        let responsive = IpAddr::from([192, 0, 2, 5]);

        // Each case is the requested host, the minute, and the hosts that are then probed.
        for (host, minute, expected) in [
            (1, 0, "1"),
            (1, 1, ""),
            (2, 2, "2"),
            (3, 3, "3"),
            (4, 4, ""),
            (5, 60, "5"),
            (6, 61, ""),
            (6, 120, "5"),
            (7, 180, "7"),
            (6, 2000, "6"),
        ] {
            let now = start + Duration::from_secs(60 * minute);
            let request = LatencyProbeRequest {
                address: [192, 0, 2, host].into(),
                is_allowed: true,
                is_exclusive: host == 7,
                methods: Vec::new(),
                refresh: Duration::from_secs(3600),
            };

            let mut probed = String::new();
            for address in group.begin_probing(&request, now).unwrap() {
                assert_eq!(group.begin_probing(&request, now), None);
                probed += address.to_string().trim_start_matches("192.0.2.");

                let reach = if address == responsive { Reach::Full } else { Reach::Partial };
                let result =
                    Measurement { rtt: Duration::ZERO, reach, method: LatencyMethod::Trace };
                if group.record(address, Some(result), now) {
                    break;
                }
            }
            group.is_probing = false;

            assert_eq!(probed, expected, "host {host} at minute {minute}");
        }
    }

    #[tokio::test]
    async fn a_special_purpose_address_is_probed_only_if_allowed() {
        let prober = LatencyProber::default();
        let request = |is_allowed| LatencyProbeRequest {
            address: [127, 0, 0, 1].into(),
            is_allowed,
            is_exclusive: false,
            methods: vec![LatencyMethod::Udp],
            refresh: Duration::from_secs(60),
        };

        assert_eq!(prober.probe(request(false)).await, None);
        assert_eq!(prober.probe(request(true)).await.unwrap().reach, Reach::Full);
    }
}
