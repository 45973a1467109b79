//! Answers a made-up query with the cores' own code, and says how the answer came about.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use hickory_proto::op::{Edns, Message, Query};
use hickory_proto::rr::rdata::opt::{ClientSubnet, EdnsCode, EdnsOption};
use hickory_proto::rr::{Name, RecordType};
use tokio::sync::Mutex;
use windrose_answer::{Ingress, Outcome, Request, Responder, Transport};
use windrose_clients::{Inquiry, Occasion, RoundTrip, World};
use windrose_dns::{MAX_MESSAGE, name};
use windrose_model::{Network, parse_name};
use windrose_policy::{Event, Fact, Family, Role};
use windrose_steer::{Call, Decider, Steerer, Trace, reasons, salt};

use crate::api::{CallReport, DecisionReport, EndpointReport, Explain, Explanation};
use crate::control::Current;
use crate::{Control, Refusal};

impl Control {
    pub(crate) async fn explain(self: &Arc<Self>, asked: Explain) -> Result<Explanation, Refusal> {
        // Each one builds instances, and needs no token.
        static TURN: Mutex<()> = Mutex::const_new(());
        let (turn, current) = (TURN.lock().await, self.current().await?);
        let explained = self.blocking(move |control| {
            let _turn = turn;
            // An alias into a subzone is the same for all, so what is meant is the name that it leads to.
            let alias =
                current.service(&asked.name).ok().and_then(|it| it.service.config.alias.as_ref());
            let asked = Explain { name: alias.map_or(asked.name, ToString::to_string), ..asked };
            let question = Question::read(&asked).map_err(Refusal::Invalid)?;
            let explain = |kind| question.explain(kind, &current, control.board.now());
            let first = explain(question.record_type.unwrap_or(RecordType::A))?;
            let front = current.deployment.snapshot.forward.as_ref();
            if first.outcome == Outcome::OutsideZones.label()
                && front.is_some_and(|it| it.allows(question.resolver))
            {
                let message = format!(
                    "{0} is in no zone, so it is forwarded; see `windrose cache lookup {0}`",
                    first.name
                );
                return Err(Refusal::Invalid(message));
            }
            if question.record_type.is_some() || first.has_content() {
                return Ok(first);
            }
            Ok(Some(explain(RecordType::AAAA)?).filter(Explanation::has_content).unwrap_or(first))
        });
        explained.await?
    }
}

impl Explanation {
    fn has_content(&self) -> bool {
        !self.answers.is_empty() || !self.decisions.is_empty()
    }
}

struct Question {
    name: Name,
    record_type: Option<RecordType>,
    subnet: Option<Network>,
    resolver: IpAddr,
}

impl Question {
    fn read(asked: &Explain) -> Result<Self, String> {
        let name = parse_name(&asked.name)
            .and_then(|it| Name::from_labels(name::labels(&it)).map_err(|it| it.to_string()))
            .map_err(|cause| format!("{:?} is not a domain name: {cause}", asked.name))?;
        let record_type = asked.record_type.as_ref().map(|text| {
            let unknown = |_| format!("{text:?} is no record type; write one such as A or AAAA");
            text.to_ascii_uppercase().parse().map_err(unknown)
        });
        let subnet = asked.client.as_ref().map(|text| {
            let network =
                text.parse::<Network>().map_err(|it| format!("the client {text:?} {it}"))?;
            // A resolver cuts an address to this before it sends it (RFC 7871 §11.1).
            let usual = if network.address().is_ipv4() { 24 } else { 56 };
            Ok::<_, String>(if text.contains('/') { network } else { network.truncate(usual) })
        });
        Ok(Self {
            name,
            record_type: record_type.transpose()?,
            subnet: subnet.transpose()?,
            resolver: asked.resolver.unwrap_or(Ipv4Addr::LOCALHOST.into()),
        })
    }

    fn explain(
        &self,
        kind: RecordType,
        current: &Current,
        now: u64,
    ) -> anyhow::Result<Explanation> {
        let (mut query, mut edns) = (Message::query(), Edns::new());
        let subnet = self.subnet.map(|it| ClientSubnet::new(it.address(), it.prefix_len(), 0));
        subnet.into_iter().for_each(|it| edns.options_mut().insert(EdnsOption::Subnet(it)));
        query.add_query(Query::query(self.name.clone(), kind)).set_edns(edns);
        let (message, transport) = (&query.to_vec()?, Transport::Tcp);
        let request =
            Request { message, source: self.resolver, transport, ingress: Ingress::Internal, now };

        let mut responder = Responder::new(Steerer::rehearsal(fastrand::u64(..)));
        let mut reply = vec![0; MAX_MESSAGE];
        let action = responder.respond(&current.deployment.snapshot, request, &mut reply);
        let outcome = action.outcome();
        let reply = Message::from_vec(&reply[..action.reply_len()])?;
        let scope = match reply.edns.as_ref().and_then(|it| it.option(EdnsCode::Subnet)) {
            Some(EdnsOption::Subnet(subnet)) => Some(subnet.scope_prefix()),
            _ => None,
        };
        let traces = responder.steerer.take_traces();
        Ok(Explanation {
            name: self.name.to_ascii().trim_end_matches('.').into(),
            record_type: kind.to_string(),
            client: self.subnet.map(|it| it.to_string()),
            resolver: self.resolver,
            decisions: traces.iter().filter_map(|trace| decision(trace, current, now)).collect(),
            outcome: outcome.label().into(),
            rcode: outcome.rcode().map(|it| it.to_string()).unwrap_or_default(),
            answers: reply.answers.iter().map(ToString::to_string).collect(),
            ttl: reply.answers.iter().map(|record| record.ttl).min(),
            scope,
        })
    }
}

