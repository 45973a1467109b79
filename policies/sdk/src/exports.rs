//! Joins the generated exports to an author's traits. Only `policy!` should name this module.

use std::marker::PhantomData;

use serde::de::DeserializeOwned;

use crate::bindings::selection::exports::windrose::policy::selection;
use crate::bindings::ttl::exports::windrose::policy::ttl;
use crate::bindings::windrose::policy::reply;
use crate::bindings::windrose::policy::types::Family;
use crate::{Pool, Query, Random, Select, Settings, Ttl, log, parameters};

/// A policy value with the pool that it decides over.
struct Seat<P> {
    policy: P,
    pool: Pool,
}

/// The seats of all services, by service id and family.
pub struct Services<P> {
    seats: Vec<Option<Box<[Seat<P>; 2]>>>,
    /// Marks the picks of the reply in hand, by position. All false between replies.
    picked: Vec<bool>,
}

impl<P: DeserializeOwned> Services<P> {
    #[allow(clippy::new_without_default)]
    pub const fn new() -> Self {
        Self { seats: Vec::new(), picked: Vec::new() }
    }

    fn configure(
        &mut self,
        service: u32,
        settings: &Settings,
        check: impl Fn(&mut P, &Settings) -> Result<(), String>,
    ) -> Result<(), String> {
        log::report_panics();
        let seat = || {
            let mut policy = parameters::read(&settings.parameters)?;
            check(&mut policy, settings)?;
            let pool = Pool {
                endpoints: Vec::new(),
                down: 0,
                changing: 0,
                drained: 0,
                all_down: false,
                metrics: Vec::new(),
            };
            Ok::<_, String>(Seat { policy, pool })
        };
        let index = service as usize;
        if self.seats.len() <= index {
            self.seats.resize_with(index + 1, || None);
        }
        self.seats[index] = Some(Box::new([seat()?, seat()?]));
        Ok(())
    }

    fn update(&mut self, service: u32, family: Family, pool: Pool, tell: impl Fn(&mut P, &Pool)) {
        if self.picked.len() < pool.endpoints.len() {
            self.picked.resize(pool.endpoints.len(), false);
        }
        let (seat, _) = self.seat(service, family);
        seat.pool = pool;
        tell(&mut seat.policy, &seat.pool);
    }

    #[inline]
    fn seat(&mut self, service: u32, family: Family) -> (&mut Seat<P>, &mut [bool]) {
        let seats = self.seats[service as usize].as_mut();
        let seats = seats.expect("the host configures a service before using it");
        (&mut seats[family as usize], &mut self.picked)
    }
}

/// Where an exported policy keeps its services. A generic type cannot own a static, so
/// `policy!` declares one for each policy.
pub trait Home {
    type Policy;
    fn with<R>(f: impl FnOnce(&mut Services<Self::Policy>) -> R) -> R;
}

pub struct Export<H>(PhantomData<H>);

impl<H: Home<Policy: Select>> selection::Guest for Export<H> {
    fn configure(service: u32, settings: Settings) -> Result<(), String> {
        H::with(|services| services.configure(service, &settings, Select::configure))
    }

    fn update(service: u32, family: Family, pool: Pool) {
        H::with(|services| services.update(service, family, pool, Select::update));
    }

    #[inline]
    fn select(service: u32, family: Family, wanted: u32, now: u64, random: u64) -> u32 {
        H::with(|services| {
            let (Seat { policy, pool }, picked) = services.seat(service, family);
            let mut random = Random::new(random);
            let first = policy.select(&mut Query::new(pool, &[], now, &mut random));
            if wanted > 1 && first < pool.endpoints.len() {
                let picked = &mut picked[..pool.endpoints.len()];
                picked[first] = true;
                for _ in 1..wanted {
                    let next = policy.select(&mut Query::new(pool, picked, now, &mut random));
                    if picked.get(next) == Some(&true) {
                        break;
                    }
                    // A position outside the pool goes to the host, which reports it.
                    reply::add_pick(next as u32);
                    if let Some(mark) = picked.get_mut(next) {
                        *mark = true;
                    }
                }
                picked.fill(false);
            }
            first as u32
        })
    }
}

impl<H: Home<Policy: Ttl>> ttl::Guest for Export<H> {
    fn configure(service: u32, settings: Settings) -> Result<(), String> {
        H::with(|services| services.configure(service, &settings, Ttl::configure))
    }

    fn update(service: u32, family: Family, pool: Pool) {
        H::with(|services| services.update(service, family, pool, Ttl::update));
    }

    #[inline]
    fn ttl(service: u32, family: Family, pick: u32, now: u64, random: u64) -> u32 {
        H::with(|services| {
            let (Seat { policy, pool }, _) = services.seat(service, family);
            let mut random = Random::new(random);
            policy.ttl(&mut Query::new(pool, &[], now, &mut random), pick as usize)
        })
    }
}
