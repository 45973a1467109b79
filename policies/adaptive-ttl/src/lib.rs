//! Gives a busy client group a short TTL and a quiet one a long TTL, so that every answer sends about
//! as many requests (Colajanni and Yu).

use serde::Deserialize;
use windrose_sdk::{Pool, Query, Seconds, Settings, Ttl, not_negative, policy};

const DEFAULT_MIN: u32 = 20;
const DEFAULT_MAX: u32 = 1200;
const DEFAULT_MEAN: u32 = 600;
/// The paper uses 1. An answer that outlasts a session adds a steady load and no fluctuation. For
/// the same number of queries, it is therefore better to give quiet groups longer TTLs and busy
/// groups shorter ones.
const DEFAULT_EXPONENT: f64 = 1.25;
/// An unknown client group gets this fraction of the mean TTL. It may be a large group, and the
/// time until its next query will show that.
const UNKNOWN_GROUP_SHARE: f64 = 0.25;

#[derive(Deserialize)]
#[serde(default)]
struct AdaptiveTtl {
    /// The target mean TTL over all client groups.
    mean: Option<Seconds>,
    /// The number of classes that groups are sorted into. With `None`, each group has its own TTL.
    classes: Option<u8>,
    /// Whether the TTL also depends on the endpoint's capacity.
    capacity: bool,
    /// The TTL is inversely proportional to this power of the demand.
    exponent: f64,
    #[serde(skip)]
    bounds: (f64, f64),
    #[serde(skip)]
    target: f64,
    /// The TTL multiplier of each endpoint, by position.
    #[serde(skip)]
    factors: Vec<f64>,
    /// The mean request rate of all groups.
    #[serde(skip)]
    mean_rate: f64,
    /// The mean request rate of the groups in each class.
    #[serde(skip)]
    class_rates: [Option<f64>; 3],
    /// The TTL of a group with one request per second, or `None` while no demand is known.
    #[serde(skip)]
    scale: Option<f64>,
}

impl Default for AdaptiveTtl {
    fn default() -> Self {
        Self {
            mean: None,
            classes: None,
            capacity: true,
            exponent: DEFAULT_EXPONENT,
            bounds: (0.0, 0.0),
            target: 0.0,
            factors: Vec::new(),
            mean_rate: 0.0,
            class_rates: [None; 3],
            scale: None,
        }
    }
}

impl AdaptiveTtl {
    fn class(&self, rate: f64) -> usize {
        let ratio_to_mean = rate / self.mean_rate;
        match self.classes {
            Some(2) => usize::from(ratio_to_mean > 1.0),
            Some(3) => usize::from(ratio_to_mean > 0.5) + usize::from(ratio_to_mean > 2.0),
            _ => 0,
        }
    }

    /// The TTL of a group with this request rate, before it is multiplied by `scale`.
    fn unscaled_ttl(&self, rate: f64) -> f64 {
        let class_rate = self.classes.and_then(|_| self.class_rates[self.class(rate)]);
        class_rate.unwrap_or(rate).max(1e-9).powf(-self.exponent)
    }
}

impl Ttl for AdaptiveTtl {
    fn configure(&mut self, settings: &Settings) -> Result<(), String> {
        let mean = self.mean.map(|Seconds(seconds)| seconds);
        let (min, max) = settings.ttl_bounds(
            DEFAULT_MIN.min(mean.unwrap_or(u32::MAX)),
            DEFAULT_MAX.max(mean.unwrap_or(0)),
        );
        let target = mean.unwrap_or(DEFAULT_MEAN.min((min + max) / 2).max(min));
        if !(min..=max).contains(&target) {
            return Err(format!(
                "`mean` ({target} s) is not between `min` ({min} s) and `max` ({max} s)"
            ));
        }
        if self.classes.is_some_and(|classes| !(1..=3).contains(&classes)) {
            return Err("`classes` must be 1, 2 or 3; leave it out for a TTL for each group".into());
        }

        self.bounds = (min.into(), max.into());
        self.target = target.into();
        not_negative(&[("exponent", self.exponent)])
    }

    fn update(&mut self, pool: &Pool) {
        let capacities = pool.relative_capacities();
        // Groups spend their time at the endpoints in proportion to capacity.
        let mean_capacity = capacities.iter().map(|capacity| capacity * capacity).sum::<f64>()
            / capacities.iter().sum::<f64>();
        self.factors = capacities
            .iter()
            .map(|capacity| if self.capacity { capacity / mean_capacity } else { 1.0 })
            .collect();

        let slices: Vec<_> = pool.metrics_named("demand.slice").collect();
        self.mean_rate = mean(slices.iter().copied()).unwrap_or(1.0);
        self.class_rates = [0, 1, 2]
            .map(|class| mean(slices.iter().copied().filter(|&rate| self.class(rate) == class)));
        let unscaled_ttls: Vec<_> = slices.iter().map(|&rate| self.unscaled_ttl(rate)).collect();

        // Clamping to the bounds distorts the mean, so the scale that gives the target mean is found
        // by bisection.
        let (min, max) = self.bounds;
        let mut low = 1e-30f64;
        let mut high = 1e30f64;
        for _ in 0..20 {
            let scale = (low * high).sqrt();
            let reached = mean(unscaled_ttls.iter().map(|ttl| (scale * ttl).clamp(min, max)));
            if reached < Some(self.target) {
                low = scale;
            } else {
                high = scale;
            }
        }
        self.scale = (!slices.is_empty()).then_some(high);
    }

    fn ttl(&mut self, query: &mut Query, pick: usize) -> u32 {
        let known = query
            .client()
            .demand()
            .zip(self.scale)
            .map(|(demand, scale)| scale * self.unscaled_ttl(demand.rate));
        let ttl = known.unwrap_or(UNKNOWN_GROUP_SHARE * self.target) * self.factors[pick];
        ttl.clamp(self.bounds.0, self.bounds.1).round() as u32
    }
}

fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    (count > 0.0).then(|| sum / count)
}

policy!(ttl = AdaptiveTtl);
