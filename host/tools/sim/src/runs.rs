//! What the simulators share: making decisions, and repeating a run with different seeds.

use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use windrose_clients::{Client, mix64};
use windrose_policy::{Event, Family};
use windrose_steer::{Choice, Service, Steerer};

const FIRST_RESOLVER: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);

/// Returns the resolver of a client group. Each has its own /24, and sends no ECS option.
pub(crate) fn resolver(group: usize) -> Client {
    let address = Ipv4Addr::from_bits(FIRST_RESOLVER.to_bits() + ((group as u32) << 8));
    Client::new(address.into(), false, None)
}

/// Makes a decision for a group, and returns the endpoint's index and the TTL.
///
/// A policy fault is an error, since results that included the host's fallback would mislead.
pub(crate) fn decide(
    steerer: &mut Steerer,
    service: &Service,
    group: usize,
    now_ms: u64,
) -> Result<(usize, u32), String> {
    let mut choice = Choice::default();
    steerer.decide(service, Family::Ipv4, resolver(group), now_ms, &mut choice);

    let calls = steerer.take_traces().into_iter().flat_map(|trace| trace.calls);
    for event in calls.flat_map(|call| call.events) {
        if let Event::Fault { binding, fault, .. } = event {
            return Err(format!("{} failed after {} s: {fault}", binding.name(), now_ms / 1000));
        }
    }

    let endpoint = *choice.endpoints.first().ok_or("no endpoint is eligible")?;
    Ok((endpoint.into(), choice.ttl))
}

/// Calls `run` with `count` different seeds on all CPUs, and `on_run_done` after each.
///
/// Every policy gets the same seeds, and the results do not depend on the number of CPUs.
pub(crate) fn repeat<T: Send>(
    count: u32,
    seed: u32,
    on_run_done: &(dyn Fn() + Sync),
    run: impl Fn(u64) -> Result<T, String> + Sync,
) -> Result<Vec<T>, String> {
    let count = count as usize;
    let next = AtomicUsize::new(0);
    let run_until_done = || {
        let mut results = Vec::new();
        while let number = next.fetch_add(1, Relaxed)
            && number < count
        {
            results.push((number, run(mix64(u64::from(seed) << 32 | number as u64))));
            on_run_done();
        }
        results
    };

    let cpus = std::thread::available_parallelism().map_or(1, usize::from);
    let mut results: Vec<_> = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..cpus.min(count)).map(|_| scope.spawn(run_until_done)).collect();
        threads
            .into_iter()
            .flat_map(|thread| {
                thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
            .collect()
    });

    results.sort_by_key(|&(number, _)| number);
    results.into_iter().map(|(_, result)| result).collect()
}
