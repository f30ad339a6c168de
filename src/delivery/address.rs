//! A destination's `url`, with an account and a tag in their places.
//!
//! Whoever can write metadata chooses the tag. So a tag is never escaped or mended: it has one of a few plain forms,
//! or it is refused.

use secrecy::{ExposeSecret, SecretString};
use url::{Host, Url};

use crate::http_client::is_loopback;
use crate::routing::glob;
use crate::text::clip;

const TAG: &str = "{tag}";
/// Stands for the tag in a URL that is only looked at.
const SAMPLE: &str = "any-tag";

/// The widest part of the URL that the tag fills.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Nowhere,
    Segment,
    Label,
    Host,
    Origin,
}

pub struct Address {
    template: SecretString,
    pub place: Place,
    pub hosts: Vec<HostPattern>,
    /// With stand-ins for the account and the tag.
    pub sample: Url,
}

impl Address {
    pub fn parse(template: &str) -> Result<Self, String> {
        let place = place_in(template)?;
        let tag = if place == Place::Origin { &format!("https://{SAMPLE}") } else { SAMPLE };
        let sample = fill(template, "account", tag)?;
        Ok(Self { template: template.into(), place, hosts: Vec::new(), sample })
    }

    /// The scheme, host and port: all of it that is safe to show.
    pub fn origin(&self) -> String {
        match self.place {
            Place::Origin => TAG.into(),
            Place::Nowhere | Place::Segment => self.sample.origin().ascii_serialization(),
            Place::Label | Place::Host => self.sample.origin().ascii_serialization().replace(SAMPLE, TAG),
        }
    }

    pub fn differs_by_account(&self) -> bool {
        self.template.expose_secret().split('#').next().is_some_and(|sent| sent.contains("{account}"))
    }

    /// Whether every request goes to [`Self::origin`].
    pub fn has_one_host(&self) -> bool {
        let origin = |account| fill(self.template.expose_secret(), account, SAMPLE).ok().map(|url| url.origin());
        self.place <= Place::Segment && origin("a") == origin("b")
    }

    pub fn may_hold_a_secret(&self) -> bool {
        self.template.expose_secret().contains(['@', '?'])
    }

    /// `tag` has been normalised. An error does not show the URL.
    pub fn url(&self, account: &str, tag: &str) -> Result<Url, String> {
        let refuse = |why: &str| format!("the tag `{}` {why}", clip(tag, 80));
        let authority = tag.strip_prefix("https://").or(tag.strip_prefix("http://"));
        let (is_plain, expected) = match self.place {
            Place::Nowhere => return fill(self.template.expose_secret(), account, ""),
            Place::Segment => (is_segment(tag), "is not one path segment of letters, digits and . _ ~ -"),
            Place::Label => (is_label(tag), "is not one DNS label of up to 63 letters, digits and inner hyphens"),
            Place::Host => (is_authority(tag), "is not a host name, such as pr-1.example.com"),
            Place::Origin => {
                (authority.is_some_and(is_authority), "is not an origin, such as https://pr-1.example.com")
            }
        };
        if !is_plain {
            return Err(refuse(expected));
        }
        let url = fill(self.template.expose_secret(), account, tag).map_err(|_| refuse("makes no valid URL"))?;
        let chosen = Chosen {
            scheme: self.place == Place::Origin,
            port: self.place >= Place::Host && authority.unwrap_or(tag).contains(':'),
        };
        if (self.place >= Place::Host || !self.hosts.is_empty())
            && !self.hosts.iter().any(|one| one.allows(&url, chosen))
        {
            return Err(refuse(
                "is not among `hosts`, which must also name any port, and http:// where that is wanted",
            ));
        }
        Ok(url)
    }
}

fn fill(template: &str, account: &str, tag: &str) -> Result<Url, String> {
    let text = template.replace("{account}", account).replace(TAG, tag);
    if text.contains(['{', '}']) || text.contains(char::is_whitespace) {
        return Err("it holds a space, or a placeholder other than {account} and {tag}".into());
    }
    let url = Url::parse(&text).ok().filter(|url| matches!(url.scheme(), "http" | "https") && url.has_host());
    let mut url = url.ok_or("expected a URL that starts with https:// or http://")?;
    url.set_fragment(None);
    Ok(url)
}

