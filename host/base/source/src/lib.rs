//! Reads the files that operators write, and reports what is wrong in them.

#![forbid(unsafe_code)]

mod excerpt;
mod file;
mod files;
mod problem;

pub use excerpt::cut_message;
pub use file::{decode_text, read_bytes, read_once, read_text};
pub use files::Files;
pub use problem::{Problem, Problems, Severity, SourceLocation, closest_match};
