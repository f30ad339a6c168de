//! The settings that say who is told of problems. No fault here shows a secret's value.

use std::time::Duration;

use lettre::message::{Mailbox, Mailboxes};
use secrecy::ExposeSecret;
use url::Url;

use super::setting::{self, Secret};
use super::source::Source;
use super::units;

#[derive(Clone)]
pub struct AlertSettings {
    pub url: Option<Url>,
    pub mail: Option<Mail>,
    pub after: Duration,
    pub heartbeat: Option<Url>,
    /// With no slash at its end.
    pub console: Option<String>,
}

#[derive(Clone)]
pub struct Mail {
    pub server: Url,
    pub from: Mailbox,
    pub to: Mailboxes,
}

const WEB: [&str; 2] = ["https", "http"];

impl AlertSettings {
    pub fn read(source: &mut Source) -> Self {
        let console = |text: &str| {
            let url = parse_url(text, WEB).ok_or("expected a URL, such as https://console.example.com")?;
            Ok(url.origin().ascii_serialization())
        };
        Self {
            url: secret_url(source, setting::ALERT_URL, WEB),
            mail: Mail::read(source),
            after: source.parse(setting::ALERT_AFTER, units::duration).unwrap_or_default(),
            heartbeat: secret_url(source, setting::HEARTBEAT_URL, WEB),
            console: source.parse(setting::CONSOLE_URL, console),
        }
    }
}

impl Mail {
    fn read(source: &mut Source) -> Option<Self> {
        if source.has_secret(setting::SMTP_URL) != source.given(setting::ALERT_EMAIL).is_some() {
            source.fault("alerts by mail need both ALERT_EMAIL and SMTP_URL");
        }
        let expected = "expected an address, such as ops@example.com";
        let server = secret_url(source, setting::SMTP_URL, ["smtps", "smtp"]);
        let to = source.parse(setting::ALERT_EMAIL, |text| text.parse::<Mailboxes>().map_err(|_| expected.into()));
        let from = source.parse(setting::ALERT_FROM, |text| text.parse::<Mailbox>().map_err(|_| expected.into()));
        let to = to?;
        Some(Self { server: server?, from: from.or_else(|| to.iter().next().cloned())?, to })
    }
}

fn parse_url(text: &str, schemes: [&str; 2]) -> Option<Url> {
    Url::parse(text).ok().filter(|url| schemes.contains(&url.scheme()) && url.has_host())
}

fn secret_url(source: &mut Source, secret: Secret, schemes: [&str; 2]) -> Option<Url> {
    let url = parse_url(source.secret(secret)?.expose_secret(), schemes);
    if url.is_none() {
        source.fault(format!("{} must be a URL that starts with {}:// or {}://", secret.name, schemes[0], schemes[1]));
    }
    url
}
