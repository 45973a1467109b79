//! Validates bindings in private instances, before any query depends on them.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::net::Ipv4Addr;
use std::sync::Arc;

use windrose_clients::{Client, ClientDb};

use crate::instance::Instance;
use crate::module::unique_id;
use crate::{Binding, Decision, Family, Fault, Level, Picks, Pool, Rejection, Role, limits};

/// The number of test decisions. It is enough to find most faults that depend on the client or on
/// chance, and few enough to validate ten thousand services in well under a second.
const TEST_DECISIONS: u64 = 8;

/// Runs test decisions. It keeps one instance of each module that it has validated.
#[derive(Default)]
pub struct Validator {
    /// The instances, keyed by the id of their module's shared pool.
    instances: HashMap<u64, Box<Instance>>,
    /// An empty database, which every policy must be able to handle.
    client_db: Arc<ClientDb>,
    /// The time that policies see. Each validation starts late enough to have the log's whole
    /// burst, or the warnings of one service would use up those of the next.
    now: u64,
    /// The first warning that a policy logged during validation, with the number of others, until
    /// the caller takes it.
    pub warning: Option<String>,
}

impl Validator {
    /// Configures `binding`, gives it `pool`, and checks a few decisions of `wanted` picks each.
    pub fn validate(
        &mut self,
        binding: &Binding,
        family: Family,
        pool: &Pool,
        wanted: u32,
    ) -> Result<(), Rejection> {
        let module_id = binding.module.shared_pool.id;
        let instance = match self.instances.entry(module_id) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(binding.module.instantiate()?),
        };
        instance.messages().clear();

        let started = self.now;
        self.now += TEST_DECISIONS + limits::LOG_BURST * limits::LOG_INTERVAL_MS;

        let version = unique_id();
        let outcome = (1..=TEST_DECISIONS).try_for_each(|round| {
            let random = round.wrapping_mul(0x9e37_79b9_7f4a_7c15);
            let decision = Decision {
                family,
                pool,
                version,
                now: started + round,
                client: Client::from_ecs(Ipv4Addr::from_bits(random as u32).into()),
                client_db: &self.client_db,
                is_real_query: false,
                salt: 0,
            };
            if round == 1 {
                instance.sync(binding, &decision, None)?;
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
            self.warning = self.warning.take().or(summarise_warnings(instance.messages()));
            return Ok(());
        };

        let last_error = instance.messages().pop().filter(|(level, _)| *level == Level::Error);
        self.instances.remove(&module_id);
        Err(match (fault, last_error) {
            (Fault::Refused(reason), _) => Rejection::Refused(reason),
            (fault, Some((_, message))) => Rejection::Failed(format!("{fault}: {message}")),
            (fault, None) => Rejection::Failed(fault.to_string()),
        })
    }
}

/// Takes the messages, and returns the first warning with the number of different ones after it.
fn summarise_warnings(messages: &mut Vec<(Level, String)>) -> Option<String> {
    let mut warnings = messages.drain(..).filter(|(level, _)| *level == Level::Warn);
    let (_, first) = warnings.next()?;
    let others: HashSet<_> = warnings.map(|(_, text)| text).filter(|text| *text != first).collect();
    Some(if others.is_empty() { first } else { format!("{first} (and {} more)", others.len()) })
}
