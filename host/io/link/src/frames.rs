//! Messages on a stream, each after its length in four bytes.

use std::io::{Error, ErrorKind, Result};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::time::timeout;

use crate::tls::{Stream, explain_key_error};

/// Raise it for a change that an older release would misread.
const VERSION: u32 = 1;
/// Each end says something at least this often.
pub const HEARTBEAT: Duration = Duration::from_secs(1);
/// A link that is silent, or takes nothing, for this long is dead. This also bounds how late a
/// report that someone has held back can arrive.
const PATIENCE: Duration = Duration::from_secs(10);
/// Room for a check with the largest `ca_file`.
const FRAME_BYTES: u32 = 9 << 20;
/// Several times that of any message. Each level of a stranger's nesting takes stack.
const DEPTH: usize = 32;

pub struct Sender(WriteHalf<Stream>);
pub struct Receiver(ReadHalf<Stream>);

/// The first message, from each end.
#[derive(Serialize, Deserialize)]
struct Hello {
    version: u32,
}

pub async fn greet(stream: Stream) -> Result<(Sender, Receiver)> {
    let (reader, writer) = tokio::io::split(stream);
    let (mut sender, mut receiver) = (Sender(writer), Receiver(reader));
    // If our key was refused, it is reading that says so.
    let sent = sender.send(&Hello { version: VERSION }).await;
    match receiver.next().await? {
        Ok(Hello { version: VERSION }) => sent.map(|()| (sender, receiver)),
        Ok(Hello { version }) => Err(Error::other(format!(
            "it speaks version {version} of the link, and we speak {VERSION}; upgrade the older one"
        ))),
        Err(_) => Err(Error::other("it does not speak as Windrose does")),
    }
}

impl Sender {
    pub async fn send(&mut self, message: &impl Serialize) -> Result<()> {
        let body = rmp_serde::to_vec_named(message).map_err(Error::other)?;
        let frame = [&(body.len() as u32).to_be_bytes(), &body[..]].concat();
        within_patience(async {
            self.0.write_all(&frame).await?;
            self.0.flush().await
        })
        .await
    }
}

impl Receiver {
    /// The inner error is for a message that was not understood, after which the link goes on.
    pub async fn next<T: DeserializeOwned>(&mut self) -> Result<std::result::Result<T, String>> {
        let body = within_patience(async {
            let length = self.0.read_u32().await?;
            if length > FRAME_BYTES {
                return Err(Error::other("a message is too long"));
            }
            let mut body = vec![0; length as usize];
            self.0.read_exact(&mut body).await.map(|_| body)
        });
        let body = body.await?;
        let mut reader = rmp_serde::Deserializer::from_read_ref(&body);
        reader.set_max_depth(DEPTH);
        Ok(T::deserialize(&mut reader)
            .map_err(|error| windrose_probe::printable(&error.to_string())))
    }
}

async fn within_patience<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    match timeout(PATIENCE, work).await {
        Err(_) => Err(Error::other(format!("it has been silent for {PATIENCE:?}"))),
        Ok(Err(error)) if error.kind() == ErrorKind::UnexpectedEof => {
            Err(Error::other("it has hung up"))
        }
        Ok(result) => result.map_err(explain_key_error),
    }
}
