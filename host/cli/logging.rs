//! The server's log, on standard error.

use tracing::Level;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

/// Lines waiting for a slow reader. Beyond this they are dropped, so that nothing ever waits.
const BACKLOG: usize = 8192;

/// The log is written by a thread of its own, until the guard is dropped.
pub fn start(level: Level) -> WorkerGuard {
    let builder = NonBlockingBuilder::default().buffered_lines_limit(BACKLOG).lossy(true);
    let (writer, guard) = builder.thread_name("log").finish(std::io::stderr());
    let filter = Targets::new()
        .with_default(level.min(Level::WARN))
        .with_target("windrose", level)
        .with_target("async_nats", LevelFilter::OFF);
    let lines = tracing_subscriber::fmt::layer().with_target(false).with_writer(writer);
    tracing_subscriber::registry().with(filter).with(lines).init();
    guard
}
