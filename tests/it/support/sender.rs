//! Posting webhooks as Stripe does.

use std::net::SocketAddr;

use super::{Response, SECRET, client, sign};

/// Posts to one account's URL with one secret. Cheap to clone into tasks.
#[derive(Clone)]
pub struct Sender {
    client: reqwest::Client,
    addr: SocketAddr,
    path: String,
    secret: String,
}

impl Sender {
    /// For the account `default`.
    pub fn new(addr: SocketAddr) -> Self {
        Self { client: client(), addr, path: "/webhook/stripe".to_owned(), secret: SECRET.to_owned() }
    }

    pub fn account(self, name: &str, secret: &str) -> Self {
        self.path(&format!("/webhook/stripe/{name}")).secret(secret)
    }

    pub fn path(mut self, path: &str) -> Self {
        self.path = path.to_owned();
        self
    }

    pub fn secret(mut self, secret: &str) -> Self {
        self.secret = secret.to_owned();
        self
    }

    pub async fn post(&self, body: impl AsRef<[u8]>) -> Response {
        self.try_post(body).await.unwrap()
    }

    /// An error means that no answer came.
    pub async fn try_post(&self, body: impl AsRef<[u8]>) -> reqwest::Result<Response> {
        let signature = sign(&self.secret, &body);
        Response::to(self.request(Some(&signature), body)).await
    }

    /// Posts with this `Stripe-Signature`, or with none.
    pub async fn post_signed(&self, signature: Option<&str>, body: impl AsRef<[u8]>) -> Response {
        Response::to(self.request(signature, body)).await.unwrap()
    }

    /// The head of a signed request for `body`, to send on a `RawConnection`.
    pub fn head(&self, body: impl AsRef<[u8]>) -> String {
        format!(
            "POST {} HTTP/1.1\r\nHost: {}\r\nStripe-Signature: {}\r\nContent-Length: {}\r\n\r\n",
            self.path,
            self.addr,
            sign(&self.secret, &body),
            body.as_ref().len(),
        )
    }

    fn request(&self, signature: Option<&str>, body: impl AsRef<[u8]>) -> reqwest::RequestBuilder {
        let request = self
            .client
            .post(format!("http://{}{}", self.addr, self.path))
            .header("Content-Type", "application/json; charset=utf-8")
            .body(body.as_ref().to_vec());
        match signature {
            Some(signature) => request.header("Stripe-Signature", signature),
            None => request,
        }
    }
}
