//! The least HTTP/1.1 client that will do, since it shares the CPU with what it measures.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

/// One keep-alive connection.
pub struct Client {
    stream: TcpStream,
    answer: Vec<u8>,
}

impl Client {
    pub async fn connect(addr: SocketAddr) -> Result<Self> {
        let stream = TcpStream::connect(addr).await?;
        stream.set_nodelay(true)?;
        Ok(Self { stream, answer: Vec::with_capacity(1024) })
    }

    /// Sends a whole request and reads the whole answer. Anything but 200 is an error.
    pub async fn send(&mut self, request: &[u8]) -> Result<()> {
        self.stream.write_all(request).await?;
        self.answer.clear();
        while !is_complete(&self.answer)? {
            let read = self.stream.read_buf(&mut self.answer).await?;
            ensure!(read > 0, "the server closed the connection");
        }
        ensure!(
            self.answer.starts_with(b"HTTP/1.1 200"),
            "the server answered:\n{}",
            String::from_utf8_lossy(&self.answer)
        );
        Ok(())
    }

    /// The last answer, with its head.
    pub fn answer(&self) -> &[u8] {
        &self.answer
    }
}

fn is_complete(answer: &[u8]) -> Result<bool> {
    let Some(head_len) = memchr::memmem::find(answer, b"\r\n\r\n") else {
        return Ok(false);
    };
    let (_, body_len) = str::from_utf8(&answer[..head_len])?
        .lines()
        .filter_map(|line| line.split_once(':'))
        .find(|(name, _)| name.eq_ignore_ascii_case("content-length"))
        .context("an answer without Content-Length")?;
    Ok(answer.len() >= head_len + 4 + body_len.trim().parse::<usize>()?)
}
