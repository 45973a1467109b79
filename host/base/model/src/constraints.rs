//! The values that each field may have.
//!
//! Validation holds every model to these. A front end that parses text may also apply one as it
//! converts a value, so that it can quote the text and carry on with the field's default.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use windrose_dns::{MAX_TTL, Name, name};

use crate::address::{Address, is_host_name};
use crate::check::parse_host;
use crate::client::parse_geo_code;
use crate::fleet::parse_nats_url;
use crate::limits;

/// A range of integers.
pub type Integers = RangeInclusive<u32>;
/// A range of durations.
pub type Durations = RangeInclusive<Duration>;

/// A test of one value, with a description of the values that pass.
pub struct Predicate<T: ?Sized> {
    test: fn(&T) -> bool,
    /// The words that follow "write" in the fix for a value that fails.
    pub expected: &'static str,
}

impl<T: ?Sized> Predicate<T> {
    const fn new(expected: &'static str, test: fn(&T) -> bool) -> Self {
        Self { test, expected }
    }

    /// Returns whether the value passes.
    pub fn allows(&self, value: &T) -> bool {
        (self.test)(value)
    }
}

/// Describes a range of integers, as [`Predicate::expected`] does.
pub fn describe_integers(range: &Integers) -> String {
    format!("a whole number from {} to {}", range.start(), range.end())
}

/// Describes a range of durations, as [`Predicate::expected`] does.
pub fn describe_durations(range: &Durations) -> String {
    let [low, high] = [*range.start(), *range.end()].map(|bound| match bound.as_secs() {
        // humantime would use months.
        seconds @ 86_400.. => format!("{}d", seconds / 86_400),
        _ => humantime::format_duration(bound).to_string(),
    });
    format!("a duration from {low} to {high}, such as \"250ms\" or \"30s\"")
}

const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);
const YEAR: Duration = days(365);

const fn days(count: u64) -> Duration {
    Duration::from_secs(count * 86_400)
}

// Kinds of value that many fields have.

pub const TTL: Integers = 0..=MAX_TTL;
/// The size of a table of client groups or prefixes.
pub const GROUPS: Integers = 1..=limits::GROUPS;
pub const SHARE: Predicate<f64> =
    Predicate::new("a share from 0 to 1", |share| (0.0..=1.0).contains(share));
pub const NON_EMPTY: Predicate<str> =
    Predicate::new("something between the quotes", |text| !text.trim().is_empty());
/// The name of a site or a check.
pub const LOWER_CASE: Predicate<str> =
    Predicate::new("the name in lower case", |name| name == name.to_lowercase());
pub const DOMAIN_NAME: Predicate<Name> =
    Predicate::new("a name such as \"www.example.com\"", is_canonical_name);
pub const HOST_IP: Predicate<IpAddr> =
    Predicate::new("a host's IP address, without a port", |ip| {
        !ip.is_unspecified() && !ip.is_multicast()
    });
pub const ADDRESS: Predicate<Address> =
    Predicate::new("an address such as \"192.0.2.1\", or a host name", |address| match address {
        Address::Ip(_) => true,
        Address::Host(host) => is_canonical_name(host) && is_host_name(host),
    });
pub const LATITUDE: Predicate<f64> =
    Predicate::new("a latitude from -90 to 90", |degrees| (-90.0..=90.0).contains(degrees));
pub const LONGITUDE: Predicate<f64> =
    Predicate::new("a longitude from -180 to 180", |degrees| (-180.0..=180.0).contains(degrees));

/// Returns whether the name is in wire form and in lower case.
fn is_canonical_name(name: &Name) -> bool {
    matches!(name::split(name), Some((_, []))) && !name.iter().any(u8::is_ascii_uppercase)
}

// `[server]`

pub const THREADS: Integers = 1..=limits::THREADS;
pub const UDP_PAYLOAD: Integers = 512..=4096;
/// A reply of 512 bytes has room for this much, even with the longest question and an ECS option.
pub const NSID: Predicate<str> = Predicate::new("at most 128 bytes", |nsid| nsid.len() <= 128);
pub const TCP_CONNECTIONS: Integers = 1..=100_000;
pub const TCP_IDLE_TIMEOUT: Durations = Duration::from_millis(500)..=HOUR;

