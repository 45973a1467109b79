//! Gives a busy client group a short TTL and a quiet one a long TTL, so that every answer sends about
//! as many requests (Colajanni and Yu).

use serde::Deserialize;
use windrose_sdk::{Pool, Query, Seconds, Settings, Ttl, not_negative, policy};

const DEFAULT_MIN: u32 = 20;
const DEFAULT_MAX: u32 = 1200;
const DEFAULT_MEAN: u32 = 600;
/// The paper has 1. An answer that outlasts a session adds a steady load and no swing, so for the
/// same number of queries it pays to give quiet groups longer TTLs, and busy ones shorter.
const DEFAULT_EXPONENT: f64 = 1.25;
/// A group of which nothing is known gets this share of the mean. It may be a large one, and how
/// soon it comes back will tell.
const STRANGERS_SHARE: f64 = 0.25;

#[derive(Deserialize)]
#[serde(default)]
struct AdaptiveTtl {
    /// Over all client groups.
    mean: Option<Seconds>,
    /// How many classes groups are pooled into; none for one each.
    classes: Option<u8>,
    /// Whether the TTL also goes by the endpoint's capacity.
    capacity: bool,
    /// The TTL falls with this power of the demand.
    exponent: f64,
    #[serde(skip)]
    bounds: (f64, f64),
    #[serde(skip)]
    target: f64,
    /// By position.
    #[serde(skip)]
    factors: Vec<f64>,
    /// The mean rate of all groups, and of those in each class.
    #[serde(skip)]
    rates: (f64, [Option<f64>; 3]),
    /// The TTL of a group with one request a second; none while no demand is known.
    #[serde(skip)]
    scale: Option<f64>,
}

impl Default for AdaptiveTtl {
    fn default() -> Self {
        let (mean, classes, bounds, target, factors, rates, scale) = Default::default();
        Self {
            mean,
            classes,
            capacity: true,
            exponent: DEFAULT_EXPONENT,
            bounds,
            target,
            factors,
            rates,
            scale,
        }
    }
}

impl AdaptiveTtl {
    fn class(&self, rate: f64) -> usize {
        let times_the_mean = rate / self.rates.0;
        match self.classes {
            Some(2) => usize::from(times_the_mean > 1.0),
            Some(3) => usize::from(times_the_mean > 0.5) + usize::from(times_the_mean > 2.0),
            _ => 0,
        }
    }

    /// What a group's TTL is in proportion to.
    fn slowness(&self, rate: f64) -> f64 {
        let pooled = self.classes.and_then(|_| self.rates.1[self.class(rate)]);
        pooled.unwrap_or(rate).max(1e-9).powf(-self.exponent)
    }
}

impl Ttl for AdaptiveTtl {
    fn configure(&mut self, settings: &Settings) -> Result<(), String> {
        let mean = self.mean.map(|it| it.0);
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
        if self.classes.is_some_and(|it| !(1..=3).contains(&it)) {
            return Err("`classes` must be 1, 2 or 3; leave it out for a TTL for each group".into());
        }
        (self.bounds, self.target) = ((min.into(), max.into()), target.into());
        not_negative(&[("exponent", self.exponent)])
    }

    fn update(&mut self, pool: &Pool) {
        let capacities = pool.relative_capacities();
        // Groups spend their time at the endpoints in proportion to capacity.
        let usual =
            capacities.iter().map(|it| it * it).sum::<f64>() / capacities.iter().sum::<f64>();
        self.factors =
            capacities.iter().map(|it| if self.capacity { it / usual } else { 1.0 }).collect();

        let slices: Vec<_> = pool.metrics_named("demand.slice").collect();
        self.rates.0 = mean(slices.iter().copied()).unwrap_or(1.0);
        self.rates.1 = [0, 1, 2]
            .map(|class| mean(slices.iter().copied().filter(|&it| self.class(it) == class)));
        let slownesses: Vec<_> = slices.iter().map(|&it| self.slowness(it)).collect();
        // The bounds bend the mean, so the scale that gives it is found by halving.
        let ((min, max), mut range) = (self.bounds, (1e-30f64, 1e30f64));
        for _ in 0..20 {
            let scale = (range.0 * range.1).sqrt();
            let reached = mean(slownesses.iter().map(|it| (scale * it).clamp(min, max)));
            range = if reached < Some(self.target) { (scale, range.1) } else { (range.0, scale) };
        }
        self.scale = (!slices.is_empty()).then_some(range.1);
    }

    fn ttl(&mut self, query: &mut Query, pick: usize) -> u32 {
        let known = query
            .client()
            .demand()
            .zip(self.scale)
            .map(|(it, scale)| scale * self.slowness(it.rate));
        let ttl = known.unwrap_or(STRANGERS_SHARE * self.target) * self.factors[pick];
        ttl.clamp(self.bounds.0, self.bounds.1).round() as u32
    }
}

fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), it| (sum + it, count + 1.0));
    (count > 0.0).then(|| sum / count)
}

policy!(ttl = AdaptiveTtl);
