//! Measures a resolver by its own queries. The name server answers one with a CNAME into a site's
//! zone. There a [`Mirror`] sends the resolver straight back to itself, and the gap between the two
//! queries is a round trip. There is no I/O here.

#![forbid(unsafe_code)]

mod director;
mod mirror;
mod referee;
mod token;

pub use director::{Budget, Director, Office, Post, Staff};
pub use mirror::{Brief, Desk, Mirror, Sample, Step};
pub use referee::{Finish, Referee};
pub use token::{Label, Token};

/// A token gives its addresses for this many seconds. Resolvers give up on a query about then.
const LIFETIME: u32 = 10;
