//! Getting a message to a chat or a mailbox. An error here holds neither a URL nor the receiver's words.

use std::time::Duration;

use anyhow::anyhow;
use lettre::message::header::{ContentType, To};
use lettre::{SmtpTransport, Transport};
use reqwest::header::CONTENT_TYPE;
use reqwest::{Client, RequestBuilder};
use serde_json::json;
use url::Url;

use super::message::Message;
use crate::config::alerts::{AlertSettings, Mail};
use crate::config::setting::{ALERT_URL, HEARTBEAT_URL, SMTP_URL};
use crate::http_client;

/// For one request, or one step of SMTP.
const TIMEOUT: Duration = Duration::from_secs(10);
/// The longest that sending takes.
pub(super) const PATIENCE: Duration = Duration::from_secs(30);

pub enum Receiver {
    Url(Client, Url),
    Mail(Box<(SmtpTransport, Mail)>),
}

pub struct Heartbeat(Client, Url);

impl Receiver {
    pub fn all(settings: &AlertSettings) -> anyhow::Result<Vec<Self>> {
        let mut all = Vec::new();
        if let Some(url) = &settings.url {
            all.push(Self::Url(client(url)?, url.clone()));
        }
        if let Some(mail) = &settings.mail {
            all.push(Self::Mail(Box::new((transport(&mail.server)?, mail.clone()))));
        }
        Ok(all)
    }

    /// The one that names it.
    pub fn setting(&self) -> &'static str {
        match self {
            Self::Url(..) => ALERT_URL.name,
            Self::Mail(_) => SMTP_URL.name,
        }
    }

    pub async fn send(&self, message: &Message) -> Result<(), String> {
        match self {
            Self::Url(client, url) => {
                let body = json!({"text": for_chat(&format!("{}\n\n{}", message.subject, message.text))});
                request(client.post(url.clone()).header(CONTENT_TYPE, "application/json").body(body.to_string())).await
            }
            Self::Mail(mail) => {
                let (transport, Mail { from, to, .. }) = (**mail).clone();
                let builder = lettre::Message::builder().from(from).mailbox(To::from(to)).subject(&message.subject);
                let letter = builder.message_id(None).header(ContentType::TEXT_PLAIN).body(message.text.clone());
                let letter = letter.map_err(|error| error.to_string())?;
                match tokio::time::timeout(PATIENCE, tokio::task::spawn_blocking(move || transport.send(&letter))).await
                {
                    Ok(Ok(result)) => result.map(drop).map_err(|error| describe(&error)),
                    _ => Err("timeout: no answer in time".into()),
                }
            }
        }
    }
}

impl Heartbeat {
    pub const SETTING: &str = HEARTBEAT_URL.name;

    pub fn new(settings: &AlertSettings) -> anyhow::Result<Option<Self>> {
        settings.heartbeat.as_ref().map(|url| Ok(Self(client(url)?, url.clone()))).transpose()
    }

    pub async fn send(&self) -> Result<(), String> {
        request(self.0.get(self.1.clone())).await
    }
}

fn client(url: &Url) -> anyhow::Result<Client> {
    http_client::build(url, TIMEOUT, None).map_err(anyhow::Error::msg)
}

async fn request(request: RequestBuilder) -> Result<(), String> {
    let status = request.send().await.map_err(http_client::describe)?.status();
    if status.is_success() { Ok(()) } else { Err(format!("HTTP {status}")) }
}

/// A site's name must not become a link in Slack, or call a whole channel in Mattermost.
fn for_chat(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('@', "@\u{200b}")
}

fn transport(server: &Url) -> anyhow::Result<SmtpTransport> {
    let mut server = server.clone();
    // A password must not cross a network in the clear.
    if server.scheme() == "smtp" && server.query().is_none() && server.password().is_some() {
        server.set_query(Some("tls=required"));
    }
    let builder = SmtpTransport::from_url(server.as_str()).map_err(|_| {
        anyhow!("SMTP_URL is not understood: percent-encode its password, and give it no parameter but tls=required")
    })?;
    Ok(builder.timeout(Some(TIMEOUT)).build())
}

fn describe(error: &lettre::transport::smtp::Error) -> String {
    match error.status() {
        Some(code) => format!("the mail server answered {code}"),
        None if error.is_response() => {
            "the server's answer is not SMTP: check the port, and smtp:// or smtps://".into()
        }
        None => error.to_string(),
    }
}
