//! HTTP clients for outgoing requests, and their errors in words that hold no URL.

use std::error::Error;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use rustls::client::WebPkiServerVerifier;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use url::{Host, Url};

use crate::pinned_tls::Verifier;

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name.trim_end_matches('.').rsplit('.').next() == Some("localhost"),
        Some(Host::Ipv4(ip)) => ip.is_loopback(),
        Some(Host::Ipv6(ip)) => ip.is_loopback(),
        None => false,
    }
}

/// Not every system's resolver knows that a name under `.localhost` is loopback, and some would ask the network.
pub fn loopback_addrs(port: u16) -> [SocketAddr; 2] {
    [(Ipv4Addr::LOCALHOST, port).into(), (Ipv6Addr::LOCALHOST, port).into()]
}

struct Loopback;

impl Resolve for Loopback {
    fn resolve(&self, _: Name) -> Resolving {
        Box::pin(async { Ok(Box::new(loopback_addrs(0).into_iter()) as Addrs) })
    }
}

/// A client for requests to `url`. It trusts the system's CAs (or `SSL_CERT_FILE`), and those in `ca_pem`.
pub fn build(url: &Url, timeout: Duration, ca_pem: Option<&[u8]>) -> Result<reqwest::Client, String> {
    static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        Arc::new(roots)
    });
    let mut roots = if url.scheme() == "https" { SYSTEM_ROOTS.clone() } else { Arc::new(RootCertStore::empty()) };
    let pinned: Vec<_> = CertificateDer::pem_slice_iter(ca_pem.unwrap_or_default()).flatten().collect();
    if ca_pem.is_some() && Arc::make_mut(&mut roots).add_parsable_certificates(pinned.clone()).0 == 0 {
        return Err("it holds no PEM certificate".into());
    }
    let mut builder = reqwest::Client::builder()
        .tls_backend_preconfigured(tls(roots, pinned)?)
        // Some handlers match Stripe's header names by their exact case, or want "Stripe" in the user agent.
        .http1_title_case_headers()
        .user_agent(concat!("Stripe-Router/", env!("CARGO_PKG_VERSION")))
        // A followed redirect turns the POST into a GET, and a login page's 200 would pass for a delivery.
        .redirect(reqwest::redirect::Policy::none())
        .timeout(timeout);
    if is_loopback(url) {
        builder = builder.no_proxy().dns_resolver(Arc::new(Loopback));
    }
    builder.build().map_err(describe)
}

#[allow(
    deprecated,
    reason = "the NATS client uses ring, and with two providers built in its first TLS connection panics"
)]
fn tls(roots: Arc<RootCertStore>, pinned: Vec<CertificateDer<'static>>) -> Result<ClientConfig, String> {
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = ClientConfig::builder_with_provider(provider.clone());
    let builder = builder.with_safe_default_protocol_versions().map_err(|error| error.to_string())?;
    if pinned.is_empty() {
        return Ok(builder.with_root_certificates(roots).with_no_client_auth());
    }
    let usual =
        WebPkiServerVerifier::builder_with_provider(roots, provider).build().map_err(|error| error.to_string())?;
    Ok(builder.dangerous().with_custom_certificate_verifier(Arc::new(Verifier { usual, pinned })).with_no_client_auth())
}

/// A client for plain HTTP to a listener of this machine, which no proxy should see.
pub fn local(timeout: Duration) -> Result<reqwest::Client, String> {
    let builder =
        reqwest::Client::builder().tls_backend_preconfigured(tls(Arc::new(RootCertStore::empty()), Vec::new())?);
    builder.no_proxy().timeout(timeout).build().map_err(describe)
}

/// A URL may hold a secret, so it is left out.
pub fn describe(error: reqwest::Error) -> String {
    if error.is_timeout() {
        return "timeout: no answer in time".into();
    }
    let stage = if error.is_connect() { "cannot connect" } else { "request failed" };
    let error = error.without_url();
    let causes: Vec<String> =
        std::iter::successors(error.source(), |&cause| cause.source()).map(ToString::to_string).collect();
    match causes.as_slice() {
        [] => format!("{stage}: {error}"),
        [only] => format!("{stage}: {only}"),
        [_, rest @ ..] => format!("{stage}: {}", rest.join(": ")),
    }
}

/// The wait that an answer asks for, in seconds or as a date.
pub fn retry_after(response: &reqwest::Response) -> Option<Duration> {
    let text = response.headers().get(reqwest::header::RETRY_AFTER)?.to_str().ok()?.trim();
    if !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit()) {
        return Some(Duration::from_secs(text.parse().unwrap_or(u64::MAX)));
    }
    httpdate::parse_http_date(text).ok().map(|date| crate::clock::Time::from(date).remaining())
}