// `[fleet]` and `[[partition]]`

/// The name of a fleet, node or partition, which becomes a token in NATS subjects.
pub const FLEET_NAME: Predicate<str> =
    Predicate::new("up to 48 letters, digits and hyphens", |name| {
        let is_allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
        (1..=48).contains(&name.len()) && name.bytes().all(is_allowed)
    });
pub const NATS_URL: Predicate<str> = Predicate::new(
    "one URL for each server, such as \"nats://192.0.2.1:4222\" or \"tls://nats.example.com\"",
    |url| parse_nats_url(url).is_some_and(|parsed| parsed == url),
);
pub const REPLICAS: Integers = 1..=5;
/// With less, the smallest stream could not hold one message of the largest size.
pub const FLEET_STORAGE: Predicate<u64> =
    Predicate::new("a size from 16MB to 1000GB, such as \"200MB\"", |bytes| {
        (16_000_000..=1_000_000_000_000).contains(bytes)
    });
pub const PROXY_TIMEOUT: Durations = Duration::from_millis(5)..=Duration::from_secs(2);
/// It must be long, because anyone who can read the NATS data can try guesses without limit.
pub const FLEET_SECRET: Predicate<[u8]> =
    Predicate::new("32 characters or more, as `openssl rand -hex 32` prints", |secret| {
        secret.len() >= 32
    });

// `[forward]`

pub const WITH_PORT: Predicate<SocketAddr> =
    Predicate::new("an address with a port", |address| address.port() > 0);
pub const CACHE_BYTES: Predicate<u64> =
    Predicate::new("a size from 100kB to 64GB, such as \"100MB\"", |bytes| {
        (100_000..=64_000_000_000).contains(bytes)
    });
pub const CACHE_TIME: Durations = Duration::ZERO..=days(7);
pub const PREFETCH_BUDGET: Integers = 1..=100_000;

// `[log.*]` and `[history]`

pub const LOG_BYTES: Predicate<u64> =
    Predicate::new("a size from 1kB to 1000GB, such as \"100MB\"", |bytes| {
        (1000..=1_000_000_000_000).contains(bytes)
    });
pub const LOG_AGE: Durations = SECOND..=days(3660);
pub const LOG_KEEP: Integers = 0..=1000;
/// The key and range of each item of `History::retention`.
pub const HISTORY_RETENTION: [(&str, Durations); 3] =
    [("minutes", HOUR..=days(31)), ("hours", days(1)..=days(400)), ("days", days(1)..=days(3660))];

// `[cookies]` and `[rate_limit]`

pub const COOKIE_SECRET: Predicate<[u8]> =
    Predicate::new("32 hexadecimal digits, as `openssl rand -hex 16` prints", |secret| {
        secret.len() == 16
    });
pub const RRL_RATE: Integers = 1..=10_000_000;
pub const RRL_SLIP: Integers = 0..=100;
/// The key and range of each item of `RateLimit::prefixes`.
pub const RRL_PREFIXES: [(&str, Integers); 2] = [("ipv4_prefix", 8..=32), ("ipv6_prefix", 8..=128)];

// `[[zone]]`

pub const PRIMARY: Predicate<SocketAddr> = Predicate::new("the primary's address", |address| {
    !address.ip().is_unspecified() && address.port() > 0
});
pub const TSIG_SECRET: Predicate<[u8]> =
    Predicate::new("it in base64", |secret| !secret.is_empty());

// `[site.NAME]` and `[[client]]`

pub const MAX_BANDWIDTH: Predicate<f64> =
    Predicate::new("a number above 0", |bandwidth| (1e-9..=1e18).contains(bandwidth));
pub const CLIENT_RTT: Durations = Duration::ZERO..=MINUTE;
pub const COUNTRY: Predicate<[u8; 2]> = Predicate::new("two letters, such as \"DE\"", |code| {
    str::from_utf8(code).ok().and_then(parse_geo_code) == Some(*code)
});
pub const CONTINENTS: [&str; 7] = ["AF", "AN", "AS", "EU", "NA", "OC", "SA"];
pub const ASN: Integers = 1..=u32::MAX;

