//! Resolves a host through Windrose, as a client at this site would.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use hickory_proto::op::Message;
use hickory_proto::rr::{Name, RData, RecordType};
use tokio::time::timeout;
use windrose_probe::{QueryMode, query_dns, resolve_host};

use crate::request::AllowedHost;

const QUERY_TIMEOUT: Duration = Duration::from_secs(2);

/// Returns the address of one of the host's endpoints. No reply can make it return another.
pub(crate) async fn resolve(
    host: &AllowedHost,
    name_server: Option<SocketAddr>,
) -> Result<IpAddr, String> {
    let endpoint = match &host.query_name {
        Some(name) => query_endpoint(name, &host.endpoints, name_server).await?,
        None => host.name.trim_matches(['[', ']']).into(),
    };
    if let Ok(address) = endpoint.parse() {
        return Ok(address);
    }

    let addresses = resolve_host(endpoint.clone(), 0).await?;
    addresses.first().map(SocketAddr::ip).ok_or(format!("{endpoint} has no address"))
}

/// Queries the name server until it answers with one of `endpoints`.
async fn query_endpoint(
    name: &str,
    endpoints: &[String],
    server: Option<SocketAddr>,
) -> Result<String, String> {
    let server = server
        .filter(|server| !server.ip().is_unspecified())
        .ok_or("the name server's address is not known here; set `public` in [server]")?;
    let qname = Name::from_ascii(format!("{name}.")).map_err(|error| error.to_string())?;

    let mut last_error = format!("{server} does not answer");
    for record_type in [RecordType::A, RecordType::AAAA] {
        // A query without ECS may be diverted into a reflection.
        for mode in [QueryMode::Plain, QueryMode::WithEcs] {
            let query = query_dns(server, qname.clone(), record_type, mode);
            let Ok(reply) = timeout(QUERY_TIMEOUT, query).await else { continue };
            let reply = reply.map_err(|error| format!("cannot query {server}: {error}"))?;
            if let Some(endpoint) = find_endpoint(&reply, endpoints) {
                return Ok(endpoint);
            }

            let rcode = reply.metadata.response_code;
            last_error = format!("{server} returned no endpoint for {name} ({rcode})");
        }
    }
    Err(last_error)
}

fn find_endpoint(reply: &Message, endpoints: &[String]) -> Option<String> {
    let mut answers = reply.answers.iter().filter_map(|record| match &record.data {
        RData::CNAME(name) => Some(name.to_ascii().trim_end_matches('.').to_lowercase()),
        rdata => rdata.ip_addr().map(|address| address.to_string()),
    });
    answers.find(|answer| endpoints.contains(answer))
}