fn decision(trace: &Trace, current: &Current, now: u64) -> Option<DecisionReport> {
    let (config, watched) = (&trace.service, current.deployment.get(&trace.service.name)?);
    let states = watched.states(&current.drains);
    let report = |(index, (eligible, reason)): (usize, _)| {
        let endpoint = &config.pool.endpoints[index];
        EndpointReport {
            address: endpoint.address.to_string(),
            site: endpoint.site.as_ref().map(|site| site.name.clone()),
            weight: endpoint.weight,
            load: states[index].load,
            eligible,
            reason,
            error: watched.error(index),
        }
    };
    let policies = watched.service.policies();
    let trial = |role: Role| Some(format!("{}: {}", role.key(), policies.trial(role)?.terms.mode));
    Some(DecisionReport {
        service: watched.name.clone(),
        family: if trace.family == Family::Ipv4 { "ipv4" } else { "ipv6" }.into(),
        endpoints: reasons(config, &states, trace.family)
            .into_iter()
            .enumerate()
            .map(report)
            .collect(),
        trials: Role::ALL.into_iter().filter_map(trial).collect(),
        hold: trace.hold,
        calls: trace
            .calls
            .iter()
            .map(|it| call(it, trace, &current.deployment.snapshot.world, now))
            .collect(),
    })
}

fn call(call: &Call, trace: &Trace, world: &Arc<World>, now: u64) -> CallReport {
    let (mut log, mut fault) = (Vec::new(), None);
    for event in &call.events {
        match event {
            Event::Log { message, .. } => log.push(message.clone()),
            Event::Fault { fault: it, .. } => fault = Some(it.to_string()),
        }
    }
    if let Some(binding) = call.decider.binding().filter(|it| it.is_resting(now)) {
        let cause = binding.last_fault().map(|it| format!(": {it}")).unwrap_or_default();
        fault = call.result.is_none().then(|| format!("it is resting after a fault{cause}"));
    }
    let address =
        |&index: &u16| trace.service.pool.endpoints[usize::from(index)].address.to_string();
    let of_role = |role| call.result.as_ref().filter(|_| call.role == role);
    CallReport {
        role: call.role,
        part: call.part,
        policy: match &call.decider {
            Decider::Constant(_) => None,
            Decider::Policy(binding) => Some(binding.name().into()),
        },
        facts: call.usage.read.iter().map(|fact| fact.name().into()).collect(),
        values: call.usage.read.iter().flat_map(|fact| values(fact, trace, world, now)).collect(),
        picks: of_role(Role::Select).iter().flat_map(|it| &it.endpoints).map(address).collect(),
        ttl: of_role(Role::Ttl).map(|choice| choice.ttl),
        fuel: call.usage.fuel,
        log,
        fault,
    }
}

/// Reads a fact again, to show it. Latency is shown for all the service's sites.
fn values(fact: Fact, trace: &Trace, world: &Arc<World>, now: u64) -> Vec<String> {
    let mut inquiry = Inquiry::default();
    inquiry.begin(
        world,
        trace.client,
        Occasion { now_ms: now, salt: salt(&trace.service), ..Occasion::default() },
    );
    let letters = |code: [u8; 2]| code.escape_ascii().to_string();
    let show = |what: &str, value: Option<String>| {
        format!("{what}: {}", value.as_deref().unwrap_or("unknown"))
    };
    let value = match fact {
        Fact::Group | Fact::Previous => return Vec::new(),
        Fact::Location => {
            inquiry.location().map(|[latitude, longitude]| format!("{latitude:.2}, {longitude:.2}"))
        }
        Fact::Country => inquiry.country().map(letters),
        Fact::Continent => inquiry.continent().map(letters),
        Fact::Asn => inquiry.asn().map(|it| it.to_string()),
        Fact::Demand => inquiry.demand().map(|it| {
            format!("{:.2} a second, of {:.2} from {} groups", it.rate, it.total, it.groups)
        }),
        Fact::Latency => {
            let describe = |RoundTrip { milliseconds, age, partial, reflected, confidence }| {
                let source = match (age, partial, reflected) {
                    (0, ..) => ", by a rule".into(),
                    (_, true, _) => format!(" to a router on the way, {age} s old"),
                    (.., true) => format!(" by reflection, {age} s old"),
                    _ => format!(", {age} s old"),
                };
                format!(
                    "{milliseconds:.1} ms{source}{}",
                    confidence.map(|it| format!(", confidence {it:.2}")).unwrap_or_default()
                )
            };
            let sites = trace.service.pool.endpoints.iter().filter_map(|it| it.site.as_ref());
            let sites: BTreeMap<_, _> = sites.map(|site| (&site.name, site.id)).collect();
            let line =
                |(name, id)| show(&format!("latency to {name}"), inquiry.latency(id).map(describe));
            return sites.into_iter().map(line).collect();
        }
    };
    vec![show(fact.name(), value)]
}
