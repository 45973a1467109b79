//! What a policy sees of one decision.

use crate::{Client, Endpoint, Pool, Random, host};

/// The context of one decision: the pool, the picks so far, the time, randomness and the client.
pub struct Query<'a> {
    pool: &'a Pool,
    /// Whether each position is already picked. It is empty until the first pick.
    picked: &'a [bool],
    now: u64,
    random: &'a mut Random,
}

impl<'a> Query<'a> {
    #[inline]
    pub(crate) fn new(
        pool: &'a Pool,
        picked: &'a [bool],
        now: u64,
        random: &'a mut Random,
    ) -> Self {
        Self { pool, picked, now, random }
    }

    /// The pool as of the last update.
    #[inline]
    pub fn pool(&self) -> &'a Pool {
        self.pool
    }

    /// The eligible endpoints, in the order of the configuration. There is at least one.
    #[inline]
    pub fn endpoints(&self) -> &'a [Endpoint] {
        &self.pool.endpoints
    }

    /// Whether the reply already contains the endpoint at `position`.
    #[inline]
    pub fn is_picked(&self, position: usize) -> bool {
        self.picked.get(position) == Some(&true)
    }

    /// Whether the reply contains no endpoint yet.
    #[inline]
    pub fn is_first(&self) -> bool {
        self.picked.is_empty()
    }

    /// Picks one of `positions` that the reply does not contain yet, at random in proportion to the
    /// configured weights.
    pub fn pick_by_weight(&mut self, positions: impl Iterator<Item = usize>) -> Option<usize> {
        let mut chosen = None;
        let mut total = 0.0;
        for position in positions.filter(|&position| self.picked.get(position) != Some(&true)) {
            let weight = f64::from(self.pool.endpoints[position].weight);
            total += weight;
            if self.random.fraction() * total < weight {
                chosen = Some(position);
            }
        }
        chosen
    }

    /// The endpoints that the reply does not contain yet, with their positions.
    #[inline]
    pub fn unpicked(&self) -> impl Iterator<Item = (usize, &'a Endpoint)> + use<'a> {
        let picked = self.picked;
        let endpoints = self.endpoints().iter().enumerate();
        endpoints.filter(move |(position, _)| picked.get(*position) != Some(&true))
    }

    /// Milliseconds from an arbitrary start.
    #[inline]
    pub fn now(&self) -> u64 {
        self.now
    }

    /// Randomness, seeded by the host for this decision.
    #[inline]
    pub fn random(&mut self) -> &mut Random {
        self.random
    }

    /// Facts about the client. Each fact that is read can narrow the reply's ECS scope.
    #[inline]
    pub fn client(&self) -> Client {
        Client(())
    }

    /// The TTL that went out with the previous reply from this policy value, if there was one.
    pub fn previous_ttl(&self) -> Option<u32> {
        Some(host::previous_ttl()).filter(|&ttl| ttl > 0)
    }
}
