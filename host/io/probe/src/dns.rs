//! One DNS query over UDP.

use std::io;
use std::net::SocketAddr;

use hickory_proto::op::{Edns, Message, MessageType, Query, ResponseCode};
use hickory_proto::rr::rdata::opt::{ClientSubnet, EdnsOption};
use hickory_proto::rr::{Name, RecordType};
use windrose_model::{DnsCheck, Network};

use crate::attempt::{Failure, udp_to};

/// The reply must be NOERROR, and hold an answer unless it is truncated.
pub(crate) async fn check(server: SocketAddr, check: &DnsCheck) -> Result<(), Failure> {
    let name = Name::from_ascii(format!("{}.", check.name.trim_end_matches('.')));
    let name = name.map_err(|error| format!("{} cannot be asked for: {error}", check.name))?;
    let reply = ask(server, name, check.record_type.into(), Asking::ToRecurse).await;
    let reply = reply.map_err(|it| Failure::of_io(format!("ask port {}", server.port()), it))?;
    let holds = |text: &String| reply.answers.iter().any(|it| it.data.to_string().contains(text));
    Err(Failure::Endpoint(match (reply.metadata.response_code, &check.expect) {
        (ResponseCode::NoError, Some(text)) if !holds(text) => {
            format!("no answer contains {text:?}")
        }
        (ResponseCode::NoError, _) if reply.answers.is_empty() && !reply.metadata.truncation => {
            "the reply holds no answer".into()
        }
        (ResponseCode::NoError, _) => return Ok(()),
        (code, _) => format!("the response code is {}: {code}", u16::from(code)),
    }))
}

#[derive(Clone, Copy, PartialEq)]
pub enum Asking {
    Plainly,
    ToRecurse,
    /// With the address that the query leaves from as its client subnet.
    WithOwnSubnet,
}

/// Datagrams that are no reply to the query are passed over.
pub async fn ask(
    server: SocketAddr,
    name: Name,
    kind: RecordType,
    way: Asking,
) -> io::Result<Message> {
    let (mut query, socket, mut buffer) = (Message::query(), udp_to(server).await?, vec![0; 4096]);
    query.add_query(Query::query(name, kind)).metadata.recursion_desired = way == Asking::ToRecurse;
    if way == Asking::WithOwnSubnet {
        let (own, mut edns) = (Network::new(socket.local_addr()?.ip(), 128), Edns::new());
        edns.options_mut().insert(EdnsOption::Subnet(ClientSubnet::new(
            own.address(),
            own.prefix_len(),
            0,
        )));
        query.set_edns(edns);
    }
    socket.send(&query.to_vec().map_err(io::Error::other)?).await?;
    loop {
        let length = socket.recv(&mut buffer).await?;
        if let Ok(reply) = Message::from_vec(&buffer[..length])
            && (reply.metadata.id, reply.metadata.message_type)
                == (query.metadata.id, MessageType::Response)
        {
            return Ok(reply);
        }
    }
}
