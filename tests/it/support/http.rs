//! HTTP clients: an ordinary one, and a bare socket for what that would not send.

use std::net::SocketAddr;

use reqwest::header::HeaderMap;
use reqwest::{Client, RequestBuilder};
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::tls::crypto_provider;
use super::wait::PATIENCE;

/// Uses no proxy and follows no redirect.
pub fn client() -> Client {
    crypto_provider();
    Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .redirect(reqwest::redirect::Policy::none())
        .timeout(PATIENCE)
        .build()
        .unwrap()
}

pub async fn get(url: &str) -> Response {
    Response::to(client().get(url)).await.unwrap()
}

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Response {
    /// Sends `request` and reads the whole answer.
    pub async fn to(request: RequestBuilder) -> reqwest::Result<Self> {
        let response = request.send().await?;
        Ok(Self {
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            text: String::from_utf8_lossy(&response.bytes().await?).into_owned(),
        })
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    /// Asserts a 200, and gives the subjects in order of name: none if the event was filtered.
    #[track_caller]
    pub fn subjects(&self) -> Vec<String> {
        assert_eq!(self.status, 200, "{}", self.text);
        let body = self.json();
        if body["filtered"] == true {
            return Vec::new();
        }
        let mut subjects: Vec<String> = serde_json::from_value(body["subjects"].clone()).unwrap();
        subjects.sort();
        subjects
    }

    /// Asserts the `filtered` answer, and gives its reason.
    #[track_caller]
    pub fn filtered(&self) -> String {
        let body = self.json();
        let filtered = self.status == 200 && body["received"] == true && body["filtered"] == true;
        assert!(filtered, "not filtered: {} {}", self.status, self.text);
        body["reason"].as_str().unwrap().to_owned()
    }

    /// Asserts this status and `{"error": error}`.
    #[track_caller]
    pub fn refused(&self, status: u16, error: &str) {
        let expected = (status, serde_json::json!({"error": error}));
        assert_eq!((self.status, self.json()), expected);
    }
}

pub struct RawConnection(TcpStream);

impl RawConnection {
    pub async fn open(addr: SocketAddr) -> Self {
        Self(TcpStream::connect(addr).await.unwrap())
    }

    /// `false` if the server has closed the connection.
    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) -> bool {
        self.0.write_all(bytes.as_ref()).await.is_ok()
    }

    /// Reads the head of the next answer. `None` if the server closes without one.
    pub async fn status(&mut self) -> Option<u16> {
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            let byte = timeout(PATIENCE, self.0.read_u8()).await;
            head.push(byte.expect("the server answers or closes").ok()?);
        }
        let head = String::from_utf8_lossy(&head);
        head.split(' ').nth(1)?.parse().ok()
    }

    /// Waits until the server closes the connection, and gives what it sent.
    pub async fn closed(&mut self) -> String {
        let mut rest = Vec::new();
        let read = timeout(PATIENCE, self.0.read_to_end(&mut rest)).await;
        assert!(read.is_ok(), "the server keeps the connection open");
        String::from_utf8_lossy(&rest).into_owned()
    }
}
