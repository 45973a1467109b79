//! Estimates the requests that DNS caching hides: how many each client group sends, and how many the
//! answers so far will bring to each endpoint. There is no I/O here, so the simulator keeps the
//! same accounts as the server.

#![forbid(unsafe_code)]

mod account;
mod endpoint;
mod group;

pub use account::Account;

/// What is left after `seconds` of something that fades with this time constant.
fn fading(seconds: f64, constant: f64) -> f64 {
    (-seconds / constant).exp()
}

/// Logged requests are averaged over about this many seconds. Shorter would follow a crowd sooner,
/// and make the figures of small groups noisier.
const AVERAGING: f64 = 60.0;
