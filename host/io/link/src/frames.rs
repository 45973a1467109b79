//! Sends and receives messages, each prefixed by its length in four bytes, big-endian.

use std::io::{Error, ErrorKind, Result};
use std::time::Duration;

use futures_util::{SinkExt, TryStreamExt};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{ReadHalf, WriteHalf};
use tokio::time::timeout;
use tokio_util::bytes::Bytes;
use tokio_util::codec::{FramedRead, FramedWrite, LengthDelimitedCodec};
use windrose_probe::printable;

use crate::tls::{Stream, explain_key_error};

/// The protocol version. Raise it for a change that an older release would misread.
const VERSION: u32 = 1;
/// Each end sends a message at least this often.
pub const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// A link is dead if a read or a write takes this long. This also limits how long an attacker can
/// delay a report.
const IO_TIMEOUT: Duration = Duration::from_secs(10);
/// This leaves room for a check with the largest `ca_file`.
const MAX_FRAME_BYTES: usize = 9 << 20;
/// This is several times the nesting of any real message. Each level uses stack.
const MAX_DEPTH: usize = 32;
const PEER_CLOSED: &str = "the peer closed the connection";

/// The sending half of a link.
pub struct Sender(FramedWrite<WriteHalf<Stream>, LengthDelimitedCodec>);

/// The receiving half of a link.
pub struct Receiver(FramedRead<ReadHalf<Stream>, LengthDelimitedCodec>);

/// The first message from each end.
#[derive(Serialize, Deserialize)]
struct Hello {
    version: u32,
}

/// Checks that both ends use the same protocol version, and splits the stream.
pub async fn exchange_hello(stream: Stream) -> Result<(Sender, Receiver)> {
    let (reader, writer) = tokio::io::split(stream);
    let codec = LengthDelimitedCodec::builder().max_frame_length(MAX_FRAME_BYTES).new_codec();
    let mut sender = Sender(FramedWrite::new(writer, codec.clone()));
    let mut receiver = Receiver(FramedRead::new(reader, codec));

    // A read error takes precedence, because that is how we learn that our key was rejected.
    let sent = sender.send(&Hello { version: VERSION }).await;
    match receiver.next().await? {
        Ok(Hello { version: VERSION }) => sent.map(|()| (sender, receiver)),
        Ok(Hello { version }) => Err(Error::other(format!(
            "the peer uses link protocol version {version}, and we use {VERSION}; upgrade the older one"
        ))),
        Err(_) => Err(Error::other("the peer does not use the Windrose link protocol")),
    }
}

impl Sender {
    /// Sends a message, and flushes it.
    pub async fn send(&mut self, message: &impl Serialize) -> Result<()> {
        let frame = rmp_serde::to_vec_named(message).map_err(Error::other)?;
        with_timeout(self.0.send(Bytes::from(frame))).await
    }
}

impl Receiver {
    /// Receives the next message. The inner error means that the message could not be decoded, and
    /// leaves the link usable.
    pub async fn next<T: DeserializeOwned>(&mut self) -> Result<std::result::Result<T, String>> {
        let frame = with_timeout(self.0.try_next()).await?;
        let frame = frame.ok_or_else(|| Error::other(PEER_CLOSED))?;

        let mut deserializer = rmp_serde::Deserializer::from_read_ref(&frame);
        deserializer.set_max_depth(MAX_DEPTH);
        Ok(T::deserialize(&mut deserializer).map_err(|error| printable(&error.to_string())))
    }
}

async fn with_timeout<T>(operation: impl Future<Output = Result<T>>) -> Result<T> {
    match timeout(IO_TIMEOUT, operation).await {
        Err(_) => Err(Error::other(format!("the peer has not responded for {IO_TIMEOUT:?}"))),
        Ok(Err(error)) if error.kind() == ErrorKind::UnexpectedEof => {
            Err(Error::other(PEER_CLOSED))
        }
        Ok(result) => result.map_err(explain_key_error),
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;
    use crate::{Acceptor, Connector, Identity};

    const HELLO: &[u8; 14] = b"\0\0\0\x0a\x81\xa7version\x01";

    /// Returns one end of a link, and the peer's plain TLS stream, on which our hello is unread.
    async fn link() -> (Sender, Receiver, Stream) {
        let directory = tempfile::tempdir().unwrap();
        let identity = Identity::open(directory.path()).unwrap();
        let acceptor = Acceptor::new(&identity, |_| true).unwrap();
        let connector = Connector::new(&identity, identity.public).unwrap();

        let (near, far) = tokio::io::duplex(1 << 16);
        let ((ours, _), mut peer) =
            tokio::try_join!(acceptor.accept(Box::new(near)), connector.connect(Box::new(far)))
                .unwrap();

        peer.write_all(HELLO).await.unwrap();
        let (sender, receiver) = exchange_hello(ours).await.unwrap();
        (sender, receiver, peer)
    }

    #[tokio::test]
    async fn a_frame_is_a_four_byte_length_and_the_message() {
        let (_sender, _receiver, mut peer) = link().await;

        let mut frame = [0; HELLO.len()];
        peer.read_exact(&mut frame).await.unwrap();
        assert_eq!(&frame, HELLO);
    }

    #[tokio::test]
    async fn an_unknown_message_is_skipped_and_an_oversized_one_is_an_error() {
        let (_sender, mut receiver, mut peer) = link().await;
        peer.write_all(b"\0\0\0\x02\xa1x\0\0\0\x01\x07").await.unwrap();
        peer.write_u32(MAX_FRAME_BYTES as u32 + 1).await.unwrap();

        assert!(receiver.next::<u8>().await.unwrap().is_err());
        assert_eq!(receiver.next::<u8>().await.unwrap(), Ok(7));
        assert_eq!(receiver.next::<u8>().await.unwrap_err().kind(), ErrorKind::InvalidData);
    }
}
