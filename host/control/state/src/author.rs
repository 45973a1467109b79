//! The names under which changes are recorded when no operator has made them.

pub const FILE: &str = "(the file)";
pub const SERVER: &str = "(the server)";
pub const FLEET: &str = "(the fleet)";
