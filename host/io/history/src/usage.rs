//! Totals by service and period.

use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use windrose_model::parse_duration;

use crate::cells::{Names, unpack};
use crate::store::find;
use crate::{LATENCY, QUERIES, Reader, STEPS};

const ROWS: usize = 1_000_000;
/// RFC 3339 ends with the year 9999.
const LAST_SECOND: u64 = 253_402_300_799;

/// Periods are those of UTC.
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
    /// Replies that held the service's endpoints.
    #[default]
    Service,
    /// Times that an endpoint of the site was answered.
    Site,
    Endpoint,
    /// All messages received, by how they ended.
    Outcome,
}

/// In seconds since 1970: from the one, and until just before the other.
#[derive(Clone, Copy)]
pub struct Span {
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
    /// None by outcome.
    pub service: Option<String>,
    /// The site, the endpoint or the outcome.
    pub part: Option<String>,
    pub count: u64,
}

/// Reads a month, a day or a time of UTC, seconds since 1970, or a duration before `now` such as `24h`.
pub fn parse_time(text: &str, now: u64) -> Result<u64, String> {
    let (text, whole) = (text.trim(), "0000-01-01T00:00:00");
    let bare = text.trim_end_matches(['Z', 'z']);
    let date = whole.get(bare.len()..).filter(|_| [7, 10, 13, 16].contains(&bare.len()));
    let date = humantime::parse_rfc3339_weak(&format!("{bare}{}", date.unwrap_or_default())).ok();
    let seconds = date.and_then(|it| it.duration_since(UNIX_EPOCH).ok()).map(|it| it.as_secs());
    let seconds = match text.parse::<f64>() {
        // A small number may as well be meant as a year, or as seconds ago.
        Ok(number) => (number >= 1e9).then_some(number as u64),
        Err(_) => seconds.or_else(|| Some(now.saturating_sub(parse_duration(text)?.as_secs()))),
    };
    seconds.filter(|&it| it <= LAST_SECOND).ok_or_else(|| {
        format!("{text:?} is not a time; write one such as 2026-03-01 or 2026-03-01T12:00 in UTC, or 24h for so long ago")
    })
}

impl Period {
    fn label(self, time: u64) -> String {
        let time = UNIX_EPOCH + Duration::from_secs(time.min(LAST_SECOND));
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

impl Reader {
    /// Each end of the span is moved back to the start of the shortest period that is still kept for it.
    /// The inner error says why this cannot be answered.
    pub fn usage(
        &self,
        span: Span,
        period: Period,
        by: Breakdown,
        services: Option<&[String]>,
    ) -> Result<Result<Usage, String>> {
        let longest = STEPS[(period as usize).min(2)];
        if span.from.is_some_and(|it| longest < STEPS[2] && !self.is_kept(longest, it)) {
            return Ok(Err("such short periods are not kept for so long; ask for longer ones, or a later start".into()));
        }
        let round = |time: u64| {
            let step = STEPS.into_iter().find(|&it| self.is_kept(it, time)).unwrap_or(STEPS[2]);
            time / step * step
        };
        let (from, to) = (span.from.map_or(0, round), span.to.map_or(LAST_SECOND + 1, round));
        let [queries, latency] =
            [QUERIES, LATENCY].map(|it| find(&self.connection, it).map(Option::unwrap_or_default));
        let filter = match (by, services) {
            (Breakdown::Outcome, _) => format!("= {}", queries?),
            (_, None) => format!("NOT IN ({}, {})", queries?, latency?),
            (_, Some(names)) => {
                let ids = names
                    .iter()
                    .map(|it| Ok(find(&self.connection, it)?.unwrap_or_default().to_string()));
                format!("IN ({})", ids.collect::<Result<Vec<_>>>()?.join(", "))
            }
        };
        let mut statement = self.connection.prepare(&format!(
            "SELECT time, subject, total, parts FROM figures WHERE step = ? AND time >= ? AND time < ? AND subject {filter}"
        ))?;
        let (mut labels, mut last) = (Vec::<String>::new(), None);
        let mut counts = BTreeMap::<(usize, i64, Option<i64>), u64>::new();
        for piece in pieces(from, to, longest) {
            let mut rows = statement.query(piece)?;
            while let Some(row) = rows.next()? {
                let (time, subject) = (row.get(0)?, row.get(1)?);
                if last.replace(time) != Some(time) {
                    labels.extend(Some(period.label(time)).filter(|it| labels.last() != Some(it)));
                }
                let mut add = |part, count: u64| {
                    if count > 0 {
                        let sum = counts.entry((labels.len() - 1, subject, part)).or_default();
                        *sum = sum.saturating_add(count);
                    }
                };
                match by {
                    Breakdown::Service => add(None, row.get(2)?),
                    _ => unpack(row.get_ref(3)?.as_blob()?).into_iter().for_each(|it| {
                        add(Some(if by == Breakdown::Site { it.1 } else { it.0 }), it.2)
                    }),
                }
                if counts.len() > ROWS {
                    return Ok(Err(format!(
                        "that is more than {ROWS} rows; ask for longer periods, or fewer"
                    )));
                }
            }
        }

        let mut names = Names::default();
        let mut text = |id: Option<i64>| id.map(|it| names.text(&self.connection, it)).transpose();
        let rows = counts.into_iter().map(|((label, subject, part), count)| {
            let service = text((by != Breakdown::Outcome).then_some(subject))?;
            Ok(UsageRow { period: labels[label].clone(), service, part: text(part)?, count })
        });
        let mut rows = rows.collect::<Result<Vec<_>>>()?;
        rows.sort_by(|a, b| {
            (&a.period, &a.service, &a.part).cmp(&(&b.period, &b.service, &b.part))
        });
        Ok(Ok(Usage {
            by,
            total: rows.iter().fold(0, |sum, it| it.count.saturating_add(sum)),
            rows,
        }))
    }
}

/// Covers a range, in order, with the longest periods that fit: each piece is a step, a start and an end.
fn pieces(from: u64, to: u64, step: u64) -> Vec<[u64; 3]> {
    let (start, end) = (from.next_multiple_of(step), to / step * step);
    match STEPS.into_iter().rfind(|&it| it < step) {
        _ if from >= to => Vec::new(),
        None => vec![[step, from, to]],
        Some(shorter) if start >= end => pieces(from, to, shorter),
        Some(shorter) => {
            [pieces(from, start, shorter), vec![[step, start, end]], pieces(end, to, shorter)]
                .concat()
        }
    }
}