fn place_in(template: &str) -> Result<Place, String> {
    const MISPLACED: &str = "{tag} may be a DNS label under a fixed domain, as in https://{tag}.example.com/hook, a \
                             path segment, or the whole host or origin";
    if !template.contains(TAG) {
        return Ok(Place::Nowhere);
    }
    let (scheme, rest) =
        if template.starts_with(TAG) { ("", template) } else { template.split_once("://").ok_or(MISPLACED)? };
    let (authority, tail) = rest.split_at(rest.find(['/', '\\', '?', '#']).unwrap_or(rest.len()));
    let (login, host_and_port) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (host, port) = host_and_port.split_once(':').unwrap_or((host_and_port, ""));
    let (path, query) = tail.split_once(['?', '#']).unwrap_or((tail, ""));
    let place = match host.rsplit_once(TAG) {
        _ if authority.is_empty() || [scheme, login, port, query].iter().any(|part| part.contains(TAG)) => None,
        _ if scheme.is_empty() => (authority == TAG).then_some(Place::Origin),
        _ if host == TAG => Some(Place::Host),
        Some((_, after)) => is_under_a_domain(after).then_some(Place::Label),
        None => Some(Place::Segment),
    };
    Ok(place.filter(|place| *place < Place::Host || !path.contains(TAG)).ok_or(MISPLACED)?)
}

/// Whether `rest`, which follows the last part of a host that may vary, has the end of a label and then a fixed domain.
fn is_under_a_domain(rest: &str) -> bool {
    let domain = rest.split_once('.').map_or("", |(_, domain)| domain.trim_end_matches('.'));
    let is_a_name = matches!(Host::parse(domain), Ok(Host::Domain(_)));
    is_a_name && (domain.contains('.') || domain.eq_ignore_ascii_case("localhost"))
}

fn is_segment(text: &str) -> bool {
    text.bytes().all(|b| b.is_ascii_alphanumeric() || b"._~-".contains(&b)) && text.bytes().any(|b| b != b'.')
}

fn is_label(text: &str) -> bool {
    let is_plain = text.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-');
    is_plain && (1..=63).contains(&text.len()) && text.trim_matches('-') == text
}

fn is_authority(text: &str) -> bool {
    let (host, port) = text.split_once(':').unwrap_or((text, "1"));
    host.split('.').all(is_label) && !port.is_empty() && port.bytes().all(|b| b.is_ascii_digit())
}

/// What the tag has chosen besides the host.
#[derive(Clone, Copy)]
struct Chosen {
    scheme: bool,
    port: bool,
}

#[derive(Clone, Copy)]
enum Port {
    Usual,
    Only(u16),
    Any,
}

/// One of `hosts`. As in a certificate, a `*` stays within one label.
pub struct HostPattern {
    allows_http: bool,
    host: String,
    port: Port,
}

impl HostPattern {
    pub fn parse(text: &str) -> Result<Self, String> {
        const EXPECTED: &str = "expected a host, or a pattern that ends in a fixed domain, such as \"*.example.com\", \
                                \"pr-*.example.com:8443\" or \"localhost:*\"";
        let text = text.trim_end_matches('/').to_ascii_lowercase();
        let plain = text.strip_prefix("http://");
        let rest = plain.or(text.strip_prefix("https://")).unwrap_or(&text);
        let (host, port) = match rest.split_once(':') {
            None => (rest, Port::Usual),
            Some((host, "*")) => (host, Port::Any),
            Some((host, port)) => (host, Port::Only(port.parse().map_err(|_| EXPECTED)?)),
        };
        let is_valid = host.replace('*', "x").split('.').all(is_label)
            && host.rsplit_once('*').is_none_or(|(_, after)| is_under_a_domain(after));
        is_valid.then(|| Self { allows_http: plain.is_some(), host: host.into(), port }).ok_or_else(|| EXPECTED.into())
    }

