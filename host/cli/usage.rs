//! `windrose usage`

use anyhow::Result;
use clap::Args;
use windrose_api::usage_csv;
use windrose_api::{Breakdown, Period, Usage, UsageQuery};

use crate::client::Client;
use crate::output::Output;
use crate::values::api_enum;

#[derive(Args)]
pub struct UsageArguments {
    /// Export this service only
    service: Option<String>,
    /// The start in UTC, such as 2026-03 or 2026-03-01T12:00; or an age, such as 30d [default: the oldest data]
    #[arg(long, value_name = "TIME")]
    from: Option<String>,
    /// The end, which is not included [default: now]
    #[arg(long, value_name = "TIME")]
    to: Option<String>,
    /// The period that each row covers
    #[arg(long, default_value = "day", value_parser = api_enum::<Period>(&["minute", "hour", "day", "month", "all"]))]
    period: Period,
    /// How to group the counts; `outcome` counts every query, steered or not
    #[arg(long, default_value = "service", value_parser = api_enum::<Breakdown>(&["service", "site", "endpoint", "outcome"]))]
    by: Breakdown,
    /// Print CSV, which is the default
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

pub async fn run(client: &Client, arguments: UsageArguments, output: Output) -> Result<()> {
    let UsageArguments { service, from, to, period, by, .. } = arguments;
    let query = serde_urlencoded::to_string(UsageQuery { service, from, to, period, by })?;
    let usage: Usage = client.get(&format!("usage?{query}")).await?;

    let csv = usage_csv(&usage)?;
    output.print(&usage, || csv.trim_end().into())
}
