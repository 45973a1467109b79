//! Judges an endpoint by its run of results.

use serde::{Deserialize, Serialize};

use crate::attempt::Reading;

/// The newest response time's share of the load. One slow reply moves it, but not all the way.
const SMOOTHING: f64 = 0.5;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Health {
    pub up: bool,
    /// Results in a row that disagree with `up`.
    pub streak: u32,
    /// The smoothed response time in milliseconds, or the value that was read last.
    pub figure: Option<f64>,
    /// Why the last attempt failed, if it did.
    pub error: Option<String>,
}

impl Health {
    /// With nothing else to go by, the first result decides alone.
    pub(crate) fn first(result: Result<Reading, String>) -> Self {
        let mut health = Self { up: result.is_ok(), streak: 0, figure: None, error: None };
        health.record(result, 1, 1);
        health
    }

    pub(crate) fn record(&mut self, result: Result<Reading, String>, rise: u32, fall: u32) {
        self.streak = if result.is_ok() == self.up { 0 } else { self.streak + 1 };
        if self.streak >= if self.up { fall } else { rise } {
            (self.up, self.streak) = (!self.up, 0);
        }
        match result {
            Ok(Reading::Time(time)) => {
                let time = time.as_secs_f64() * 1000.0;
                self.figure = Some(self.figure.map_or(time, |old| old + SMOOTHING * (time - old)));
            }
            Ok(Reading::Value(value)) => self.figure = value.or(self.figure),
            Err(_) => {}
        }
        self.error = result.err();
    }

    pub fn expire(&mut self) {
        (self.up, self.streak) = (false, 0);
        self.error = Some("no result for three intervals".into());
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// Plays passes (`+`) and failures (`-`), and spells the states: Up, Down, or in lower case
    /// while about to change.
    fn play(results: &str, rise: u32, fall: u32) -> String {
        let result = |c| if c == '+' { Ok(Reading::Value(None)) } else { Err(String::new()) };
        let mut health: Option<Health> = None;
        let step = |c| {
            health.iter_mut().for_each(|health| health.record(result(c), rise, fall));
            let health = health.get_or_insert_with(|| Health::first(result(c)));
            [['D', 'd'], ['U', 'u']][usize::from(health.up)][usize::from(health.streak > 0)]
        };
        results.chars().map(step).collect()
    }

    #[test]
    fn only_an_unbroken_run_changes_the_state() {
        assert_eq!(play("+--+---+-++", 2, 3), "UuuUuuDdDdU");
        assert_eq!(play("-+-", 1, 1), "DUD");
    }

    #[test]
    fn load_follows_the_response_time() {
        let mut health = Health::first(Ok(Reading::Time(Duration::from_millis(10))));
        health.record(Ok(Reading::Time(Duration::from_millis(30))), 2, 2);
        health.record(Err("refused".into()), 2, 2);
        assert_eq!(health.figure, Some(20.0));
    }
}
