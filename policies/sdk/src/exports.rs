//! Connects the generated WIT exports to a policy's trait implementations. Only `policy!` should
//! refer to this module.

use std::marker::PhantomData;

use serde::de::DeserializeOwned;

use crate::bindings::selection::exports::windrose::policy::{selection, selection_state};
use crate::bindings::ttl::exports::windrose::policy::{ttl, ttl_state};
use crate::bindings::windrose::policy::reply;
use crate::bindings::windrose::policy::types::Family;
use crate::slot::{Configure, PolicySlot};
use crate::{Pool, Select, Settings, State, Ttl, log};

/// The policy slots of all services, indexed by service id and address family.
pub struct Services<P>(Vec<Option<Box<[PolicySlot<P>; 2]>>>);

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
        let new_slot = || PolicySlot::new(settings, configure);
        self.0[index] = Some(Box::new([new_slot()?, new_slot()?]));
        Ok(())
    }

    #[inline]
    fn slot(&mut self, service: u32, family: Family) -> &mut PolicySlot<P> {
        let slots = self.0[service as usize].as_mut();
        &mut slots.expect("the host configures a service before using it")[family as usize]
    }
}

/// Gives access to an exported policy's services. A generic type cannot own a static, so `policy!`
/// declares one for each policy.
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
        H::with(|services| services.slot(service, family).update(pool, Select::update));
    }

    #[inline]
    fn select(service: u32, family: Family, wanted: u32, now: u64, random: u64) -> u32 {
        H::with(|services| {
            services.slot(service, family).select(wanted, now, random, reply::add_pick)
        })
    }
}

impl<H: Home<Policy: Select>> selection_state::Guest for Export<H> {
    fn save(service: u32, family: Family) -> Option<State> {
        H::with(|services| Select::save(&services.slot(service, family).policy))
    }

    fn restore(service: u32, family: Family, state: State) {
        H::with(|services| Select::restore(&mut services.slot(service, family).policy, &state));
    }
}

impl<H: Home<Policy: Ttl>> ttl::Guest for Export<H> {
    fn configure(service: u32, settings: Settings) -> Result<(), String> {
        H::with(|services| services.configure(service, &settings, Ttl::configure))
    }

    fn update(service: u32, family: Family, pool: Pool) {
        H::with(|services| services.slot(service, family).update(pool, Ttl::update));
    }

    #[inline]
    fn ttl(service: u32, family: Family, pick: u32, now: u64, random: u64) -> u32 {
        H::with(|services| services.slot(service, family).ttl(pick as usize, now, random))
    }
}

impl<H: Home<Policy: Ttl>> ttl_state::Guest for Export<H> {
    fn save(service: u32, family: Family) -> Option<State> {
        H::with(|services| Ttl::save(&services.slot(service, family).policy))
    }

    fn restore(service: u32, family: Family, state: State) {
        H::with(|services| Ttl::restore(&mut services.slot(service, family).policy, &state));
    }
}
