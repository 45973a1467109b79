//! Protocols that speak in lines: FTP (RFC 959) and RTSP (RFC 2326).

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, Take};
use tokio::net::TcpStream;
use windrose_model::FtpCheck;

/// All that is read in one attempt.
const REPLY_BYTES: u64 = 64 << 10;
const MESSAGE_CHARS: usize = 300;

/// Makes another machine's text fit for one line of a log or a terminal.
pub fn printable(text: &str) -> String {
    text.chars().take(MESSAGE_CHARS).map(|c| if c.is_control() { ' ' } else { c }).collect()
}

struct Lines(BufReader<Take<TcpStream>>);

impl Lines {
    fn new(stream: TcpStream) -> Self {
        Self(BufReader::new(stream.take(REPLY_BYTES)))
    }

    async fn send(&mut self, text: &str) -> Result<(), String> {
        let sent = self.0.get_mut().get_mut().write_all(format!("{text}\r\n").as_bytes()).await;
        sent.map_err(|error| format!("cannot send: {error}"))
    }

    async fn next(&mut self) -> Result<String, String> {
        let mut line = Vec::new();
        self.0
            .read_until(b'\n', &mut line)
            .await
            .map_err(|error| format!("cannot read: {error}"))?;
        match line.ends_with(b"\n") {
            true => Ok(String::from_utf8_lossy(&line).trim_end().into()),
            false if self.0.get_ref().limit() == 0 => {
                Err(format!("the reply is over {} KiB", REPLY_BYTES >> 10))
            }
            false => Err("the server hung up".into()),
        }
    }

    /// The last line of the next final reply, if its code begins with one of `digits`.
    async fn ftp_reply(&mut self, digits: &[char]) -> Result<String, String> {
        loop {
            let mut line = self.next().await?;
            if let Some(code) = line.get(..4).and_then(|it| it.strip_suffix('-')).map(String::from)
            {
                while line != code && !line.starts_with(&format!("{code} ")) {
                    line = self.next().await?;
                }
            }
            if !line.starts_with('1') {
                return if line.starts_with(digits) {
                    Ok(line)
                } else {
                    Err(format!("FTP: {line}"))
                };
            }
        }
    }

    async fn ftp_command(&mut self, command: &str, digits: &[char]) -> Result<String, String> {
        self.send(command).await?;
        self.ftp_reply(digits).await
    }
}

pub(crate) async fn ftp(stream: TcpStream, check: &FtpCheck) -> Result<(), String> {
    let mut lines = Lines::new(stream);
    lines.ftp_reply(&['2']).await?;
    if let Some((user, password)) = &check.login
        && lines.ftp_command(&format!("USER {user}"), &['2', '3']).await?.starts_with('3')
    {
        lines.ftp_command(&format!("PASS {password}"), &['2']).await?;
    }
    if let Some(path) = &check.path {
        // Servers refuse a size in ASCII mode (RFC 3659 §4).
        lines.ftp_command("TYPE I", &['2']).await?;
        lines.ftp_command(&format!("SIZE {path}"), &['2']).await?;
    }
    drop(lines.send("QUIT").await);
    Ok(())
}

pub(crate) async fn rtsp(stream: TcpStream, host: &str, path: Option<&str>) -> Result<(), String> {
    let request = match path {
        Some(path) => format!("DESCRIBE rtsp://{host}{path} RTSP/1.0\r\nAccept: application/sdp"),
        None => format!("OPTIONS rtsp://{host}/ RTSP/1.0"),
    };
    let mut lines = Lines::new(stream);
    lines.send(&format!("{request}\r\nCSeq: 1\r\nUser-Agent: windrose\r\n")).await?;
    let line = lines.next().await?;
    match line.strip_prefix("RTSP/").and_then(|it| it.split_once(' ')) {
        Some((_, status)) if status.starts_with('2') => Ok(()),
        Some((_, status)) => Err(format!("the status is {status}")),
        None => Err(format!("the reply is not RTSP: {line}")),
    }
}
