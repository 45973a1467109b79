//! Returns the service's `max` TTL while all endpoints are healthy, and its `min` while an endpoint
//! is down or about to change state. Resolvers then query again soon when the answer is likely to
//! change.

use serde::Deserialize;
use windrose_sdk::{Query, Settings, Ttl, policy};

const DEFAULT_MIN: u32 = 10;
const DEFAULT_MAX: u32 = 60;

#[derive(Deserialize)]
struct HealthTtl {
    #[serde(skip)]
    short: u32,
    #[serde(skip)]
    long: u32,
}

impl Ttl for HealthTtl {
    fn configure(&mut self, settings: &Settings) -> Result<(), String> {
        (self.short, self.long) = settings.ttl_bounds(DEFAULT_MIN, DEFAULT_MAX);
        Ok(())
    }

    fn ttl(&mut self, query: &mut Query, _pick: usize) -> u32 {
        let pool = query.pool();
        if pool.down > 0 || pool.changing > 0 { self.short } else { self.long }
    }
}

policy!(ttl = HealthTtl);
