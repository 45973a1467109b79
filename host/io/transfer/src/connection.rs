//! One TCP request to a primary, and its replies.

use std::io::ErrorKind;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use windrose_dns::{CLASS_IN, Message, Name, RecordType, encode_question, unix_time};
use windrose_sign::Tsig;

use crate::Primary;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// The time allowed for each message.
const READ_TIMEOUT: Duration = Duration::from_secs(30);

const NOERROR: u16 = 0;
const SERVFAIL: u16 = 2;
const REFUSED: u16 = 5;
const NOTAUTH: u16 = 9;

pub(crate) struct Connection<'a> {
    stream: TcpStream,
    id: u16,
    question: (Name, RecordType, u16),
    tsig: Option<Tsig<'a>>,
}

impl<'a> Connection<'a> {
    /// Connects to the primary, and sends a query for the zone's name.
    pub(crate) async fn request(primary: &Primary<'a>, query_type: RecordType) -> Result<Self> {
        let mut stream = timeout(CONNECT_TIMEOUT, TcpStream::connect(primary.address))
            .await
            .unwrap_or_else(|_| Err(ErrorKind::TimedOut.into()))
            .context("cannot connect")?;

        let id = fastrand::u16(..);
        let mut request = encode_question(id, 0, primary.zone, query_type);
        let mut tsig = primary.key.map(Tsig::new);
        if let Some(tsig) = &mut tsig {
            tsig.sign(&mut request, unix_time());
        }

        stream.write_all(&[&(request.len() as u16).to_be_bytes(), &request[..]].concat()).await?;
        Ok(Self { stream, id, question: (primary.zone.clone(), query_type, CLASS_IN), tsig })
    }

    /// Reads and verifies the next reply.
    pub(crate) async fn next_reply(&mut self) -> Result<Message> {
        let bytes = timeout(READ_TIMEOUT, self.read_message())
            .await
            .map_err(|_| anyhow!("it sent no message for {READ_TIMEOUT:?}"))?
            .context("the connection ended early")?;
        let message = Message::decode(&bytes).context("it sent a malformed message")?;

        let matches_request = message.is_response()
            && message.id() == self.id
            && !message.is_truncated()
            && message.question.as_ref().is_none_or(|question| *question == self.question);
        ensure!(matches_request, "its reply does not match the request");

        let verified = match &mut self.tsig {
            Some(tsig) => tsig.verify(&bytes, &message, unix_time()),
            None => Ok(()),
        };
        match (message.rcode(), verified) {
            (NOERROR, Ok(())) => Ok(message),
            (NOERROR | NOTAUTH, Err(cause)) => bail!(cause),
            (SERVFAIL, _) => bail!("it has no copy of the zone (SERVFAIL)"),
            (REFUSED | NOTAUTH, _) => {
                bail!("it refuses the request; allow transfers to this server's address or key")
            }
            (rcode, _) => bail!("it replied with RCODE {rcode}"),
        }
    }

    /// Returns whether every reply so far is covered by a TSIG signature, or no key is in use.
    pub(crate) fn is_authenticated(&self) -> bool {
        self.tsig.as_ref().is_none_or(Tsig::is_authenticated)
    }

    async fn read_message(&mut self) -> std::io::Result<Vec<u8>> {
        let length = self.stream.read_u16().await?;
        let mut bytes = vec![0; length.into()];
        self.stream.read_exact(&mut bytes).await?;
        Ok(bytes)
    }
}
