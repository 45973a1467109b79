//! This machine's load, for the `agent` check.

use std::fs::read_to_string;

use crate::attempt::AttemptError;

/// The load of a machine that cannot measure it. It is high so that the machine is chosen last.
const UNKNOWN_LOAD: f64 = 1000.0;

/// Returns ten times the one-minute load average, plus the megabytes of swap in use.
pub(crate) fn read() -> Result<f64, AttemptError> {
    let read = |path| {
        read_to_string(path).or_else(|error| {
            match AttemptError::from_io(format!("read {path}"), error) {
                AttemptError::Endpoint(_) => Ok(String::new()),
                passing_trouble => Err(passing_trouble),
            }
        })
    };
    Ok(parse_load(&read("/proc/loadavg")?, &read("/proc/meminfo")?).unwrap_or(UNKNOWN_LOAD))
}

fn parse_load(loadavg: &str, meminfo: &str) -> Option<f64> {
    let first_number = |text: &str| text.split_whitespace().next()?.parse::<f64>().ok();
    let megabytes = |key| {
        let kilobytes = meminfo.lines().find_map(|line| first_number(line.strip_prefix(key)?))?;
        Some(kilobytes / 1024.0)
    };

    Some(10.0 * first_number(loadavg)? + megabytes("SwapTotal:")? - megabytes("SwapFree:")?)
}

#[cfg(test)]
mod tests {
    use super::parse_load;

    #[test]
    fn swap_adds_to_the_load_average() {
        let meminfo = "SwapCached: 9 kB\nSwapTotal:  8192 kB\nSwapFree:   1024 kB\n";
        assert_eq!(parse_load("1.50 0.20 0.10 1/99 7", meminfo), Some(22.0));
        assert_eq!(parse_load("", meminfo), None);
        assert_eq!(parse_load("1.50", ""), None);
    }
}
