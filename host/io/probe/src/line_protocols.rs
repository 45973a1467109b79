//! Checks for line-based protocols: FTP (RFC 959) and RTSP (RFC 2326).

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, Take};
use tokio::net::TcpStream;
use windrose_model::FtpCheck;

/// This limits the total that one attempt reads.
const MAX_REPLY_BYTES: u64 = 64 << 10;

// The first digit of an FTP reply code gives its class.
const PRELIMINARY: char = '1';
const COMPLETION: char = '2';
const INTERMEDIATE: char = '3';

struct Connection(BufReader<Take<TcpStream>>);

impl Connection {
    fn new(stream: TcpStream) -> Self {
        Self(BufReader::new(stream.take(MAX_REPLY_BYTES)))
    }

    async fn write_line(&mut self, text: &str) -> Result<(), String> {
        let stream = self.0.get_mut().get_mut();
        let line = format!("{text}\r\n");
        stream.write_all(line.as_bytes()).await.map_err(|error| format!("cannot send: {error}"))
    }

    async fn read_line(&mut self) -> Result<String, String> {
        let mut line = Vec::new();
        self.0
            .read_until(b'\n', &mut line)
            .await
            .map_err(|error| format!("cannot read: {error}"))?;

        if line.ends_with(b"\n") {
            Ok(String::from_utf8_lossy(&line).trim_end().into())
        } else if self.0.get_ref().limit() == 0 {
            Err(format!("the reply is over {} KiB", MAX_REPLY_BYTES >> 10))
        } else {
            Err("the server closed the connection".into())
        }
    }

    /// Reads the next reply that is not preliminary, and returns its last line. Fails unless the
    /// reply's class is one of those `accepted`.
    async fn ftp_reply(&mut self, accepted: &[char]) -> Result<String, String> {
        loop {
            let mut line = self.read_line().await?;

            // A multi-line reply begins with "CODE-", and ends with "CODE ".
            let multi_line_code = line.get(..4).and_then(|start| start.strip_suffix('-'));
            if let Some(code) = multi_line_code.map(String::from) {
                while line != code && !line.starts_with(&format!("{code} ")) {
                    line = self.read_line().await?;
                }
            }

            if line.starts_with(accepted) {
                return Ok(line);
            }
            if !line.starts_with(PRELIMINARY) {
                return Err(format!("FTP: {line}"));
            }
        }
    }

    async fn ftp_command(&mut self, command: &str, accepted: &[char]) -> Result<String, String> {
        self.write_line(command).await?;
        self.ftp_reply(accepted).await
    }
}

/// Reads the greeting, then logs in and requests a file's size if the check says so.
pub(crate) async fn check_ftp(stream: TcpStream, check: &FtpCheck) -> Result<(), String> {
    let mut connection = Connection::new(stream);
    connection.ftp_reply(&[COMPLETION]).await?;

    if let Some((user, password)) = &check.login {
        let reply =
            connection.ftp_command(&format!("USER {user}"), &[COMPLETION, INTERMEDIATE]).await?;
        if reply.starts_with(INTERMEDIATE) {
            connection.ftp_command(&format!("PASS {password}"), &[COMPLETION]).await?;
        }
    }

    if let Some(path) = &check.path {
        // Servers refuse SIZE in ASCII mode (RFC 3659 §4).
        connection.ftp_command("TYPE I", &[COMPLETION]).await?;
        connection.ftp_command(&format!("SIZE {path}"), &[COMPLETION]).await?;
    }

    drop(connection.write_line("QUIT").await);
    Ok(())
}

/// Sends DESCRIBE for a path, or else OPTIONS, and passes on a 2xx status.
pub(crate) async fn check_rtsp(
    stream: TcpStream,
    host: &str,
    path: Option<&str>,
) -> Result<(), String> {
    let request = match path {
        Some(path) => format!("DESCRIBE rtsp://{host}{path} RTSP/1.0\r\nAccept: application/sdp"),
        None => format!("OPTIONS rtsp://{host}/ RTSP/1.0"),
    };
    let mut connection = Connection::new(stream);
    connection.write_line(&format!("{request}\r\nCSeq: 1\r\nUser-Agent: windrose\r\n")).await?;

    let line = connection.read_line().await?;
    match line.strip_prefix("RTSP/").and_then(|rest| rest.split_once(' ')) {
        Some((_, status)) if status.starts_with('2') => Ok(()),
        Some((_, status)) => Err(format!("the status is {status}")),
        None => Err(format!("the reply is not RTSP: {line}")),
    }
}
