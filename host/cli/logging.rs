//! The log of `serve` and `agent`, which is written to standard error.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::fmt;
use std::panic::PanicHookInfo;

use anyhow::Result;
use clap::{Args, ValueEnum};
use serde_json::Value;
use tracing::{Event, Level, Subscriber};
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::util::SubscriberInitExt;
use windrose_source::cut_message;

use crate::output::{AlreadyPrinted, into_failure};

/// This many lines may wait for a slow reader. Further ones are dropped, so logging never blocks.
const MAX_QUEUED_LINES: usize = 8192;
/// A longer line is cut, because it can only be quoting someone's input.
const MAX_LINE_BYTES: usize = 16 << 10;

// An in-place upgrade starts the new process with the same arguments, so it keeps these.
#[derive(Args, Clone, Copy)]
pub struct LogArguments {
    /// The least severe level to log: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: Level,
    /// Write each log line as text, or as a JSON object
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

/// Runs a command with the log enabled.
///
/// In the JSON format an error that ends the command is logged and not printed, so that standard
/// error contains only JSON.
pub async fn with_log(
    arguments: LogArguments,
    command: impl Future<Output = Result<()>>,
) -> Result<()> {
    let _flush_on_drop = start(arguments);

    match command.await {
        Err(error) if arguments.log_format == LogFormat::Json => {
            let failure = into_failure(error);
            let problems = failure.problems.map(|problems| problems.to_string());
            for problem in problems.unwrap_or_default().lines() {
                tracing::error!(%problem, "found a problem in a file");
            }
            tracing::error!(error = %failure.error, "exiting after an error");
            Err(AlreadyPrinted.into())
        }
        result => result,
    }
}

/// Starts the thread that writes the log. It runs until the guard is dropped.
fn start(arguments: LogArguments) -> WorkerGuard {
    let (writer, guard) = NonBlockingBuilder::default()
        .buffered_lines_limit(MAX_QUEUED_LINES)
        .lossy(true)
        .thread_name("log")
        .finish(std::io::stderr());

    let filter = Targets::new()
        .with_default(arguments.log_level.min(Level::WARN))
        .with_target("windrose", arguments.log_level)
        .with_target("async_nats", LevelFilter::OFF);

    let layer = tracing_subscriber::fmt::layer().with_target(false).with_writer(writer);
    let layer = match arguments.log_format {
        LogFormat::Text => layer.map_event_format(SingleLine).boxed(),
        LogFormat::Json => layer
            .json()
            .flatten_event(true)
            .with_current_span(false)
            .with_span_list(false)
            .map_event_format(SingleLine)
            .boxed(),
    };
    tracing_subscriber::registry().with(filter).with(layer).init();

    std::panic::set_hook(Box::new(log_panic));
    guard
}

/// Logs a panic. The default hook would print it unescaped, and it may quote untrusted text.
fn log_panic(panic: &PanicHookInfo) {
    let backtrace = Backtrace::capture();
    let backtrace =
        (backtrace.status() == BacktraceStatus::Captured).then(|| backtrace.to_string());
    tracing::error!(%panic, backtrace, "a thread panicked");
}

/// Wraps an event format so that each event is exactly one line, whatever its message and fields
/// contain. Untrusted text then can neither forge a line nor control a terminal.
struct SingleLine<F>(F);

impl<S, N, F> FormatEvent<S, N> for SingleLine<F>
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
    F: FormatEvent<S, N>,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut line = String::new();
        self.0.format_event(context, Writer::new(&mut line), event)?;

        if line.len() > MAX_LINE_BYTES {
            line = shorten(&line);
        }

        // The escapes are those of JSON, so they are valid in both formats.
        for character in line.trim_end_matches('\n').chars() {
            match character {
                '\n' => writer.write_str("\\n")?,
                _ if needs_escape(character) => write!(writer, "\\u{:04x}", u32::from(character))?,
                _ => writer.write_char(character)?,
            }
        }
        writer.write_char('\n')
    }
}

/// Cuts a line of text, or each field of a JSON object, which must stay valid.
fn shorten(line: &str) -> String {
    let Ok(Value::Object(mut fields)) = serde_json::from_str(line) else {
        return cut_message(line).into();
    };
    for value in fields.values_mut() {
        if let Value::String(text) = value {
            *text = cut_message(text).into();
        }
    }
    Value::Object(fields).to_string()
}

/// Some log readers also break lines at Unicode's line and paragraph separators.
fn needs_escape(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}' | '\u{2029}')
}
