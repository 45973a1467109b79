//! Tails access logs, and reports their requests once a second.

mod parse;
mod tail;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::broadcast;
use windrose_link::{MAX_TRAFFIC_NETWORKS, NetworkTraffic, TrafficReport};
use windrose_model::{AccessLog, Network};

use self::parse::{Request, parse_line};
use self::tail::Tail;

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// The `User-Agent` of our own health checks starts with this.
const OWN_USER_AGENT: &[u8] = b"\"windrose/";
/// One log may name at most this many server addresses.
const MAX_SERVER_ADDRESSES: usize = 256;
/// After this many consecutive unusable lines, the log is considered misconfigured.
const MAX_UNUSABLE_LINES: u32 = 20;

/// The counts by server address. The key is `None` if the configuration names the endpoint. An
/// entry is never removed, so that a second without requests is reported too.
type Counts = HashMap<Option<IpAddr>, EndpointCounts>;

#[derive(Default)]
struct EndpointCounts {
    requests: u64,
    networks: HashMap<IpAddr, NetworkTraffic>,
}

/// Tails a log, and sends its traffic to `reports`. It never returns, so it needs its own thread.
pub(crate) fn report_traffic(
    index: u32,
    log: AccessLog,
    reports: broadcast::Sender<Arc<TrafficReport>>,
) {
    let path = log.path.display();
    let mut tail = Tail::new(log.path.clone());
    let mut counts = Counts::new();
    if log.endpoint.is_some() {
        counts.insert(None, EndpointCounts::default());
    }

    let mut last_read = Instant::now();
    let mut last_error = None;
    let mut unusable_lines = 0u32;
    loop {
        let result = tail.poll(|line| match count_line(&log, line, &mut counts) {
            Ok(()) => unusable_lines = 0,
            Err(error) => {
                unusable_lines = unusable_lines.saturating_add(1);
                if unusable_lines == MAX_UNUSABLE_LINES {
                    tracing::warn!(%path, %error, "cannot use an access log");
                }
            }
        });

        // Lines that accumulate while the log is unreadable are spread over all of that time.
        let span_ms = last_read.elapsed().as_millis() as u32;
        if result.is_ok() {
            last_read = Instant::now();
        }

        let read_error = result.err().map(|error| error.to_string());
        if read_error != last_error
            && let Some(error) = &read_error
        {
            tracing::warn!(%path, %error, "cannot read an access log; retrying");
        }
        last_error = read_error;

        // An unreadable or unusable log must not be reported as idle.
        let is_valid = last_error.is_none() && unusable_lines < MAX_UNUSABLE_LINES && span_ms > 0;
        for (server, endpoint_counts) in &mut counts {
            let EndpointCounts { requests, networks } = std::mem::take(endpoint_counts);
            if is_valid {
                drop(reports.send(Arc::new(TrafficReport {
                    log: index,
                    service: log.service.clone(),
                    address: endpoint_address(&log, *server),
                    span_ms,
                    requests,
                    clients: networks.into_values().collect(),
                })));
            }
        }

        std::thread::sleep(POLL_INTERVAL);
    }
}

fn endpoint_address(log: &AccessLog, server: Option<IpAddr>) -> String {
    match server {
        Some(address) => address.to_string(),
        None => log.endpoint.as_ref().map(ToString::to_string).unwrap_or_default(),
    }
}

/// Counts a line's request. An error says what is wrong with the log, if all its lines are alike.
fn count_line(log: &AccessLog, line: &[u8], counts: &mut Counts) -> Result<(), &'static str> {
    if line.windows(OWN_USER_AGENT.len()).any(|window| window == OWN_USER_AGENT) {
        return Ok(());
    }

    let request = parse_line(line, log.client_field.as_deref()).ok_or(
        "its lines are neither in the combined format, nor JSON with a client address; see \
         `client_field`",
    )?;
    if let Some(wanted) = &log.host {
        let host =
            request.host.as_ref().ok_or("its lines name no host; remove `host`, or log it")?;
        if host != wanted {
            return Ok(());
        }
    }

    let server = match (&log.endpoint, request.server) {
        (Some(_), _) => None,
        (None, Some(address)) => Some(address),
        (None, None) => return Err("its lines have no server_addr; log it, or set `endpoint`"),
    };
    if counts.len() >= MAX_SERVER_ADDRESSES && !counts.contains_key(&server) {
        return Err("its lines have too many server addresses; set `endpoint`");
    }

    counts.entry(server).or_default().add(&request);
    Ok(())
}

impl EndpointCounts {
    fn add(&mut self, request: &Request) {
        self.requests += 1;

        let prefix_len = if request.client.is_ipv4() { 28 } else { 56 };
        let network = Network::new(request.client, prefix_len).address();
        if self.networks.len() >= MAX_TRAFFIC_NETWORKS && !self.networks.contains_key(&network) {
            return;
        }

        let empty = NetworkTraffic { network, requests: 0, min_rtt_micros: None };
        let traffic = self.networks.entry(network).or_insert(empty);
        traffic.requests = traffic.requests.saturating_add(1);
        if let Some(rtt @ 1..) = request.rtt_micros {
            traffic.min_rtt_micros =
                Some(traffic.min_rtt_micros.map_or(rtt, |lowest| lowest.min(rtt)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_are_grouped_by_network_with_their_lowest_measured_rtt() {
        let mut counts = EndpointCounts::default();
        for (host, rtt_micros) in [(1, Some(900)), (2, Some(0)), (15, Some(700)), (16, None)] {
            let client = [192, 0, 2, host].into();
            counts.add(&Request { client, server: None, host: None, rtt_micros });
        }

        let totals = |host: u8| {
            let traffic = &counts.networks[&IpAddr::from([192, 0, 2, host])];
            (traffic.requests, traffic.min_rtt_micros)
        };
        assert_eq!(counts.requests, 4);
        assert_eq!(totals(0), (3, Some(700)));
        assert_eq!(totals(16), (1, None));
    }
}
