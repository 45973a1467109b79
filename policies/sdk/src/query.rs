//! What a policy sees of one decision.

use crate::{Client, Endpoint, Pool, Random, host};

/// One decision.
pub struct Query<'a> {
    pool: &'a Pool,
    /// Empty until something is picked.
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

    /// Whether the reply already holds the endpoint at `position`.
    #[inline]
    pub fn is_picked(&self, position: usize) -> bool {
        self.picked.get(position) == Some(&true)
    }

    /// The endpoints that the reply does not hold yet, with their positions.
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

    /// Facts about the client. Each one read can narrow the reply's client-subnet scope.
    #[inline]
    pub fn client(&self) -> Client {
        Client(())
    }

    /// The TTL that went out with the previous reply from this policy value, if there was one.
    pub fn previous_ttl(&self) -> Option<u32> {
        Some(host::previous_ttl()).filter(|&ttl| ttl > 0)
    }
}
