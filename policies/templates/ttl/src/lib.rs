use serde::Deserialize;
use windrose_sdk::{Query, Ttl, policy};

/// Returns a short TTL when the picked endpoint is overloaded, so that resolvers query again sooner.
#[derive(Deserialize)]
struct Policy {
    /// A parameter: `--param max_load=200`. Without it, no load is too high.
    max_load: Option<f64>,
}

impl Ttl for Policy {
    /// Runs for every query, and returns seconds. `pick` is a position in the pool.
    fn ttl(&mut self, query: &mut Query, pick: usize) -> u32 {
        let load = query.endpoints()[pick].load;
        if self.max_load.is_some_and(|max_load| load > max_load) { 10 } else { 120 }
    }
}

policy!(ttl = Policy);

#[cfg(test)]
mod tests;
