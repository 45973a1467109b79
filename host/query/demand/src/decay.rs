//! Exponential decay, for moving averages. Times are in seconds.

/// The time constant over which logged requests are averaged. A shorter one would follow a flash
/// crowd sooner, but make the estimates of small groups noisier.
pub(crate) const AVERAGING_TIME: f64 = 60.0;

/// Returns the fraction that remains after `elapsed` of a value that decays exponentially.
pub(crate) fn decay_factor(elapsed: f64, time_constant: f64) -> f64 {
    (-elapsed / time_constant).exp()
}
