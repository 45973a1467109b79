//! Judges an endpoint by its run of results.

use std::time::Duration;

/// The newest response time's share of the load. One slow reply moves it, but not all the way.
const SMOOTHING: f64 = 0.5;

#[derive(Clone, Debug, PartialEq)]
pub struct Health {
    pub up: bool,
    /// Results in a row that disagree with `up`.
    pub streak: u32,
    /// The smoothed response time in milliseconds; none before the first pass.
    pub load: Option<f64>,
    /// Why the last attempt failed, if it did.
    pub error: Option<String>,
}

impl Health {
    /// With nothing else to go by, the first result decides alone.
    pub(crate) fn first(result: Result<Duration, String>) -> Self {
        let mut health = Self { up: result.is_ok(), streak: 0, load: None, error: None };
        health.record(result, 1, 1);
        health
    }

    pub(crate) fn record(&mut self, result: Result<Duration, String>, rise: u32, fall: u32) {
        self.streak = if result.is_ok() == self.up { 0 } else { self.streak + 1 };
        if self.streak >= if self.up { fall } else { rise } {
            (self.up, self.streak) = (!self.up, 0);
        }
        if let Ok(time) = &result {
            let time = time.as_secs_f64() * 1000.0;
            self.load = Some(self.load.map_or(time, |load| load + SMOOTHING * (time - load)));
        }
        self.error = result.err();
    }

    pub(crate) fn expire(&mut self) {
        (self.up, self.streak) = (false, 0);
        self.error = Some("no result for three intervals".into());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Plays passes (`+`) and failures (`-`), and spells the states: Up, Down, or in lower case
    /// while about to change.
    fn play(results: &str, rise: u32, fall: u32) -> String {
        let result = |c| if c == '+' { Ok(Duration::from_millis(8)) } else { Err(String::new()) };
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
        let mut health = Health::first(Ok(Duration::from_millis(10)));
        health.record(Ok(Duration::from_millis(30)), 2, 2);
        health.record(Err("refused".into()), 2, 2);
        assert_eq!(health.load, Some(20.0));
    }
}
