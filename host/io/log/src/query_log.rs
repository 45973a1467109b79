//! Formats the query log's JSON lines.

use std::time::{Duration, UNIX_EPOCH};

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType;
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use serde::Serialize;
use windrose_clients::{Client, group_network, resolver_group};
use windrose_dns::{NameBuf, Query, name};
use windrose_model::Network;

use crate::Exchange;

/// The most answers that a line lists.
const MAX_ANSWERS: usize = 16;
/// The length to which each answer is truncated.
const MAX_ANSWER_CHARS: usize = 255;

#[derive(Default, Serialize)]
struct Line<'a> {
    time: String,
    client: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    subnet: Option<String>,
    transport: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    record_type: Option<String>,
    outcome: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    rcode: Option<u16>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    answers: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ttl: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    scope: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    service: Option<String>,
    #[serde(skip_serializing_if = "str::is_empty")]
    reason: &'a str,
    #[serde(skip_serializing_if = "str::is_empty")]
    policy: &'a str,
}

/// Appends the line for one exchange. Without `full_addresses`, the client's address and its ECS
/// prefix are truncated to their client group.
pub(crate) fn write(time: Duration, exchange: &Exchange, full_addresses: bool, out: &mut Vec<u8>) {
    let mut name = NameBuf::new();
    let query = Query::decode(exchange.query, &mut name).filter(|query| query.record_type.0 != 0);

    let client = exchange.client.ip();
    let client = if full_addresses {
        client.to_string()
    } else {
        group_network(resolver_group(client)).to_string()
    };
    let subnet = query.as_ref().and_then(|query| query.edns?.ecs).map(|ecs| {
        let group = group_network(Client::from_ecs(ecs.address()).group());
        let max_prefix = if full_addresses { 128 } else { group.prefix_len() };
        Network::new(ecs.address(), ecs.source_prefix_len()).truncate(max_prefix).to_string()
    });

    let mut line = Line {
        time: humantime::format_rfc3339_micros(UNIX_EPOCH + time).to_string(),
        client,
        subnet,
        transport: if exchange.is_tcp { "tcp" } else { "udp" },
        name: query.as_ref().map(|query| name::to_text(query.name)),
        record_type: query.as_ref().map(|query| query.record_type.to_string()),
        outcome: exchange.outcome,
        rcode: exchange.reply.get(3).map(|flags| (flags & 0x0f).into()),
        service: (!exchange.service.is_empty()).then(|| name::to_text(exchange.service)),
        reason: exchange.reason,
        policy: exchange.policy,
        ..Line::default()
    };
    if let Ok(reply) = Message::from_vec(exchange.reply) {
        line.add_reply(&reply);
    }
    write_json_line(&line, out);
}

impl Line<'_> {
    fn add_reply(&mut self, reply: &Message) {
        self.rcode = Some(reply.metadata.response_code.into());
        self.answers = reply
            .answers
            .iter()
            .filter(|record| record.record_type() != RecordType::RRSIG)
            .take(MAX_ANSWERS)
            .map(|record| record.data.to_string().chars().take(MAX_ANSWER_CHARS).collect())
            .collect();
        self.ttl = reply.answers.iter().chain(&reply.authorities).map(|record| record.ttl).min();

        let ecs = reply.edns.as_ref().and_then(|edns| edns.option(EdnsCode::Subnet));
        if let Some(EdnsOption::Subnet(ecs)) = ecs {
            self.scope = Some(ecs.scope_prefix());
        }
    }
}

pub(crate) fn write_json_line(value: &impl Serialize, out: &mut Vec<u8>) {
    // This can fail only for a map whose keys are not strings, and no line has one.
    drop(serde_json::to_writer(&mut *out, value));
    out.push(b'\n');
}
