//! Where a destination's events go: to its `url`, or to whoever has its `listen_token`.

use std::time::Duration;

use url::Url;

use super::address::{Address, HostPattern, Place};
use super::fields::{Fields, boolean};
use super::listen::token::Token;
use crate::http_client;

const MAX_HOSTS: usize = 100;
/// In the place of a URL's origin. It tells every router that the destination takes listeners.
pub const LISTEN_ORIGIN: &str = "listen";

pub enum Endpoint {
    Url(Box<Address>, Clients),
    Listener { token: Token, takes_live: bool },
}

impl Endpoint {
    pub fn read(fields: &mut Fields<'_, '_>, timeout: Duration) -> Option<Self> {
        if fields.has("listen_token") {
            fields.refuse(&["url", "hosts", "ca_file"], "and `listen_token` exclude each other");
            let takes_live = fields.get("live", boolean).unwrap_or(false);
            return Some(Self::Listener { token: fields.get("listen_token", Token::parse)?, takes_live });
        }
        fields.refuse(&["live"], "is used only with `listen_token`: a route's `livemode` chooses for a URL");
        let ca = fields.get("ca_file", |path| Ok(path.to_owned())).map(|path| fields.references.read(&path));
        let ca = ca.and_then(|ca| fields.check("ca_file", ca));
        let hosts = fields.list("hosts", MAX_HOSTS, HostPattern::parse);
        let mut address = fields.require("url").get("url", Address::parse)?;
        address.hosts = hosts;
        if address.place != Place::Nowhere && !fields.has("by") {
            fields.fault("url", "{tag} needs `by`, with the metadata key whose value it stands for");
        }
        if address.place < Place::Label {
            fields.refuse(&["hosts"], "is used only where the host of `url` has {tag}");
        } else if address.place >= Place::Host && !fields.has("hosts") {
            let message = "{tag} is the whole host here, so `hosts` must list those that it may be, such as \
                           [\"*.example.com\"]";
            fields.fault("url", message);
        }
        let clients = fields.check("ca_file", Clients::new(&address, timeout, ca.as_deref()))?;
        Some(Self::Url(Box::new(address), clients))
    }

    pub fn address(&self) -> Option<&Address> {
        if let Self::Url(address, _) = self { Some(address) } else { None }
    }

    pub fn token(&self) -> Option<&Token> {
        if let Self::Listener { token, .. } = self { Some(token) } else { None }
    }

    pub fn takes_live(&self) -> bool {
        !matches!(self, Self::Listener { takes_live: false, .. })
    }
}

/// A loopback host needs a client of its own, which uses no proxy and no DNS.
pub struct Clients {
    remote: reqwest::Client,
    loopback: reqwest::Client,
}

impl Clients {
    fn new(address: &Address, timeout: Duration, ca_pem: Option<&[u8]>) -> Result<Self, String> {
        let build = |host: &str| {
            let mut url = address.sample.clone();
            url.set_host(Some(host)).map_err(|error| error.to_string())?;
            http_client::build(&url, timeout, ca_pem)
        };
        if address.has_one_host() {
            let client = http_client::build(&address.sample, timeout, ca_pem)?;
            return Ok(Self { remote: client.clone(), loopback: client });
        }
        Ok(Self { remote: build("example.com")?, loopback: build("localhost")? })
    }

    pub fn to(&self, url: &Url) -> &reqwest::Client {
        if http_client::is_loopback(url) { &self.loopback } else { &self.remote }
    }
}
