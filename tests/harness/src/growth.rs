//! Tells a leak from memory use that levels off.
//!
//! A fixed margin on a process's memory fails by chance, because allocators, thread stacks and
//! caches take their memory in steps and at unpredictable moments. A leak differs from those in that
//! it goes on for as long as the work does.

/// The number of consecutive rounds whose median growth is judged.
const WINDOW: usize = 5;
/// Growth that has not levelled off after this many rounds is a leak.
const MAX_ROUNDS: usize = 15;

/// Panics if a measurement keeps growing by more than `tolerance` a round.
///
/// `round` does the same amount of work each time, and returns the measurement after it. The first
/// round is a warm-up. Make a round large enough that a leak would exceed `tolerance` in each one.
#[track_caller]
pub fn assert_no_steady_growth(what: &str, tolerance: f64, round: impl FnMut() -> f64) {
    if let Some(measurements) = steady_growth(tolerance, round) {
        panic!("{what} keeps growing by more than {tolerance} a round: {measurements:.2?}");
    }
}

/// Runs rounds until the measurement levels off. If it never does, returns all the measurements.
fn steady_growth(tolerance: f64, mut round: impl FnMut() -> f64) -> Option<Vec<f64>> {
    let mut measurements = vec![round()];
    for _ in 0..MAX_ROUNDS {
        measurements.push(round());

        let Some(recent) = measurements.last_chunk::<{ WINDOW + 1 }>() else { continue };
        let increases = recent.windows(2).filter(|pair| pair[1] - pair[0] > tolerance).count();
        if increases <= WINDOW / 2 {
            return None;
        }
    }
    Some(measurements)
}

#[cfg(test)]
mod tests {
    use std::hint::black_box;

    use super::*;
    use crate::process::anonymous_memory_of;

    /// Whether a measurement that changes by these steps, and then by the last for ever, is a leak.
    fn is_leak(steps: &[f64]) -> bool {
        let mut steps = steps.iter().chain(std::iter::repeat(&steps[steps.len() - 1]));
        let mut total = 0.0;
        let round = || {
            total += steps.next().unwrap();
            total
        };
        steady_growth(0.1, round).is_some()
    }

    #[test]
    fn growth_that_levels_off_passes() {
        assert!(!is_leak(&[50.0, 0.0]));
        assert!(!is_leak(&[50.0, 0.0, 3.0, 0.0, 0.0, 8.0, 0.0]));
        assert!(!is_leak(&[50.0, 9.0, 8.0, 7.0, 6.0, 5.0, 4.0, 3.0, 2.0, 1.0, 0.05]));
    }

    #[test]
    fn growth_that_goes_on_fails_even_if_it_is_small_or_uneven() {
        assert!(is_leak(&[50.0, 0.2]));
        assert!(is_leak(&[50.0, 0.2, -5.0, 0.2, 0.2, 0.0, 0.2]));
    }

    #[test]
    fn a_real_leak_is_caught_and_a_bounded_cache_is_not() {
        let grows_with_capacity = |capacity: usize| {
            let mut blocks = Vec::new();
            let round = || {
                blocks.push(black_box(vec![1_u8; 1_000_000]));
                blocks.truncate(capacity);
                anonymous_memory_of(std::process::id())
            };
            steady_growth(0.5, round).is_some()
        };

        assert!(grows_with_capacity(usize::MAX));
        assert!(!grows_with_capacity(6));
    }
}
