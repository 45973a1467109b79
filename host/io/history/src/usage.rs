//! Usage reports: totals by service and period.

use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use windrose_model::parse_duration;

use crate::parts::{self, NameCache};
use crate::store::find_name_id;
use crate::{DAY, HOUR, LATENCY, MINUTE, QUERIES, Reader, STEPS, period_start};

/// The most rows in one report.
const MAX_ROWS: usize = 1_000_000;
/// The end of the year 9999, which is the last time that RFC 3339 can express.
const MAX_UNIX_TIME: u64 = 253_402_300_799;

/// The length of a report's periods, which are aligned to UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Period {
    Minute,
    Hour,
    #[default]
    Day,
    Month,
    All,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Breakdown {
    /// Replies that contained the service's endpoints.
    #[default]
    Service,
    /// The number of times that one of the site's endpoints was in a reply.
    Site,
    Endpoint,
    /// All messages received, by outcome.
    Outcome,
}

/// A range of Unix times in seconds, including `from` but not `to`. `None` means unbounded.
#[derive(Clone, Copy)]
pub struct TimeRange {
    pub from: Option<u64>,
    pub to: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Usage {
    pub by: Breakdown,
    pub total: u64,
    pub rows: Vec<UsageRow>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct UsageRow {
    /// Such as `2026-03`, `2026-03-01`, `2026-03-01T12:00:00Z` or `all`.
    pub period: String,
    /// The service, which is absent in a breakdown by outcome.
    pub service: Option<String>,
    /// The site, the endpoint or the outcome.
    pub part: Option<String>,
    pub count: u64,
}

/// Parses a UTC month, date or time, a Unix time, or a duration before `now` such as `24h`.
pub fn parse_time(text: &str, now: u64) -> Result<u64, String> {
    let text = text.trim();
    let time = match text.parse::<f64>() {
        // A small number is ambiguous: it could be a year, or a number of seconds ago.
        Ok(number) => (number >= 1e9).then_some(number as u64),
        Err(_) => {
            parse_date(text).or_else(|| Some(now.saturating_sub(parse_duration(text)?.as_secs())))
        }
    };

    time.filter(|&time| time <= MAX_UNIX_TIME).ok_or_else(|| {
        format!(
            "{text:?} is not a time; write one such as 2026-03-01 or 2026-03-01T12:00 in UTC, \
             or 24h for 24 hours ago"
        )
    })
}

/// Parses an RFC 3339 time that may end after its month, day, hour or minute.
fn parse_date(text: &str) -> Option<u64> {
    const DEFAULTS: &str = "0000-01-01T00:00:00";
    let text = text.trim_end_matches(['Z', 'z']);
    let missing_fields =
        if matches!(text.len(), 7 | 10 | 13 | 16) { &DEFAULTS[text.len()..] } else { "" };

    let time = humantime::parse_rfc3339_weak(&format!("{text}{missing_fields}")).ok()?;
    Some(time.duration_since(UNIX_EPOCH).ok()?.as_secs())
}

impl Period {
    /// Returns the longest stored step that divides this period.
    fn step(self) -> u64 {
        match self {
            Self::Minute => MINUTE,
            Self::Hour => HOUR,
            Self::Day | Self::Month | Self::All => DAY,
        }
    }

    /// Returns the name of the period that contains `time`.
    fn label(self, time: u64) -> String {
        let time = UNIX_EPOCH + Duration::from_secs(time.min(MAX_UNIX_TIME));
        let text = humantime::format_rfc3339_seconds(time).to_string();
        match self {
            Self::Minute => text,
            Self::Hour => format!("{}:00:00Z", &text[..13]),
            Self::Day => text[..10].into(),
            Self::Month => text[..7].into(),
            Self::All => "all".into(),
        }
    }
}

/// A report's counts, before their names are looked up.
#[derive(Default)]
struct Totals {
    /// The label of each period, in order of time.
    periods: Vec<String>,
    /// The counts by index into `periods`, subject id, and part id if there is one.
    counts: BTreeMap<(usize, i64, Option<i64>), u64>,
}

impl Totals {
    fn begin_period(&mut self, label: String) {
        if self.periods.last() != Some(&label) {
            self.periods.push(label);
        }
    }

    /// Adds a count to the current period.
    fn add(&mut self, subject_id: i64, part_id: Option<i64>, count: u64) {
        if count > 0 {
            let sum = self.counts.entry((self.periods.len() - 1, subject_id, part_id)).or_default();
            *sum = sum.saturating_add(count);
        }
    }
}

impl Reader {
    /// Builds a usage report. Each end of `range` is rounded down to the shortest step that is still
    /// retained at that time. The inner error explains why the request cannot be answered.
    pub fn usage(
        &self,
        range: TimeRange,
        period: Period,
        by: Breakdown,
        services: Option<&[String]>,
    ) -> Result<Result<Usage, String>> {
        let max_step = period.step();
        if max_step < DAY && range.from.is_some_and(|from| !self.is_retained(max_step, from)) {
            let message = "such short periods are not kept for so long; ask for longer ones, or a later start";
            return Ok(Err(message.into()));
        }

        let round_down = |time: u64| {
            let step = STEPS.into_iter().find(|&step| self.is_retained(step, time)).unwrap_or(DAY);
            period_start(time, step)
        };
        let from = range.from.map_or(0, round_down);
        let to = range.to.map_or(MAX_UNIX_TIME + 1, round_down);

        let mut statement = self.connection.prepare(&format!(
            "SELECT time, subject, total, parts FROM figures
             WHERE step = ? AND time >= ? AND time < ? AND subject {}",
            self.subject_condition(by, services)?
        ))?;
        let mut totals = Totals::default();
        let mut previous_time = None;
        for segment in split_range(from, to, max_step) {
            let mut rows = statement.query(segment)?;
            while let Some(row) = rows.next()? {
                let time = row.get(0)?;
                if previous_time != Some(time) {
                    totals.begin_period(period.label(time));
                    previous_time = Some(time);
                }

                let subject_id = row.get(1)?;
                if by == Breakdown::Service {
                    totals.add(subject_id, None, row.get(2)?);
                } else {
                    for part in parts::decode(row.get_ref(3)?.as_blob()?) {
                        let part_id =
                            if by == Breakdown::Site { part.site_id } else { part.name_id };
                        totals.add(subject_id, Some(part_id), part.count);
                    }
                }

                if totals.counts.len() > MAX_ROWS {
                    return Ok(Err(format!(
                        "the report has more than {MAX_ROWS} rows; ask for longer periods, or a shorter range"
                    )));
                }
            }
        }

        self.build_report(totals, by).map(Ok)
    }

    /// Returns the right-hand side of an SQL condition on the `subject` column.
    fn subject_condition(&self, by: Breakdown, services: Option<&[String]>) -> Result<String> {
        // No name has the id 0, so an unknown name matches no row.
        let id = |name: &str| -> Result<String> {
            Ok(find_name_id(&self.connection, name)?.unwrap_or(0).to_string())
        };
        Ok(match (by, services) {
            (Breakdown::Outcome, _) => format!("= {}", id(QUERIES)?),
            (_, None) => format!("NOT IN ({}, {})", id(QUERIES)?, id(LATENCY)?),
            (_, Some(services)) => {
                let ids = services.iter().map(|service| id(service)).collect::<Result<Vec<_>>>()?;
                format!("IN ({})", ids.join(", "))
            }
        })
    }

    fn build_report(&self, totals: Totals, by: Breakdown) -> Result<Usage> {
        let mut names = NameCache::default();
        let mut name_of =
            |id: Option<i64>| id.map(|id| names.name(&self.connection, id)).transpose();

        let mut rows = Vec::with_capacity(totals.counts.len());
        for ((period, subject_id, part_id), count) in totals.counts {
            rows.push(UsageRow {
                period: totals.periods[period].clone(),
                service: name_of((by != Breakdown::Outcome).then_some(subject_id))?,
                part: name_of(part_id)?,
                count,
            });
        }
        rows.sort_by(|a, b| {
            (&a.period, &a.service, &a.part).cmp(&(&b.period, &b.service, &b.part))
        });

        let total = rows.iter().map(|row| row.count).fold(0, u64::saturating_add);
        Ok(Usage { by, total, rows })
    }
}

/// Splits a range into consecutive segments, each with the longest step up to `step` that it is
/// aligned to. A segment is `[step, start, end]`.
fn split_range(from: u64, to: u64, step: u64) -> Vec<[u64; 3]> {
    if from >= to {
        return Vec::new();
    }
    let Some(shorter) = STEPS.into_iter().rfind(|&shorter| shorter < step) else {
        return vec![[step, from, to]];
    };

    let start = from.next_multiple_of(step);
    let end = period_start(to, step);
    if start >= end {
        return split_range(from, to, shorter);
    }
    [split_range(from, start, shorter), vec![[step, start, end]], split_range(end, to, shorter)]
        .concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_covered_by_the_longest_steps_that_fit() {
        let from = DAY - MINUTE;
        let to = 2 * DAY + HOUR;
        let expected = [[MINUTE, from, DAY], [DAY, DAY, 2 * DAY], [HOUR, 2 * DAY, to]];
        assert_eq!(split_range(from, to, DAY), expected);
    }
}
