//! This machine's load.

use std::fs::read_to_string;

/// So that a machine which cannot tell is chosen last.
const UNKNOWN: f64 = 1000.0;

pub(crate) fn load() -> f64 {
    let read = |name| read_to_string(name).unwrap_or_default();
    figure(&read("/proc/loadavg"), &read("/proc/meminfo"))
}

/// Ten times the load average of the last minute, plus the megabytes of swap in use.
fn figure(loadavg: &str, meminfo: &str) -> f64 {
    let number = |text: &str| text.split_whitespace().next()?.parse::<f64>().ok();
    let megabytes =
        |key| Some(meminfo.lines().find_map(|line| number(line.strip_prefix(key)?))? / 1024.0);
    let figure =
        || Some(10.0 * number(loadavg)? + megabytes("SwapTotal:")? - megabytes("SwapFree:")?);
    figure().unwrap_or(UNKNOWN)
}

#[cfg(test)]
mod tests {
    use super::figure;

    #[test]
    fn swap_adds_to_the_load_average() {
        let meminfo = "SwapCached: 9 kB\nSwapTotal:  8192 kB\nSwapFree:   1024 kB\n";
        assert_eq!(figure("1.50 0.20 0.10 1/99 7", meminfo), 22.0);
        assert_eq!([figure("", meminfo), figure("1.50", "")], [1000.0; 2]);
    }
}
