//! DNS queries over UDP, and the `dns` check.

use std::io;
use std::net::SocketAddr;

use hickory_proto::op::{Edns, Message, MessageType, Query, ResponseCode};
use hickory_proto::rr::rdata::opt::{ClientSubnet, EdnsOption};
use hickory_proto::rr::{Name, RecordType};
use windrose_model::{DnsCheck, Network};

use crate::attempt::AttemptError;
use crate::socket::connect_udp;

const MAX_REPLY_BYTES: usize = 4096;

/// Passes if the reply is NOERROR, and either has an answer or is truncated.
pub(crate) async fn check(server: SocketAddr, check: &DnsCheck) -> Result<(), AttemptError> {
    let name = Name::from_ascii(format!("{}.", check.name.trim_end_matches('.')))
        .map_err(|error| format!("{} is not a valid query name: {error}", check.name))?;
    let reply = query_dns(server, name, check.record_type.into(), QueryMode::Recursive)
        .await
        .map_err(|error| AttemptError::from_io(format!("query port {}", server.port()), error))?;

    let rcode = reply.metadata.response_code;
    if rcode != ResponseCode::NoError {
        return Err(format!("the response code is {}: {rcode}", u16::from(rcode)).into());
    }
    if let Some(expected) = &check.expect
        && !reply.answers.iter().any(|record| record.data.to_string().contains(expected))
    {
        return Err(format!("no answer contains {expected:?}").into());
    }
    if reply.answers.is_empty() && !reply.metadata.truncation {
        return Err("the answer section is empty".to_owned().into());
    }
    Ok(())
}

/// The flags and options that a query carries.
#[derive(Clone, Copy, PartialEq)]
pub enum QueryMode {
    /// RD is clear, and there is no EDNS.
    Plain,
    /// RD is set.
    Recursive,
    /// RD is clear, and ECS carries the query's own source address.
    WithEcs,
}

/// Sends one query and waits for its reply, without a timeout. Other datagrams are ignored.
pub async fn query_dns(
    server: SocketAddr,
    name: Name,
    record_type: RecordType,
    mode: QueryMode,
) -> io::Result<Message> {
    let socket = connect_udp(server).await?;

    let mut query = Message::query();
    query.add_query(Query::query(name, record_type));
    query.metadata.recursion_desired = mode == QueryMode::Recursive;
    if mode == QueryMode::WithEcs {
        let source = Network::new(socket.local_addr()?.ip(), 128);
        let ecs = ClientSubnet::new(source.address(), source.prefix_len(), 0);
        let mut edns = Edns::new();
        edns.options_mut().insert(EdnsOption::Subnet(ecs));
        query.set_edns(edns);
    }
    socket.send(&query.to_vec().map_err(io::Error::other)?).await?;

    let mut buffer = vec![0; MAX_REPLY_BYTES];
    loop {
        let length = socket.recv(&mut buffer).await?;
        if let Ok(reply) = Message::from_vec(&buffer[..length])
            && reply.metadata.id == query.metadata.id
            && reply.metadata.message_type == MessageType::Response
        {
            return Ok(reply);
        }
    }
}
