//! Asks Windrose where a client at this site would be sent.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use hickory_proto::op::Message;
use hickory_proto::rr::{Name, RData, RecordType};
use tokio::time::timeout;
use windrose_probe::{Asking, ask, resolve_host};

use crate::Host;

const PATIENCE: Duration = Duration::from_secs(2);

/// The result is always one of the host's endpoints, whatever the reply says.
pub(crate) async fn resolve(
    host: &Host,
    name_server: Option<SocketAddr>,
) -> Result<IpAddr, String> {
    let endpoint = match &host.question {
        Some(name) => steer(name, &host.endpoints, name_server).await?,
        None => host.name.trim_matches(['[', ']']).into(),
    };
    match endpoint.parse() {
        Ok(address) => Ok(address),
        Err(_) => {
            let found = resolve_host(endpoint.clone(), 0).await?;
            found.first().map(SocketAddr::ip).ok_or(format!("{endpoint} has no address"))
        }
    }
}

async fn steer(
    name: &str,
    endpoints: &[String],
    server: Option<SocketAddr>,
) -> Result<String, String> {
    let server = server.filter(|it| !it.ip().is_unspecified());
    let server =
        server.ok_or("the name server's address is not known here; set `public` in [server]")?;
    let question = Name::from_ascii(format!("{name}.")).map_err(|it| it.to_string())?;
    // A query may be diverted into a reflection, unless it has a subnet.
    let ways = [Asking::Plainly, Asking::WithOwnSubnet];
    let mut last = format!("{server} does not answer");
    for (kind, way) in
        [RecordType::A, RecordType::AAAA].into_iter().flat_map(|kind| ways.map(|way| (kind, way)))
    {
        match timeout(PATIENCE, ask(server, question.clone(), kind, way)).await {
            Ok(Ok(reply)) => match endpoint_in(&reply, endpoints) {
                Some(endpoint) => return Ok(endpoint),
                None => {
                    last = format!(
                        "{server} gives no endpoint for {name} ({})",
                        reply.metadata.response_code
                    )
                }
            },
            Ok(Err(error)) => return Err(format!("cannot ask {server}: {error}")),
            Err(_) => {}
        }
    }
    Err(last)
}

fn endpoint_in(reply: &Message, endpoints: &[String]) -> Option<String> {
    let mut answers = reply.answers.iter().filter_map(|it| match &it.data {
        RData::CNAME(name) => Some(name.to_ascii().trim_end_matches('.').to_lowercase()),
        data => data.ip_addr().map(|it| it.to_string()),
    });
    answers.find(|it| endpoints.contains(it))
}