    fn allows(&self, url: &Url, chosen: Chosen) -> bool {
        let patterns = self.host.split('.');
        let labels = url.host_str().unwrap_or_default().split('.');
        let has_host = patterns.clone().count() == labels.clone().count()
            && patterns.zip(labels).all(|(one, label)| glob(one, label));
        let has_port = match self.port {
            Port::Usual => !chosen.port || url.port().is_none(),
            Port::Only(port) => url.port_or_known_default() == Some(port),
            Port::Any => true,
        };
        let has_scheme = !chosen.scheme || url.scheme() == "https" || self.allows_http || is_loopback(url);
        has_host && has_port && has_scheme
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(template: &str, hosts: &[&str]) -> Address {
        let hosts = hosts.iter().map(|host| HostPattern::parse(host).unwrap()).collect();
        Address { hosts, ..Address::parse(template).unwrap() }
    }

    #[test]
    fn a_tag_fills_its_place_or_is_refused() {
        let hosts = ["pr-*.example.com", "localhost:*", "http://plain.example.com:81"];
        let cases = [
            ("https://{tag}.example.com/in", "pr-1", Some("https://pr-1.example.com/in")),
            ("https://pr-{tag}.example.com/{tag}", "1", Some("https://pr-1.example.com/1")),
            ("https://app-{tag}.example.com/in", "pr-1", None),
            ("https://{tag}.example.com/in", "pr-1.other", None),
            ("https://{tag}/in", "pr-1.example.com", Some("https://pr-1.example.com/in")),
            ("https://{tag}:8443/in", "pr-1.example.com", Some("https://pr-1.example.com:8443/in")),
            ("https://{tag}/in", "pr-1.example.com:8443", None),
            ("https://{tag}/in", "pr-1.admin.example.com", None),
            ("{tag}/in", "https://pr-1.example.com:443", Some("https://pr-1.example.com/in")),
            ("{tag}/in", "http://pr-1.example.com", None),
            ("{tag}/in", "pr-1.example.com", None),
            ("{tag}/in", "http://localhost:3000", Some("http://localhost:3000/in")),
            ("{tag}/in", "http://plain.example.com:81", Some("http://plain.example.com:81/in")),
            ("{tag}/in", "http://plain.example.com", None),
        ];
        for (template, tag, expected) in cases {
            let url = address(template, &hosts).url("default", tag).ok();
            assert_eq!(url.as_ref().map(Url::as_str), expected, "{tag} in {template}");
        }
    }

    #[test]
    fn a_template_or_a_pattern_that_would_leave_the_domain_open_is_refused() {
        let templates = [
            "https://{tag}.com/",
            "https://{tag}example.com/",
            "https://example.{tag}/",
            "https://{tag}.0.0.1/",
            "https://example.com{tag}",
            "https://example.com:{tag}/",
            "https://{tag}@example.com/",
            "https://example.com/?to={tag}",
            "https:///{tag}/",
            "https:/{tag}/",
            "{tag}.example.com/",
            "{tag}://example.com/",
            "{tag}/{tag}",
        ];
        for template in templates {
            assert!(Address::parse(template).is_err(), "{template}");
        }
        for pattern in ["*", "*.com", "*example.com", "example.*", "*.0.0.1", "a.example.com/path", "a.example.com:x"] {
            assert!(HostPattern::parse(pattern).is_err(), "{pattern}");
        }
    }

    #[test]
    fn no_tag_steers_a_request_out_of_its_place() {
        let parts = [
            "a",
            "pr-1",
            ".",
            "..",
            "/",
            "\\",
            "@",
            ":",
            "81",
            "%2e",
            "%2f",
            "%",
            "?",
            "#",
            "。",
            "ａ",
            "\u{212a}",
            "\t",
            "[",
            "::1]",
            "-",
            ";",
            "{account}",
            "https://",
            "http://",
            ".example.com",
            "evil.test",
            "0x7f",
            "xn--",
        ];
        let templates =
            ["https://{tag}.example.com/in", "https://{tag}/in", "{tag}/in", "https://a.example.com/{tag}/in"];
        for template in templates {
            let address = address(template, if template.contains("example") { &[] } else { &["*.example.com"] });
            let mut rng = fastrand::Rng::with_seed(1);
            let mut accepted = 0;
            for _ in 0..30_000 {
                let start = if address.place == Place::Origin { "https://" } else { "" };
                let tag: String = (0..rng.usize(1..5)).map(|_| parts[rng.usize(..parts.len())]).collect();
                let Ok(url) = address.url("default", &format!("{start}{tag}")) else { continue };
                accepted += 1;
                let label = url.host_str().unwrap().strip_suffix(".example.com").unwrap_or_else(|| panic!("{url}"));
                let path = if address.place == Place::Segment { format!("/{tag}/in") } else { "/in".into() };
                assert!(!label.contains('.') && url.as_str() == format!("https://{label}.example.com{path}"), "{url}");
            }
            assert!(accepted > 10, "{template}");
        }
    }
}
