//! Holds one policy value with its pool. The WIT exports and the test harness both call a policy
//! through a [`PolicySlot`].

use serde::de::DeserializeOwned;

use crate::{Endpoint, Pool, Query, Random, Select, Settings, Ttl, parameters};

/// The `configure` method of [`Select`] or [`Ttl`].
pub(crate) type Configure<P> = fn(&mut P, &Settings) -> Result<(), String>;

/// The policy value and pool for one address family of one service.
pub(crate) struct PolicySlot<P> {
    pub(crate) policy: P,
    pub(crate) pool: Pool,
    /// Marks the picks of the current reply, by position. All false between replies.
    picked: Vec<bool>,
}

impl Pool {
    /// A pool of these endpoints, with none down, changing or drained.
    pub fn new(endpoints: impl IntoIterator<Item = Endpoint>) -> Self {
        let endpoints = endpoints.into_iter().collect();
        Self { endpoints, down: 0, changing: 0, drained: 0, all_down: false, metrics: Vec::new() }
    }
}

impl<P: DeserializeOwned> PolicySlot<P> {
    pub(crate) fn new(settings: &Settings, configure: Configure<P>) -> Result<Self, String> {
        let mut policy = parameters::read(&settings.parameters)?;
        configure(&mut policy, settings)?;
        Ok(Self { policy, pool: Pool::new([]), picked: Vec::new() })
    }

    pub(crate) fn update(&mut self, pool: Pool, update: fn(&mut P, &Pool)) {
        self.pool = pool;
        update(&mut self.policy, &self.pool);
    }
}

impl<P: Select> PolicySlot<P> {
    /// Returns the first pick, and gives the others to `add_pick`.
    #[inline]
    pub(crate) fn select(
        &mut self,
        wanted: u32,
        now: u64,
        seed: u64,
        mut add_pick: impl FnMut(u32),
    ) -> u32 {
        let Self { policy, pool, picked } = self;
        let mut random = Random::new(seed);
        let first = policy.select(&mut Query::new(pool, &[], now, &mut random));

        if wanted > 1 && first < pool.endpoints.len() {
            picked.resize(pool.endpoints.len(), false);
            picked[first] = true;
            for _ in 1..wanted {
                let next = policy.select(&mut Query::new(pool, picked, now, &mut random));
                if picked.get(next) == Some(&true) {
                    break;
                }
                // A position outside the pool goes to the host, which reports it.
                add_pick(next as u32);
                if let Some(mark) = picked.get_mut(next) {
                    *mark = true;
                }
            }
            picked.fill(false);
        }
        first as u32
    }
}

impl<P: Ttl> PolicySlot<P> {
    #[inline]
    pub(crate) fn ttl(&mut self, pick: usize, now: u64, seed: u64) -> u32 {
        self.policy.ttl(&mut Query::new(&self.pool, &[], now, &mut Random::new(seed)), pick)
    }
}
