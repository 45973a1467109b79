//! Joins the generated exports to an author's traits. Only `policy!` should name this module.

use std::marker::PhantomData;

use serde::de::DeserializeOwned;

use crate::bindings::selection::exports::windrose::policy::{selection, selection_state};
use crate::bindings::ttl::exports::windrose::policy::{ttl, ttl_state};
use crate::bindings::windrose::policy::reply;
use crate::bindings::windrose::policy::types::Family;
use crate::seat::{Configure, Seat};
use crate::{Pool, Select, Settings, State, Ttl, log};

/// The seats of all services, by service id and family.
pub struct Services<P>(Vec<Option<Box<[Seat<P>; 2]>>>);

impl<P: DeserializeOwned> Services<P> {
    #[allow(clippy::new_without_default)]
    pub const fn new() -> Self {
        Self(Vec::new())
    }

    fn configure(
        &mut self,
        service: u32,
        settings: &Settings,
        configure: Configure<P>,
    ) -> Result<(), String> {
        log::report_panics();
        let index = service as usize;
        if self.0.len() <= index {
            self.0.resize_with(index + 1, || None);
        }
        let seat = || Seat::new(settings, configure);
        self.0[index] = Some(Box::new([seat()?, seat()?]));
        Ok(())
    }

    #[inline]
    fn seat(&mut self, service: u32, family: Family) -> &mut Seat<P> {
        let seats = self.0[service as usize].as_mut();
        &mut seats.expect("the host configures a service before using it")[family as usize]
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
        H::with(|all| all.configure(service, &settings, Select::configure))
    }

    fn update(service: u32, family: Family, pool: Pool) {
        H::with(|all| all.seat(service, family).update(pool, Select::update));
    }

    #[inline]
    fn select(service: u32, family: Family, wanted: u32, now: u64, random: u64) -> u32 {
        H::with(|all| all.seat(service, family).select(wanted, now, random, reply::add_pick))
    }
}

impl<H: Home<Policy: Select>> selection_state::Guest for Export<H> {
    fn save(service: u32, family: Family) -> Option<State> {
        H::with(|all| Select::save(&all.seat(service, family).policy))
    }

    fn restore(service: u32, family: Family, state: State) {
        H::with(|all| Select::restore(&mut all.seat(service, family).policy, &state));
    }
}

impl<H: Home<Policy: Ttl>> ttl::Guest for Export<H> {
    fn configure(service: u32, settings: Settings) -> Result<(), String> {
        H::with(|all| all.configure(service, &settings, Ttl::configure))
    }

    fn update(service: u32, family: Family, pool: Pool) {
        H::with(|all| all.seat(service, family).update(pool, Ttl::update));
    }

    #[inline]
    fn ttl(service: u32, family: Family, pick: u32, now: u64, random: u64) -> u32 {
        H::with(|all| all.seat(service, family).ttl(pick as usize, now, random))
    }
}

impl<H: Home<Policy: Ttl>> ttl_state::Guest for Export<H> {
    fn save(service: u32, family: Family) -> Option<State> {
        H::with(|all| Ttl::save(&all.seat(service, family).policy))
    }

    fn restore(service: u32, family: Family, state: State) {
        H::with(|all| Ttl::restore(&mut all.seat(service, family).policy, &state));
    }
}
