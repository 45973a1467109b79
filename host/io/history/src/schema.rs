//! The database schema and its migrations.

use std::path::Path;

use rusqlite::{Connection, ErrorCode};

/// A file's version is the number of these that have been applied. Append only; never edit one.
///
/// `figures` holds the measurements, ordered by time and then by subject. Writing and pruning
/// therefore touch few pages, at the cost of one lookup for each period that is read.
const MIGRATIONS: [&str; 1] = ["
    CREATE TABLE names (id INTEGER PRIMARY KEY, text TEXT NOT NULL UNIQUE) STRICT;
    CREATE TABLE figures (
        step INTEGER NOT NULL, time INTEGER NOT NULL, subject INTEGER NOT NULL,
        total INTEGER NOT NULL, ttls REAL NOT NULL, parts BLOB NOT NULL,
        PRIMARY KEY (step, time, subject)
    ) STRICT, WITHOUT ROWID;
    CREATE TABLE events (
        id INTEGER PRIMARY KEY, unix_ms INTEGER NOT NULL, node TEXT NOT NULL, kind TEXT NOT NULL,
        service TEXT NOT NULL, endpoint TEXT NOT NULL, site TEXT NOT NULL, message TEXT NOT NULL,
        by TEXT NOT NULL, unshipped INTEGER NOT NULL
    ) STRICT;
    CREATE INDEX events_by_time ON events (unix_ms);
    CREATE INDEX events_by_service ON events (service, unix_ms);
    CREATE INDEX events_unshipped ON events (id) WHERE unshipped;
    CREATE TABLE outbox (
        id INTEGER PRIMARY KEY AUTOINCREMENT, time INTEGER NOT NULL, run INTEGER NOT NULL,
        number INTEGER NOT NULL, bytes BLOB NOT NULL
    ) STRICT;
    CREATE TABLE received (
        run INTEGER NOT NULL, first INTEGER NOT NULL, last INTEGER NOT NULL, time INTEGER NOT NULL,
        PRIMARY KEY (run, first)
    ) STRICT, WITHOUT ROWID;
    CREATE TABLE places (
        name TEXT PRIMARY KEY, stream INTEGER NOT NULL, sequence INTEGER NOT NULL, id INTEGER NOT NULL
    ) STRICT;
"];

/// Why the database cannot be opened.
#[derive(Debug)]
pub enum OpenError {
    /// The file is corrupt, or is not a database.
    Corrupt(rusqlite::Error),
    /// A later release has migrated the file to this version.
    Newer(u32),
    Other(rusqlite::Error),
}

impl From<rusqlite::Error> for OpenError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt) => Self::Corrupt(error),
            _ => Self::Other(error),
        }
    }
}

/// Opens or creates the database, and applies any pending migrations.
pub(crate) fn open(path: &Path) -> Result<Connection, OpenError> {
    let mut connection = Connection::open(path)?;
    let version: u32 = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
    let pending = MIGRATIONS.get(version as usize..).ok_or(OpenError::Newer(version))?;

    // A commit survives a crash of the process at once, and a power loss after the next checkpoint.
    connection.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = 33554432",
    )?;

    for (version, statements) in (version + 1..).zip(pending) {
        let transaction = connection.transaction()?;
        transaction.execute_batch(statements)?;
        transaction.pragma_update(None, "user_version", version)?;
        transaction.commit()?;
    }
    Ok(connection)
}
