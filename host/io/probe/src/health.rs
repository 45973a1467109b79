//! Derives an endpoint's health from consecutive check results.

use serde::{Deserialize, Serialize};

use crate::attempt::Reading;

/// The weight of the newest response time in the moving average. One slow reply moves the load,
/// but not all the way.
const SMOOTHING: f64 = 0.5;

/// Begins the error of an attempt that could not be run. Earlier releases show it as any other
/// error, and also leave the state as it is.
pub const NOT_RUN: &str = "not run: ";

/// The state of one check of one endpoint.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Health {
    pub up: bool,
    /// The number of consecutive results that disagree with `up`.
    pub streak: u32,
    /// The smoothed response time in milliseconds, or the last value that was read.
    #[serde(rename = "figure")]
    pub value: Option<f64>,
    /// Why the last attempt failed, if it did.
    pub error: Option<String>,
}

impl Health {
    /// Returns the state after the first result, which decides regardless of `rise` and `fall`.
    pub(crate) fn from_first_result(result: Result<Reading, String>) -> Self {
        let mut health = Self { up: result.is_ok(), streak: 0, value: None, error: None };
        health.record(result, 1, 1);
        health
    }

    /// Adds a result. The state changes after `rise` consecutive passes, or `fall` failures.
    pub(crate) fn record(&mut self, result: Result<Reading, String>, rise: u32, fall: u32) {
        self.streak = if result.is_ok() == self.up { 0 } else { self.streak + 1 };
        let threshold = if self.up { fall } else { rise };
        if self.streak >= threshold {
            self.up = !self.up;
            self.streak = 0;
        }

        match result {
            Ok(Reading::Time(time)) => {
                let ms = time.as_secs_f64() * 1000.0;
                self.value = Some(self.value.map_or(ms, |old| old + SMOOTHING * (ms - old)));
            }
            Ok(Reading::Value(value)) => self.value = value.or(self.value),
            Err(_) => {}
        }
        self.error = result.err();
    }

    /// Notes that the check could not be run, which leaves the state as it was.
    pub fn record_not_run(&mut self, cause: &str) {
        self.error = Some(format!("{NOT_RUN}{cause}"));
    }

    /// Says why the last attempt could not be run, if it could not.
    pub fn not_run_cause(&self) -> Option<&str> {
        self.error.as_deref()?.strip_prefix(NOT_RUN)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// Records passes (`+`) and failures (`-`), and returns the state after each: `U` for up and
    /// `D` for down, in lower case during a streak.
    fn states(results: &str, rise: u32, fall: u32) -> String {
        let mut health: Option<Health> = None;
        let mut states = String::new();
        for symbol in results.chars() {
            let result = if symbol == '+' { Ok(Reading::Value(None)) } else { Err(String::new()) };
            match &mut health {
                Some(health) => health.record(result, rise, fall),
                None => health = Some(Health::from_first_result(result)),
            }

            let health = health.as_ref().unwrap();
            let state = if health.up { 'U' } else { 'D' };
            states.push(if health.streak > 0 { state.to_ascii_lowercase() } else { state });
        }
        states
    }

    #[test]
    fn only_consecutive_results_change_the_state() {
        assert_eq!(states("+--+---+-++", 2, 3), "UuuUuuDdDdU");
        assert_eq!(states("-+-", 1, 1), "DUD");
    }

    #[test]
    fn load_follows_the_response_time() {
        let mut health = Health::from_first_result(Ok(Reading::Time(Duration::from_millis(10))));
        health.record(Ok(Reading::Time(Duration::from_millis(30))), 2, 2);
        health.record(Err("refused".into()), 2, 2);
        assert_eq!(health.value, Some(20.0));
    }
}
