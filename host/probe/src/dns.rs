//! One DNS query over UDP.

use std::io;
use std::net::SocketAddr;

use hickory_proto::op::{Message, MessageType, Query, ResponseCode};
use hickory_proto::rr::{Name, RecordType};
use windrose_config::Dns;

use crate::attempt::{Failure, udp_to};

/// The reply must be NOERROR, and hold an answer unless it is truncated.
pub(crate) async fn check(server: SocketAddr, check: &Dns) -> Result<(), Failure> {
    let name = Name::from_ascii(format!("{}.", check.name.trim_end_matches('.')));
    let name = name.map_err(|error| format!("{} cannot be asked for: {error}", check.name))?;
    let reply = ask(server, name, check.record_type.into(), true).await;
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

/// Datagrams that are no reply to the query are passed over.
pub(crate) async fn ask(
    server: SocketAddr,
    name: Name,
    kind: RecordType,
    recurse: bool,
) -> io::Result<Message> {
    let (mut query, socket, mut buffer) = (Message::query(), udp_to(server).await?, vec![0; 4096]);
    query.add_query(Query::query(name, kind)).metadata.recursion_desired = recurse;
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
