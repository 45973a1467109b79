//! One request to a primary, and its replies.

use std::io::ErrorKind;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use windrose_dns::{CLASS_IN, Message, Name, RecordType, encode_question, unix_time};
use windrose_sign::Tsig;

use crate::Primary;

const CONNECTING: Duration = Duration::from_secs(5);
/// For one message.
const PATIENCE: Duration = Duration::from_secs(30);

pub(crate) struct Exchange<'a> {
    stream: TcpStream,
    id: u16,
    question: (Name, RecordType, u16),
    tsig: Option<Tsig<'a>>,
}

impl<'a> Exchange<'a> {
    pub(crate) async fn begin(primary: &Primary<'a>, kind: RecordType) -> Result<Self> {
        let connected = timeout(CONNECTING, TcpStream::connect(primary.address)).await;
        let mut stream = connected
            .unwrap_or_else(|_| Err(ErrorKind::TimedOut.into()))
            .context("cannot connect")?;
        let (id, mut tsig) = (fastrand::u16(..), primary.key.map(Tsig::new));
        let mut request = encode_question(id, 0, primary.zone, kind);
        tsig.iter_mut().for_each(|it| it.sign(&mut request, unix_time()));
        stream.write_all(&[&(request.len() as u16).to_be_bytes(), &request[..]].concat()).await?;
        Ok(Self { stream, id, question: (primary.zone.clone(), kind, CLASS_IN), tsig })
    }

    pub(crate) async fn next(&mut self) -> Result<Message> {
        let read = timeout(PATIENCE, async {
            let mut bytes = vec![0; self.stream.read_u16().await?.into()];
            self.stream.read_exact(&mut bytes).await.map(|_| bytes)
        });
        let bytes = read.await.map_err(|_| anyhow!("it has sent nothing for {PATIENCE:?}"))?;
        let bytes = bytes.context("the connection ended early")?;
        let message = Message::decode(&bytes).context("it has sent a malformed message")?;
        let is_ours = message.is_response()
            && message.id() == self.id
            && !message.is_truncated()
            && message.question.as_ref().is_none_or(|it| *it == self.question);
        ensure!(is_ours, "it has sent something other than the reply");
        let checked =
            self.tsig.as_mut().map_or(Ok(()), |it| it.check(&bytes, &message, unix_time()));
        match (message.rcode(), checked) {
            (0, Ok(())) => Ok(message),
            (0 | 9, Err(cause)) => bail!(cause),
            (2, _) => bail!("it has no copy of the zone (SERVFAIL)"),
            (5 | 9, _) => {
                bail!("it refuses; let it transfer the zone to this server's address or key")
            }
            (code, _) => bail!("it replies with code {code}"),
        }
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.tsig.as_ref().is_none_or(Tsig::is_settled)
    }
}