// `[check.NAME]` and `[loss]`

/// A check's interval or timeout.
pub const CHECK_TIME: Durations = Duration::from_millis(10)..=HOUR;
/// A check's `rise`, `fall` or `quorum`.
pub const CHECK_COUNT: Integers = 1..=1000;
pub const PORT: Integers = 1..=65_535;
pub const SCALE: Predicate<f64> =
    Predicate::new("a number", |scale| (-1e15..=1e15).contains(scale));
pub const URL_PATH: Predicate<str> =
    Predicate::new("a path that starts with /, with %20 for a space", |path| {
        let is_allowed = |byte: u8| byte.is_ascii_graphic() && !b"<>`#".contains(&byte);
        path.starts_with('/') && path.bytes().all(is_allowed)
    });
pub const URL_HOST: Predicate<str> =
    Predicate::new("a host name, such as \"www.example.com\"", |host| {
        host.bytes().all(|byte| byte.is_ascii_graphic()) && parse_host(host).is_some()
    });
pub const HTTP_STATUS: Integers = 200..=599;
pub const SERIES: Predicate<str> =
    Predicate::new("a metric's name alone, and its labels in `labels`", |name| {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_:".contains(&byte);
        !name.is_empty() && name.bytes().all(is_allowed)
    });
pub const OID: Predicate<[u64]> =
    Predicate::new("it in numbers, as `snmptranslate -On` prints it", |arcs| {
        matches!(arcs, [0..=2, 0..40, ..])
            && arcs.len() <= 128
            && arcs.iter().all(|&arc| u32::try_from(arc).is_ok())
    });
/// The shortest password is that of RFC 3414 §11.2.
pub const SNMP_PASSWORD: Predicate<str> =
    Predicate::new("8 or more characters in quotes", |password| password.len() >= 8);
pub const LOSS_INTERVAL: Durations = Duration::from_millis(100)..=HOUR;

/// Returns the range of the jitter of a check with this interval.
pub fn check_jitter(interval: Duration) -> Durations {
    Duration::ZERO..=interval / 2
}

// `[[service]]`

pub const ANSWERS: Integers = 1..=limits::ANSWERS;
pub const WEIGHT: Integers = 0..=limits::WEIGHT;
pub const TIER: Integers = 0..=1000;
pub const CAPACITY: Predicate<f64> =
    Predicate::new("a number above 0", |capacity| (1e-9..=1e15).contains(capacity));
pub const COST: Predicate<f64> =
    Predicate::new("a number, 0 or more", |cost| (0.0..=1e15).contains(cost));
pub const PERSIST_IDLE: Durations = SECOND..=YEAR;

/// Returns the range of `max` in a `persist` with this idle time.
pub fn persist_max(idle: Duration) -> Durations {
    idle..=YEAR
}

// `[latency]`

pub const LATENCY_REFRESH: Durations = SECOND..=Duration::from_secs(365 * 3600);
pub const LATENCY_RATE: Predicate<f64> =
    Predicate::new("a number from 0.01 to 1000", |rate| (0.01..=1000.0).contains(rate));
pub const REFLECT_WINDOW: Durations = Duration::from_secs(2)..=days(7);

/// Returns the range of `max_age` for this `refresh`.
pub fn latency_max_age(refresh: Duration) -> Durations {
    refresh..=YEAR
}

// `[demand]` and `[colouring]`

pub const DEMAND_WINDOW: Durations = SECOND..=Duration::from_secs(600);
pub const DEMAND_SESSION: Durations = SECOND..=days(1);
pub const DEMAND_ALARM: Predicate<f64> =
    Predicate::new("a share, such as 0.75", |alarm| (0.01..=10.0).contains(alarm));
pub const DEMAND_GROUPS: Integers = 1..=limits::GROUPS / 10;
pub const COLOURING_TIME: Durations = SECOND..=YEAR;
pub const COLOURING_MIN_LOAD: Predicate<f64> =
    Predicate::new("a number above 0", |load| (1e-6..=1e9).contains(load));
