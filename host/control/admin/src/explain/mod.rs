//! Answers a made-up query with the workers' own code, and says how the answer came about.

mod decision;
mod facts;

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use hickory_proto::op::{Edns, Message, Query};
use hickory_proto::rr::rdata::opt::{ClientSubnet, EdnsCode, EdnsOption};
use hickory_proto::rr::{Name, RecordType};
use tokio::sync::Mutex;
use windrose_answer::{Ingress, Outcome, Request, Responder, Transport};
use windrose_api::{ControlError, Explain, Explanation, Identity};
use windrose_clients::AddressSource;
use windrose_dns::{MAX_MESSAGE, NameBuf, name};
use windrose_model::{Network, parse_name};
use windrose_publisher::{Deployment, Publisher};
use windrose_steer::Steerer;
use windrose_supervisor::blocking;

/// A resolver truncates a client's address to these lengths for ECS (RFC 7871 §11.1).
const ECS_IPV4_PREFIX_LEN: u8 = 24;
const ECS_IPV6_PREFIX_LEN: u8 = 56;

/// Explains answers.
pub(crate) struct Explainer {
    publisher: Arc<Publisher>,
    /// One runs at a time, because each instantiates policies, and needs no token on loopback.
    running: Arc<Mutex<()>>,
}

impl Explainer {
    pub(crate) fn new(publisher: &Arc<Publisher>) -> Self {
        Self { publisher: Arc::clone(publisher), running: Arc::default() }
    }

    /// Explains an answer, if the token covers every service that takes part in it.
    pub(crate) async fn explain(
        &self,
        identity: &Identity,
        request: Explain,
    ) -> Result<Explanation, ControlError> {
        identity.require_service(&request.name)?;

        let running = Arc::clone(&self.running).lock_owned().await;
        let deployment = self.publisher.deployment()?;
        let now_ms = self.publisher.shared().now_ms();
        let explanation = blocking(move || {
            let _running = running;
            explain(request, &deployment, now_ms)
        })
        .await?;

        // An endpoint may be the name of another service.
        for decision in &explanation.decisions {
            identity.require_service(&decision.service)?;
        }
        Ok(explanation)
    }
}

fn explain(
    mut request: Explain,
    deployment: &Deployment,
    now_ms: u64,
) -> Result<Explanation, ControlError> {
    // A CNAME into a subzone is the same for every client, so its target is what is meant.
    let service = deployment.service_named(&request.name);
    if let Some(alias) = service.and_then(|service| service.config().alias.as_ref()) {
        request.name = alias.to_string();
    }

    let question = Question::parse(&request).map_err(ControlError::Invalid)?;
    let first_type = question.record_type.unwrap_or(RecordType::A);
    let first = question.dry_run(first_type, deployment, now_ms)?;

    let forwarder = deployment.snapshot.forwarder.as_ref();
    if first.outcome == Outcome::OutsideZones.label()
        && forwarder.is_some_and(|forwarder| forwarder.allows(question.resolver))
    {
        return Err(ControlError::Invalid(format!(
            "{0} is in no zone, so it is forwarded; see `windrose cache lookup {0}`",
            first.name
        )));
    }
    if question.record_type.is_some() || has_content(&first) {
        return Ok(first);
    }

    let ipv6 = question.dry_run(RecordType::AAAA, deployment, now_ms)?;
    Ok(if has_content(&ipv6) { ipv6 } else { first })
}

fn has_content(explanation: &Explanation) -> bool {
    !explanation.answers.is_empty() || !explanation.decisions.is_empty()
}

/// The query that is to be explained.
struct Question {
    name: Name,
    record_type: Option<RecordType>,
    ecs: Option<Network>,
    resolver: IpAddr,
}

impl Question {
    fn parse(request: &Explain) -> Result<Self, String> {
        Ok(Self {
            name: parse_query_name(&request.name)?,
            record_type: request.record_type.as_deref().map(parse_record_type).transpose()?,
            ecs: request.client.as_deref().map(parse_client).transpose()?,
            resolver: request.resolver.unwrap_or(Ipv4Addr::LOCALHOST.into()),
        })
    }

