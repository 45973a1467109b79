//! Shares answers and access log reports, so that every node keeps the same demand accounts.
//!
//! What cannot be sent at once is dropped, because a rate is of no use later.

use std::sync::Arc;
use std::time::Duration;

use windrose_agents::SiteTraffic;
use windrose_clients::AnswerEvent;
use windrose_link::{NetworkTraffic, TrafficReport};
use windrose_nats::Delivery;
use windrose_supervisor::Heartbeat;

use crate::fleet::Fleet;
use crate::queues::take_all;
use crate::wire::{AnswerRow, Demand, LogReport};

const SEND_INTERVAL: Duration = Duration::from_millis(200);

/// Sends and receives demand.
pub(crate) struct DemandSync {
    pub fleet: Arc<Fleet>,
}

impl DemandSync {
    pub async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        let fleet = &self.fleet;
        loop {
            heartbeat.sleep(SEND_INTERVAL).await;
            let answers = take_all(&fleet.queues.outgoing_answers);
            let logs = take_all(&fleet.queues.outgoing_logs);

            if !answers.is_empty() {
                let answers = answers.into_iter().map(answer_row).collect();
                heartbeat.wait(fleet.broadcast("demand", &Demand { answers, log: None })).await;
            }
            for log in logs {
                let demand = Demand { answers: Vec::new(), log: Some(log) };
                heartbeat.wait(fleet.broadcast("demand", &demand)).await;
            }
        }
    }

    pub fn receive(&self, delivery: &Delivery) {
        let Some((node, Demand { answers, log })) = self.fleet.read_from_peer(delivery) else {
            return;
        };
        let queues = &self.fleet.queues;
        let now_ms = self.fleet.publisher.shared().now_ms();
        for answer in answers.into_iter().filter_map(|row| parse_answer(row, now_ms)) {
            let _ = queues.received_answers.push(answer);
        }
        queues.received_logs.extend(log.map(|log| site_traffic(log, node)));
    }
}

fn answer_row(answer: AnswerEvent) -> AnswerRow {
    let flags = [answer.is_ipv6, answer.is_ecs, answer.is_coloured];
    (answer.service, answer.group, answer.endpoint, answer.position, answer.ttl, flags)
}

/// Returns none for a row that no node can have made.
fn parse_answer(row: AnswerRow, now_ms: u64) -> Option<AnswerEvent> {
    let (service, group, endpoint, place, ttl, [is_ipv6, is_subnet, is_coloured]) = row;
    let prefix_len = group as u8;
    let is_valid = place.0 < place.1 && matches!(prefix_len, 24 | 48 | 56);
    is_valid.then_some(AnswerEvent {
        service,
        group,
        endpoint,
        is_ipv6,
        position: place,
        is_ecs: is_subnet,
        is_coloured,
        ttl,
        now_ms,
    })
}

/// Puts an agent's report in the form in which it is sent.
pub(crate) fn log_report(SiteTraffic { site, log_id, traffic, .. }: &SiteTraffic) -> LogReport {
    let row = |visits: &NetworkTraffic| (visits.network, visits.requests, visits.min_rtt_micros);
    LogReport {
        site: site.to_string(),
        id: *log_id,
        service: traffic.service.clone(),
        address: traffic.address.clone(),
        span_ms: traffic.span_ms,
        requests: traffic.requests,
        clients: traffic.clients.iter().map(row).collect(),
    }
}

fn site_traffic(report: LogReport, node: String) -> SiteTraffic {
    let LogReport { site, id, service, address, span_ms, requests, clients } = report;
    let visits = |(network, requests, microseconds)| NetworkTraffic {
        network,
        requests,
        min_rtt_micros: microseconds,
    };
    let clients = clients.into_iter().map(visits).collect();
    let traffic = TrafficReport { log: 0, service, address, span_ms, requests, clients };
    SiteTraffic { site: site.into(), log_id: id, traffic, via_node: Some(node) }
}
