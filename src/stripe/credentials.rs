//! An account's secrets and endpoints, as a file, a variable or the API gives them. No message here shows a value.

use secrecy::{ExposeSecret, SecretString};

use crate::config::fault::Faults;
use crate::config::keyring::{Binding, Keyring, is_encrypted};

/// Of each kind. Each signing secret costs a hash of every request's body.
pub const MAX_ITEMS: usize = 16;

#[derive(Clone, Default)]
pub struct Credentials {
    pub signing_secrets: Vec<SecretString>,
    pub api_keys: Vec<SecretString>,
    pub endpoints: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    SigningSecret,
    ApiKey,
    Endpoint,
}

fn is_key(item: &str, kinds: &[&str]) -> bool {
    let mut parts = item.splitn(3, '_');
    parts.next().is_some_and(|kind| kinds.contains(&kind))
        && matches!(parts.next(), Some("live" | "test" | "org"))
        && parts.next().is_some()
}

fn is_endpoint(item: &str) -> bool {
    let rest = item.strip_prefix("we_").or_else(|| item.strip_prefix("ed_")).unwrap_or_default();
    !rest.is_empty() && rest.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_')
}

impl Kind {
    /// By its prefix, for a file that holds all kinds.
    fn of(item: &str) -> Self {
        match () {
            () if is_key(item, &["sk", "rk"]) => Self::ApiKey,
            () if is_endpoint(item) => Self::Endpoint,
            () => Self::SigningSecret,
        }
    }

    /// Stripe adds prefixes now and then, so only what is surely wrong is refused.
    pub fn check(self, item: &str) -> Result<(), &'static str> {
        Err(match self {
            _ if item.is_empty() => "it is empty",
            Self::Endpoint if is_endpoint(item) => return Ok(()),
            Self::Endpoint => "expected an endpoint's id, which starts with we_ or ed_",
            Self::ApiKey if !item.bytes().all(|b| b.is_ascii_graphic()) => {
                "it holds a space or a character that no key has"
            }
            _ if !item.bytes().all(|b| b.is_ascii_graphic()) => {
                "a secret holds a space or a character that is not ASCII: write each secret alone"
            }
            _ if is_encrypted(item) => "it is encrypted twice",
            _ if ["=whsec_", "=enc:", "=sk_", "=rk_"].iter().any(|part| item.contains(part)) => {
                "write the secret alone, without NAME= before it"
            }
            Self::SigningSecret if is_key(item, &["sk", "rk", "pk"]) => NOT_A_SIGNING_SECRET,
            Self::SigningSecret if item == "whsec_" => "the secret ends after whsec_",
            Self::ApiKey if item.starts_with("whsec_") => "this is a signing secret: an API key starts with rk_ or sk_",
            Self::ApiKey if is_key(item, &["pk"]) => "this is a publishable key, which may read nothing",
            _ => return Ok(()),
        })
    }
}

const NOT_A_SIGNING_SECRET: &str = "this is an API key: the endpoint's signing secret starts with whsec_";

/// Each item with its line. They are one a line or comma-separated, with `#` comments.
fn items(text: &str) -> impl Iterator<Item = (&str, u64)> {
    let lines = text.lines().map(|line| line.split(" #").next().unwrap_or_default().trim()).zip(1..);
    lines
        .filter(|(line, _)| !line.starts_with('#'))
        .flat_map(|(line, number)| line.split(',').map(move |item| (item.trim().trim_matches(['"', '\'']), number)))
        .filter(|(item, _)| !item.is_empty())
}

impl Credentials {
    /// The text holds items of one `kind`, or else of any, with at least one signing secret.
    pub fn parse(
        text: &str,
        kind: Option<Kind>,
        account: &str,
        keyring: &Keyring,
        mut faults: Faults,
    ) -> Result<Self, Faults> {
        let mut all = Self::default();
        for (written, line) in items(text) {
            let revealed = keyring.reveal(written, &[Binding::Account(account), Binding::Anywhere]);
            let Ok(revealed) = revealed.map_err(|cause| faults.add(line, cause)) else { continue };
            // One `enc:` value may hold a whole list.
            for (item, _) in items(revealed.expose_secret()) {
                let kind = kind.unwrap_or_else(|| Kind::of(item));
                match kind.check(item) {
                    Ok(()) => all.push(kind, item),
                    Err(cause) => faults.add(line, cause),
                }
            }
        }
        let counts = [all.signing_secrets.len(), all.api_keys.len(), all.endpoints.len()];
        match counts {
            _ if !faults.list.is_empty() => {}
            [0, 0, 0] => faults.add(None, "it holds no secret"),
            [0, keys, _] if keys > 0 && kind.is_none() => faults.add(1, NOT_A_SIGNING_SECRET),
            [0, ..] if kind.is_none() => faults.add(None, "it holds no signing secret"),
            _ if counts.iter().any(|count| *count > MAX_ITEMS) => {
                faults.add(None, format!("it holds more than {MAX_ITEMS} secrets"));
            }
            _ => {}
        }
        faults.or(Some(all))
    }

    pub fn push(&mut self, kind: Kind, item: &str) {
        match kind {
            Kind::SigningSecret => self.signing_secrets.push(item.into()),
            Kind::ApiKey => self.api_keys.push(item.into()),
            Kind::Endpoint => self.endpoints.push(item.into()),
        }
    }

    /// Takes the items of one kind from `other`, in place of its own.
    pub fn replace(&mut self, kind: Kind, other: Self) {
        match kind {
            Kind::SigningSecret => self.signing_secrets = other.signing_secrets,
            Kind::ApiKey => self.api_keys = other.api_keys,
            Kind::Endpoint => self.endpoints = other.endpoints,
        }
    }
}