    fn encode(&self, record_type: RecordType) -> anyhow::Result<Vec<u8>> {
        let mut edns = Edns::new();
        if let Some(network) = self.ecs {
            let subnet = ClientSubnet::new(network.address(), network.prefix_len(), 0);
            edns.options_mut().insert(EdnsOption::Subnet(subnet));
        }

        let mut query = Message::query();
        query.add_query(Query::query(self.name.clone(), record_type)).set_edns(edns);
        Ok(query.to_vec()?)
    }

    /// Returns whether the resolver stands in for the ECS prefix of the encoded query.
    fn ignores_ecs(&self, query: &[u8], deployment: &Deployment) -> bool {
        let mut name = NameBuf::new();
        let ecs = windrose_dns::Query::decode(query, &mut name).and_then(|query| query.edns?.ecs);
        let client = deployment.snapshot.client_db.identify(self.resolver, true, ecs.as_ref());
        ecs.is_some_and(|ecs| ecs.source_prefix_len() > 0) && client.source != AddressSource::Ecs
    }

    /// Answers the query with a responder of its own, which traces its decisions.
    fn dry_run(
        &self,
        record_type: RecordType,
        deployment: &Deployment,
        now_ms: u64,
    ) -> anyhow::Result<Explanation> {
        let query = self.encode(record_type)?;
        let request = Request {
            message: &query,
            source: self.resolver,
            transport: Transport::Tcp,
            ingress: Ingress::Internal,
            now_ms,
        };

        let mut responder = Responder::new(Steerer::dry_run(fastrand::u64(..)));
        let mut buffer = vec![0; MAX_MESSAGE];
        let action = responder.respond(&deployment.snapshot, request, &mut buffer);
        let outcome = action.outcome();
        let reply = Message::from_vec(&buffer[..action.reply_len()])?;

        let scope = match reply.edns.as_ref().and_then(|edns| edns.option(EdnsCode::Subnet)) {
            Some(EdnsOption::Subnet(subnet)) => Some(subnet.scope_prefix()),
            _ => None,
        };
        let traces = responder.steerer.take_traces();
        let decisions =
            traces.iter().filter_map(|trace| decision::report(trace, deployment, now_ms));
        Ok(Explanation {
            name: self.name.to_ascii().trim_end_matches('.').into(),
            record_type: record_type.to_string(),
            client: self.ecs.map(|network| network.to_string()),
            client_ignored: self.ignores_ecs(&query, deployment),
            resolver: self.resolver,
            decisions: decisions.collect(),
            outcome: outcome.label().into(),
            rcode: outcome.rcode().map(|rcode| rcode.to_string()).unwrap_or_default(),
            answers: reply.answers.iter().map(ToString::to_string).collect(),
            ttl: reply.answers.iter().map(|record| record.ttl).min(),
            scope,
        })
    }
}

fn parse_query_name(text: &str) -> Result<Name, String> {
    parse_name(text)
        .and_then(|wire| Name::from_labels(name::labels(&wire)).map_err(|error| error.to_string()))
        .map_err(|cause| format!("{text:?} is not a domain name: {cause}"))
}

fn parse_record_type(text: &str) -> Result<RecordType, String> {
    let record_type = text.to_ascii_uppercase().parse::<RecordType>();
    record_type.map_err(|_| format!("{text:?} is no record type; write one such as A or AAAA"))
}

/// Parses a network, or an address that stands for the network that a resolver would send.
fn parse_client(text: &str) -> Result<Network, String> {
    let network =
        text.parse::<Network>().map_err(|cause| format!("the client {text:?} {cause}"))?;
    if text.contains('/') {
        return Ok(network);
    }
    let is_ipv4 = network.address().is_ipv4();
    Ok(network.truncate(if is_ipv4 { ECS_IPV4_PREFIX_LEN } else { ECS_IPV6_PREFIX_LEN }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_s_address_is_truncated_as_a_resolver_would() {
        let ecs = |text: &str| parse_client(text).unwrap().to_string();
        assert_eq!(ecs("192.0.2.77"), "192.0.2.0/24");
        assert_eq!(ecs("2001:db8:1:2ff::1"), "2001:db8:1:200::/56");
        assert_eq!(ecs("192.0.2.64/26"), "192.0.2.64/26");
    }
}
