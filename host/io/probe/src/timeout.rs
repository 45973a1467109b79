//! A timeout that does not count the time for which this process was not running.
//!
//! A process that is paused, or starved of the processor, wakes up to find every deadline passed.
//! The endpoints would then all seem to have timed out.

use std::pin::pin;
use std::time::Duration;

use tokio::time::{Instant, timeout};

/// The timeout runs in this many steps, so that one pause uses up only one of them.
const STEPS: u32 = 4;
/// A step that ends this late, or a whole step late if that is more, was interrupted by a pause.
const MIN_PAUSE: Duration = Duration::from_millis(250);

/// The result of [`run`].
pub(crate) struct Timed<T> {
    /// None if the time ran out.
    pub(crate) output: Option<T>,
    pub(crate) elapsed: Duration,
    /// Whether this process was paused meanwhile, so that a failure or a delay may be its own.
    pub(crate) was_paused: bool,
}

/// Runs `work` for up to `limit` of this process's running time.
pub(crate) async fn run<T>(limit: Duration, work: impl Future<Output = T>) -> Timed<T> {
    let mut work = pin!(work);
    let step = limit / STEPS;
    let started = Instant::now();
    let mut output = None;
    let mut was_paused = false;

    for _ in 0..STEPS {
        let step_started = Instant::now();
        output = timeout(step, &mut work).await.ok();
        was_paused |= step_started.elapsed() > step + step.max(MIN_PAUSE);
        if output.is_some() {
            break;
        }
    }
    Timed { output, elapsed: started.elapsed(), was_paused }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_pause_does_not_use_up_the_time() {
        let limit = Duration::from_millis(400);
        let timed = run(limit, async {
            tokio::task::yield_now().await;
            std::thread::sleep(2 * limit);
            for _ in 0..2 {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        });
        let Timed { output, was_paused, .. } = timed.await;
        assert!(output.is_some() && was_paused);
    }

    #[tokio::test]
    async fn work_that_never_ends_gets_the_whole_time() {
        let limit = Duration::from_millis(40);
        let timed = run(limit, std::future::pending::<()>()).await;
        assert!(timed.output.is_none() && timed.elapsed >= limit);
    }
}
