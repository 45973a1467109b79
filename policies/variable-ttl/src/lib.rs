//! Shortens the TTL by a step for each endpoint that is in alarm, so that resolvers query again
//! sooner while load has to be moved (Colajanni and Yu).

use serde::Deserialize;
use windrose_sdk::{Pool, Query, Seconds, Settings, Ttl, policy};

const DEFAULT_MIN: u32 = 60;
const DEFAULT_MAX: u32 = 300;

#[derive(Deserialize)]
struct VariableTtl {
    step: Option<Seconds>,
    #[serde(skip)]
    bounds: (u32, u32),
    #[serde(skip)]
    alarms: u32,
}

impl Ttl for VariableTtl {
    fn configure(&mut self, settings: &Settings) -> Result<(), String> {
        self.bounds = settings.ttl_bounds(DEFAULT_MIN, DEFAULT_MAX);
        Ok(())
    }

    fn update(&mut self, pool: &Pool) {
        self.alarms = pool.endpoints.iter().filter(|endpoint| endpoint.alarm).count() as u32;
    }

    fn ttl(&mut self, _: &mut Query, _pick: usize) -> u32 {
        let (min, max) = self.bounds;
        let step = self.step.map_or((max - min).div_ceil(4), |Seconds(seconds)| seconds);
        max.saturating_sub(step.saturating_mul(self.alarms)).max(min)
    }
}

policy!(ttl = VariableTtl);
