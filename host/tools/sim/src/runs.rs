//! What the simulators share: asking policies, repeating a run, and summing up the runs.

use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use windrose_clients::Client;
use windrose_policy::{Event, Family};
use windrose_steer::{Choice, Service, Steerer};

/// The resolver of a client group, which sends no subnet.
pub(crate) fn resolver(group: usize) -> Client {
    Client::new(Ipv4Addr::from_bits(0x0a00_0001 + ((group as u32) << 8)).into(), false, None)
}

/// The endpoint's index and the TTL. A figure that the host's stand-in has had a part in would
/// mislead, so a fault is an error.
pub(crate) fn ask(
    steerer: &mut Steerer,
    service: &Service,
    group: usize,
    now_ms: u64,
) -> Result<(usize, u32), String> {
    let mut choice = Choice::default();
    steerer.decide(service, Family::Ipv4, resolver(group), now_ms, &mut choice);
    for event in steerer.take_traces().into_iter().flat_map(|it| it.calls).flat_map(|it| it.events)
    {
        if let Event::Fault { binding, fault, .. } = event {
            return Err(format!("{} failed after {} s: {fault}", binding.name(), now_ms / 1000));
        }
    }
    Ok(((*choice.endpoints.first().ok_or("no endpoint is eligible")?).into(), choice.ttl))
}

/// Makes the runs on all processors, and calls `done` after each. Every policy gets the same seeds,
/// and the results do not depend on how many processors there are.
pub(crate) fn repeat<T: Send>(
    runs: u32,
    seed: u32,
    done: &(dyn Fn() + Sync),
    run: impl Fn(u64) -> Result<T, String> + Sync,
) -> Result<Vec<T>, String> {
    let (next, threads) =
        (AtomicUsize::new(0), std::thread::available_parallelism().map_or(1, usize::from));
    let work = || {
        let numbers = std::iter::repeat_with(|| next.fetch_add(1, Relaxed))
            .take_while(|&it| it < runs as usize);
        let results = numbers.map(|number| {
            (number, run(windrose_clients::scramble(u64::from(seed) << 32 | number as u64)))
        });
        Vec::from_iter(results.inspect(|_| done()))
    };
    let mut results: Vec<_> = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads.min(runs as usize)).map(|_| scope.spawn(work)).collect();
        workers
            .into_iter()
            .flat_map(|it| it.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    });
    results.sort_by_key(|(number, _)| *number);
    results.into_iter().map(|(_, result)| result).collect()
}

/// The mean, and half the width of its 95% confidence interval. One value has none.
pub(crate) fn mean_and_margin(values: impl Iterator<Item = f64>) -> (f64, Option<f64>) {
    /// Student's t for one degree of freedom, two, and so on.
    const T: [f64; 9] = [12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262];
    let values = Vec::from_iter(values);
    let (count, mean) = (values.len() as f64, values.iter().sum::<f64>() / values.len() as f64);
    let variance = values.iter().map(|it| (it - mean).powi(2)).sum::<f64>() / (count - 1.0);
    let t = |at: usize| T.get(at).copied().unwrap_or(1.96 + 2.68 / (count - 1.0));
    (mean, values.len().checked_sub(2).map(|at| t(at) * (variance / count).sqrt()))
}

/// A quantile of all runs' values together, with a margin from leaving out one run at a time (the
/// jackknife). No run is empty.
pub(crate) fn pooled_quantile(runs: &[&[f32]], share: f64) -> (f64, Option<f64>) {
    let mut values: Vec<_> =
        runs.iter().enumerate().flat_map(|(run, it)| it.iter().map(move |&it| (it, run))).collect();
    values.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
    let without = |left_out: usize| {
        let count = values.len() - runs.get(left_out).map_or(0, |it| it.len());
        let above = count.saturating_sub((share * count as f64).ceil() as usize);
        values.iter().filter(|it| it.1 != left_out).nth(above).map_or(0.0, |it| it.0.into())
    };
    let (_, margin) = mean_and_margin((0..runs.len()).map(without));
    (without(usize::MAX), margin.map(|it| it * (runs.len() - 1) as f64))
}

/// The least value that this share of `sorted`, which is not empty, does not exceed.
fn quantile(sorted: &[f32], share: f64) -> f64 {
    sorted[((share * sorted.len() as f64).ceil() as usize).clamp(1, sorted.len()) - 1].into()
}

/// The quantiles 0, 0.01 and so on to 1.
pub(crate) fn percentiles(values: impl Iterator<Item = f32>) -> Vec<f64> {
    let mut values = Vec::from_iter(values);
    values.sort_unstable_by(f32::total_cmp);
    (0..=100).map(|percent| quantile(&values, f64::from(percent) / 100.0)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_interval_and_the_quantiles_are_the_textbooks() {
        let (mean, margin) = mean_and_margin([2.0, 4.0, 4.0, 6.0].into_iter());
        assert!(mean == 4.0 && (margin.unwrap() - 2.598).abs() < 0.001);
        assert_eq!(mean_and_margin([3.0].into_iter()), (3.0, None));
        assert_eq!(pooled_quantile(&[&[1.0, 2.0], &[4.0, 3.0]], 0.5), (2.0, Some(12.706)));
        let ranks = percentiles((1..=20).rev().map(|it| it as f32));
        assert_eq!([0, 50, 95, 96, 100].map(|at| ranks[at]), [1.0, 10.0, 19.0, 20.0, 20.0]);
    }
}
