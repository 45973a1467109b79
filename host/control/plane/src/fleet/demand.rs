//! Shares answers and access logs, so that every node keeps the same accounts. What cannot be sent at once
//! is dropped: a rate is of no use later.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use windrose_clients::Answer;
use windrose_link::{Traffic, Visits};
use windrose_nats::{Delivery, Stream};

use super::Fleet;
use super::wire::{Demand, Log};
use crate::accounts::Logged;

const ROUND: Duration = Duration::from_millis(200);
/// In one round, which makes 10,000 a second.
const ANSWERS: usize = 2000;
const LOGS: usize = 256;
const HEARD_ANSWERS: usize = 32_768;

/// An answer's `service` here is its layout.
pub(super) struct Queues {
    answers: ArrayQueue<Answer>,
    logs: ArrayQueue<Log>,
    heard: ArrayQueue<Answer>,
}

impl Default for Queues {
    fn default() -> Self {
        Self {
            answers: ArrayQueue::new(ANSWERS),
            logs: ArrayQueue::new(LOGS),
            heard: ArrayQueue::new(HEARD_ANSWERS),
        }
    }
}

impl Fleet {
    pub(crate) fn share_answer(&self, answer: Answer) {
        let _ = self.demand.answers.push(answer);
    }

    pub(crate) fn share_log(&self, Logged { site, log, traffic, .. }: &Logged) {
        let Traffic { service, address, span_ms, requests, clients, .. } = traffic.clone();
        let clients =
            clients.into_iter().map(|it| (it.network, it.requests, it.microseconds)).collect();
        drop(self.demand.logs.push(Log {
            site: site.to_string(),
            id: *log,
            service,
            address,
            span_ms,
            requests,
            clients,
        }));
    }

    pub(crate) fn take_answers(&self) -> impl Iterator<Item = Answer> {
        std::iter::from_fn(|| self.demand.heard.pop()).take(HEARD_ANSWERS)
    }

    pub(super) async fn tell_demand(self: Arc<Self>) {
        let topic = format!("demand.{}", self.broker.node);
        loop {
            tokio::time::sleep(ROUND).await;
            let row = |it: Answer| {
                (
                    it.service,
                    it.group,
                    it.endpoint,
                    it.place,
                    it.ttl,
                    [it.is_ipv6, it.is_subnet, it.is_coloured],
                )
            };
            let answers: Vec<_> =
                std::iter::from_fn(|| self.demand.answers.pop()).take(ANSWERS).map(row).collect();
            let answers = (!answers.is_empty()).then_some(Demand { answers, log: None });
            let logs = std::iter::from_fn(|| self.demand.logs.pop())
                .take(LOGS)
                .map(|log| Demand { answers: Vec::new(), log: Some(log) });
            for demand in Vec::from_iter(answers.into_iter().chain(logs)) {
                drop(self.broker.tell(Stream::Recent, &topic, &demand).await);
            }
        }
    }

    pub(super) fn hear_demand(&self, delivery: &Delivery) {
        let Some((node, Demand { answers, log })) =
            delivery.read().filter(|it: &(String, _)| it.0 != self.broker.node)
        else {
            return;
        };
        let now_ms = self.control.board.now();
        for (service, group, endpoint, place, ttl, [is_ipv6, is_subnet, is_coloured]) in answers {
            if place.0 < place.1 && matches!(group as u8, 24 | 48 | 56) {
                let _ = self.demand.heard.push(Answer {
                    service,
                    group,
                    endpoint,
                    is_ipv6,
                    place,
                    is_subnet,
                    is_coloured,
                    ttl,
                    now_ms,
                });
            }
        }
        if let Some(Log { site, id, service, address, span_ms, requests, clients }) = log {
            let clients = clients
                .into_iter()
                .map(|(network, requests, microseconds)| Visits { network, requests, microseconds })
                .collect();
            let traffic = Traffic { log: 0, service, address, span_ms, requests, clients };
            drop(self.control.logged.push(Logged {
                site: site.into(),
                log: id,
                traffic,
                node: Some(node),
            }));
        }
    }
}
