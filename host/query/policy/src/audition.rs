//! Tries bindings in instances of their own, before any query depends on them.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::Ipv4Addr;
use std::sync::Arc;

use windrose_clients::{Client, World};

use crate::instance::Instance;
use crate::module::unique_id;
use crate::{Binding, Decision, Family, Fault, Level, Picks, Pool, Rejection, Role};

/// Enough to meet a fault that depends on the client or on chance more often than not, and few
/// enough to try ten thousand services in well under a second.
const DECISIONS: u64 = 8;

/// Keeps one instance of each module that it has tried, for as long as it lives.
#[derive(Default)]
pub struct Audition {
    instances: HashMap<u64, Box<Instance>>,
    /// It knows nothing, which every policy must be ready for.
    world: Arc<World>,
    /// The first warning that the policy has logged in a hearing, until it is taken.
    pub warning: Option<String>,
}

impl Audition {
    /// Configures `binding`, hands it `pool`, and checks a few decisions of `wanted` picks.
    pub fn hear(
        &mut self,
        binding: &Binding,
        family: Family,
        pool: &Pool,
        wanted: u32,
    ) -> Result<(), Rejection> {
        let instance = match self.instances.entry(binding.module.shared.id) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(binding.module.instantiate()?),
        };
        instance.messages().clear();
        let version = unique_id();
        let outcome = (1..=DECISIONS).try_for_each(|round| {
            let random = round.wrapping_mul(0x9e37_79b9_7f4a_7c15);
            let client = Client::in_subnet(Ipv4Addr::from_bits(random as u32).into());
            let decision = Decision {
                family,
                pool,
                version,
                now: round,
                client,
                world: &self.world,
                is_real: false,
                salt: 0,
            };
            if round == 1 {
                instance.catch_up(binding, &decision, None)?;
            }
            match binding.role {
                Role::Select => {
                    instance.select(binding, &decision, wanted, random, &mut Picks::new())
                }
                Role::Ttl => {
                    let pick = (round as usize % pool.endpoints.len().max(1)) as u16;
                    instance.ttl(binding, &decision, pick, random).map(drop)
                }
            }
        });
        let Err(fault) = outcome else {
            let mut warnings = instance.messages().drain(..).filter(|it| it.0 == Level::Warn);
            self.warning = self.warning.take().or(warnings.next().map(|(_, message)| message));
            return Ok(());
        };
        let last_words = instance.messages().pop().filter(|(level, _)| *level == Level::Error);
        self.instances.remove(&binding.module.shared.id);
        Err(match (fault, last_words) {
            (Fault::Refused(reason), _) => Rejection::Refused(reason),
            (fault, Some((_, message))) => Rejection::Failed(format!("{fault}: {message}")),
            (fault, None) => Rejection::Failed(fault.to_string()),
        })
    }
}
