//! The query log's JSON lines.

use std::time::{Duration, UNIX_EPOCH};

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType;
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use serde::Serialize;
use windrose_clients::{Client, group_network, latency_group};
use windrose_dns::{NameBuf, Query, name};
use windrose_model::Network;

use crate::Exchange;

/// Of a reply's answers, and of the characters of each.
const ANSWERS: usize = 16;
const ANSWER_CHARS: usize = 255;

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

pub(crate) fn write(time: Duration, exchange: &Exchange, has_addresses: bool, out: &mut Vec<u8>) {
    let (mut name, client) = (NameBuf::new(), exchange.client.ip());
    let query = Query::decode(exchange.query, &mut name).filter(|it| it.record_type.0 != 0);
    let subnet = query.as_ref().and_then(|it| it.edns?.subnet).map(|it| {
        let group = group_network(Client::in_subnet(it.address()).group());
        Network::new(it.address(), it.prefix()).truncate(if has_addresses {
            128
        } else {
            group.prefix_len()
        })
    });
    let mut line = Line {
        time: humantime::format_rfc3339_micros(UNIX_EPOCH + time).to_string(),
        client: if has_addresses {
            client.to_string()
        } else {
            group_network(latency_group(client)).to_string()
        },
        subnet: subnet.map(|it| it.to_string()),
        transport: if exchange.is_tcp { "tcp" } else { "udp" },
        name: query.as_ref().map(|it| name::to_text(it.name)),
        record_type: query.as_ref().map(|it| it.record_type.to_string()),
        outcome: exchange.outcome,
        rcode: exchange.reply.get(3).map(|it| (it & 0x0f).into()),
        service: (!exchange.service.is_empty()).then(|| name::to_text(exchange.service)),
        reason: exchange.reason,
        policy: exchange.policy,
        ..Line::default()
    };
    if let Ok(reply) = Message::from_vec(exchange.reply) {
        let answers = reply.answers.iter().filter(|it| it.record_type() != RecordType::RRSIG);
        let text = answers
            .take(ANSWERS)
            .map(|it| it.data.to_string().chars().take(ANSWER_CHARS).collect());
        (line.answers, line.rcode) = (text.collect(), Some(reply.metadata.response_code.into()));
        line.ttl = reply.answers.iter().chain(&reply.authorities).map(|it| it.ttl).min();
        if let Some(EdnsOption::Subnet(it)) =
            reply.edns.as_ref().and_then(|it| it.option(EdnsCode::Subnet))
        {
            line.scope = Some(it.scope_prefix());
        }
    }
    write_json(&line, out);
}

pub(crate) fn write_json(value: &impl Serialize, out: &mut Vec<u8>) {
    // Only a map with odd keys could fail, and no line has one.
    drop(serde_json::to_writer(&mut *out, value));
    out.push(b'\n');
}
