//! Follows access logs, and sums up each second of them.

mod follow;
mod line;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::broadcast;
use windrose_link::{TRAFFIC_CLIENTS, Traffic, Visits};
use windrose_model::{AccessLog, Network};

use self::follow::Follower;

const LOOK_EVERY: Duration = Duration::from_secs(1);
const CHECKER: &[u8] = b"\"windrose/";
/// Server addresses in one log.
const ADDRESSES: usize = 256;
/// Lines in a row that must be of no use before that is logged.
const USELESS_LINES: u32 = 20;

/// By the server's address, which is none where the configuration names the endpoint. An address
/// stays, so that a second without requests is reported too.
type Counts = HashMap<Option<IpAddr>, (u64, HashMap<IpAddr, Visits>)>;

/// Runs for ever, on a thread of its own.
pub(crate) fn follow(number: u32, log: AccessLog, reports: broadcast::Sender<Arc<Traffic>>) {
    let (mut follower, mut looked, path) =
        (Follower::new(log.path.clone()), Instant::now(), log.path.display());
    let mut counts: Counts = log.endpoint.iter().map(|_| (None, Default::default())).collect();
    let (mut complaint, mut useless) = (None, 0u32);
    loop {
        let read = follower.look(|line| {
            let outcome = count(&log, line, &mut counts);
            useless = if outcome.is_ok() { 0 } else { useless.saturating_add(1) };
            if let (Err(cause), USELESS_LINES) = (outcome, useless) {
                tracing::warn!("the lines of {path} {cause}");
            }
        });
        let span_ms = looked.elapsed().as_millis() as u32;
        // What has piled up while it could not be read belongs to all of that time.
        looked = if read.is_ok() { Instant::now() } else { looked };
        let error = read.err().map(|it| it.to_string());
        if let Some(error) = error.as_ref().filter(|_| error != complaint) {
            tracing::warn!("cannot read {path}, and will keep trying: {error}");
        }
        complaint = error;
        for (server, counted) in &mut counts {
            let (requests, clients) = std::mem::take(counted);
            let address =
                server.map(|it| it.to_string()).or(log.endpoint.as_ref().map(ToString::to_string));
            let (service, address, clients) =
                (log.service.clone(), address.unwrap_or_default(), clients.into_values().collect());
            // A log that cannot be read must not pass for an idle one.
            if complaint.is_none() && useless < USELESS_LINES && span_ms > 0 {
                drop(reports.send(Arc::new(Traffic {
                    log: number,
                    service,
                    address,
                    span_ms,
                    requests,
                    clients,
                })));
            }
        }
        std::thread::sleep(LOOK_EVERY);
    }
}

/// An error says what is wrong with the log's lines, if they are all like this one.
fn count(log: &AccessLog, line: &[u8], counts: &mut Counts) -> Result<(), &'static str> {
    // Our own checks are no clients.
    if line.windows(CHECKER.len()).any(|it| it == CHECKER) {
        return Ok(());
    }
    let request = line::read(line, log.client_field.as_deref());
    let request = request.ok_or(
        "are neither in the combined format, nor JSON with a client address; see `client_field`",
    )?;
    if let Some(host) = &log.host
        && request.host.as_ref().ok_or("name no host; remove `host`, or log it")? != host
    {
        return Ok(());
    }
    let server = match log.endpoint {
        Some(_) => None,
        None => Some(request.server.ok_or("have no server_addr; log it, or set `endpoint`")?),
    };
    if counts.len() >= ADDRESSES && !counts.contains_key(&server) {
        return Err("have too many server addresses; set `endpoint`");
    }
    let (requests, clients) = counts.entry(server).or_default();
    *requests += 1;
    let network =
        Network::new(request.client, if request.client.is_ipv4() { 28 } else { 56 }).address();
    if clients.len() < TRAFFIC_CLIENTS || clients.contains_key(&network) {
        let visits =
            clients.entry(network).or_insert(Visits { network, requests: 0, microseconds: None });
        visits.requests = visits.requests.saturating_add(1);
        visits.microseconds =
            visits.microseconds.into_iter().chain(request.microseconds.filter(|&it| it > 0)).min();
    }
    Ok(())
}
