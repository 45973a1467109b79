//! Validates bindings in private instances, before any query depends on them.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::net::Ipv4Addr;
use std::sync::Arc;

use windrose_clients::{Client, ClientDb};

use crate::instance::Instance;
use crate::module::unique_id;
use crate::{Binding, Decision, Family, Fault, FaultKind, Level, Picks, Pool, Rejection, Role};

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
    /// The keys of the instances that also hold the module's other services.
    complete: HashSet<u64>,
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
        let is_new = !self.instances.contains_key(&module_id);
        let instance = match self.instances.entry(module_id) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(binding.module.instantiate()?),
        };
        // The warnings of one service must not use up the log's burst for the next.
        instance.reset_log();
        if is_new {
            self.complete.remove(&module_id);
        }

        let version = unique_id();
        let decision_in = |round: u64| Decision {
            family,
            pool,
            version,
            now: round,
            client: Client::from_ecs(Ipv4Addr::from_bits(random_in(round) as u32).into()),
            client_db: &self.client_db,
            is_real_query: false,
            salt: 0,
        };

        let spare_before = instance.spare_memory();
        let outcome = (1..=TEST_DECISIONS).try_for_each(|round| {
            let decision = decision_in(round);
            if round == 1 {
                instance.sync(binding, &decision, None)?;
            }

            let random = random_in(round);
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

            binding.add_memory_excess(spare_before as i64 - instance.spare_memory() as i64);
            if !binding.module.may_run_out_of_memory() || !self.complete.insert(module_id) {
                return Ok(());
            }
            let outcome = add_other_services(instance, binding, &decision_in(1));
            if outcome.is_err() {
                self.instances.remove(&module_id);
            }
            return outcome;
        };

        let last_error = instance.messages().pop().filter(|(level, _)| *level == Level::Error);
        self.instances.remove(&module_id);
        Err(match (fault, last_error) {
            (Fault::Refused(reason), _) => Rejection::Refused(reason),
            (fault, _) if fault.kind() == FaultKind::Memory && !is_new => no_memory_left(),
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

fn random_in(round: u64) -> u64 {
    round.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// Checks that the module's other services fit in one instance beside `binding`, as they must on a
/// worker. They are given the pool of `decision`.
fn add_other_services(
    instance: &mut Instance,
    binding: &Binding,
    decision: &Decision,
) -> Result<(), Rejection> {
    let module = &binding.module;
    for other in module.memory_demand.over_grant() {
        if instance.is_configured(&other) {
            continue;
        }
        match instance.sync(&other, decision, None) {
            Ok(()) => {}
            Err(fault) if fault.kind() == FaultKind::Memory => return Err(no_memory_left()),
            // The other service is not made for this pool, which says nothing about memory.
            Err(_) => {
                *instance = *module.instantiate()?;
                break;
            }
        }
    }
    Ok(())
}

fn no_memory_left() -> Rejection {
    Rejection::Failed(
        "together with the other services that use this module, it grew its memory or tables past \
         the limit"
            .into(),
    )
}
