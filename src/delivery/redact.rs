//! Blanking our secrets out of a handler's reply, which may be a debug page that repeats the whole request.

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;
use reqwest::header::{AUTHORIZATION, HeaderMap};
use secrecy::{ExposeSecret, SecretString};
use url::Url;

const BLANK: &str = "[hidden]";
/// A handler's own secret of these kinds may be one of ours too.
const STRIPE_PREFIXES: [&str; 5] = ["whsec_", "sk_live_", "sk_test_", "rk_live_", "rk_test_"];
/// So much of a secret's start is blanked even where the rest is missing.
const TELLING_BYTES: usize = 12;
/// A shorter secret is blanked only as a whole word.
const UNMISTAKABLE_BYTES: usize = 8;
/// A shorter header value or query value is taken for no secret.
const MIN_VALUE_BYTES: usize = 4;

pub struct Redactor(Vec<SecretString>);

impl Redactor {
    pub fn new(signing_secrets: &[String], headers: &HeaderMap) -> Self {
        let bare = signing_secrets.iter().filter_map(|secret| secret.strip_prefix("whsec_")).map(Into::into);
        let mut secrets: Vec<String> = signing_secrets.iter().cloned().chain(bare).collect();
        for (name, value) in headers {
            let value = String::from_utf8_lossy(value.as_bytes());
            match value.split_once(' ').filter(|_| name == AUTHORIZATION) {
                Some((scheme, credential)) => {
                    let login =
                        BASE64_STANDARD.decode(credential).ok().filter(|_| scheme.eq_ignore_ascii_case("basic"));
                    let login = String::from_utf8_lossy(&login.unwrap_or_default()).into_owned();
                    secrets.extend(login.splitn(2, ':').chain([credential]).map(Into::into));
                }
                None => {
                    let parts = value.split([' ', ';', ',', '=']).filter(|part| part.len() >= UNMISTAKABLE_BYTES);
                    secrets.extend(parts.chain([&*value]).filter(|part| part.len() >= MIN_VALUE_BYTES).map(Into::into));
                }
            }
        }
        Self(secrets.into_iter().map(Into::into).collect())
    }

    /// With an account's signing secrets too.
    pub fn with(&self, signing_secrets: &[SecretString]) -> Self {
        let secrets: Vec<String> = signing_secrets.iter().map(|secret| secret.expose_secret().into()).collect();
        Self([self.0.clone(), Self::new(&secrets, &HeaderMap::new()).0].concat())
    }

    /// `url` and `signature` are those of the request that `reply` answers. A listener's has no URL.
    pub fn redact(&self, reply: &str, url: Option<&Url>, signature: &str) -> String {
        let mut of_request = url.map(url_secrets).unwrap_or_default();
        of_request.extend(signature.split(',').filter_map(|item| item.strip_prefix("v1=")).map(Into::into));
        let secrets = self.0.iter().map(ExposeSecret::expose_secret).chain(of_request.iter().map(String::as_str));
        let secrets: Vec<&str> = secrets.filter(|secret| !secret.is_empty()).collect();
        let mut shown = String::new();
        let mut hidden_until = 0;
        for (at, c) in reply.char_indices() {
            let (before, rest) = reply.split_at(at);
            let starts_word = !before.ends_with(char::is_alphanumeric);
            let found = secrets.iter().map(|secret| length_at(rest, secret, starts_word));
            let length = found.fold(if starts_word { stripe_secret_at(rest) } else { 0 }, usize::max);
            match length {
                _ if at < hidden_until => {}
                0 => shown.push(c),
                _ => shown.push_str(BLANK),
            }
            hidden_until = hidden_until.max(at + length);
        }
        shown
    }
}

fn url_secrets(url: &Url) -> Vec<String> {
    let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let user = decoded(url.username());
    let password = decoded(url.password().unwrap_or_default());
    let segments = url.path().split('/').filter(|segment| segment.len() >= UNMISTAKABLE_BYTES);
    let in_query = url.query_pairs().map(|(name, value)| if value.is_empty() { name } else { value }.into_owned());
    let paths = segments.chain([url.path()]);
    // A reply may quote the URL as it was sent, and escape that once more.
    let raw_query =
        url.query().unwrap_or_default().split('&').map(|pair| pair.split_once('=').map_or(pair, |(_, value)| value));
    let values = paths.clone().map(decoded).chain(in_query).chain(paths.chain(raw_query).map(Into::into));
    let mut secrets: Vec<String> = values.filter(|value| value.len() >= MIN_VALUE_BYTES).collect();
    if !user.is_empty() || !password.is_empty() {
        secrets.extend([BASE64_STANDARD.encode(format!("{user}:{password}")), user, password]);
    }
    secrets
}

fn stripe_secret_at(text: &str) -> usize {
    match STRIPE_PREFIXES.iter().any(|prefix| text.starts_with(prefix)) {
        true => text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(text.len()),
        false => 0,
    }
}

/// How many bytes at the start of `text` spell the secret, plainly or escaped for JSON, HTML or a URL.
fn length_at(text: &str, secret: &str, starts_word: bool) -> usize {
    let mut length = 0;
    let mut matched = 0;
    for c in secret.chars() {
        let rest = &text[length..];
        let escaped = if c.is_ascii_alphanumeric() { None } else { escape_at(rest, c) };
        let Some(step) = escaped.or_else(|| rest.starts_with(c).then(|| c.len_utf8())) else { break };
        (length, matched) = (length + step, matched + c.len_utf8());
    }
    let is_word = starts_word && !text[length..].starts_with(char::is_alphanumeric);
    let is_whole = matched == secret.len() && (is_word || matched >= UNMISTAKABLE_BYTES);
    let is_cut_off = length == text.len() && matched >= MIN_VALUE_BYTES;
    if is_whole || is_cut_off || matched >= TELLING_BYTES { length } else { 0 }
}

fn escape_at(text: &str, c: char) -> Option<usize> {
    if !text.starts_with(['%', '\\', '&', '+']) {
        return None;
    }
    let code = u32::from(c);
    let mut utf8 = [0; 4];
    let named = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&apos;"), (' ', "+")];
    let forms = [
        c.encode_utf8(&mut utf8).bytes().map(|byte| format!("%{byte:02x}")).collect(),
        format!("\\{c}"),
        format!("\\u{code:04x}"),
        format!("&#{code};"),
        format!("&#{code:03};"),
        format!("&#x{code:x};"),
    ];
    let named = named.iter().filter(|(plain, _)| *plain == c).map(|(_, form)| *form);
    let starts_with = |form: &&str| text.get(..form.len()).is_some_and(|start| start.eq_ignore_ascii_case(form));
    forms.iter().map(String::as_str).chain(named).find(starts_with).map(str::len)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_are_blanked_however_they_are_escaped_or_cut_and_other_text_stays() {
        let headers =
            [("authorization", "Bearer to/ken+a&b=="), ("x-team", "shop"), ("cookie", "id=cookie-value; v=2")];
        let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        let redactor = Redactor::new(&["whsec_0123456789abcdef".into()], &headers);
        let url = Url::parse("https://me:p%40ss@shop.test/in/0123456789-path-key?key=a%2Fb-c&v=2").unwrap();
        let cases = [
            ("Bearer to/ken+a&b== é", "Bearer [hidden] é"),
            (r#""to\/ken\u002Ba\u0026b==""#, r#""[hidden]""#),
            ("to&#x2F;ken&#43;a&amp;b&#061;=, to%2fken%2Ba%26b%3D%3D", "[hidden], [hidden]"),
            ("x0123456789abcdefx 0123456789abc… 0123 4", "x[hidden]x [hidden]… 0123 4"),
            ("whsec_other, sk_live_1 and task_live_1", "[hidden], [hidden] and task_live_1"),
            ("shop, shopping, cookie-value, v=2", "[hidden], shopping, [hidden], v=2"),
            ("POST /in/0123456789-path-key?key=a%2Fb-c", "POST [hidden]?key=[hidden]"),
            ("Basic bWU6cEBzcw== is p@ss", "Basic [hidden] is [hidden]"),
            ("t=1,v1=aabbccddeeff00112233.", "t=1,v1=[hidden]."),
            ("it ends in to/ke", "it ends in [hidden]"),
        ];
        for (reply, shown) in cases {
            assert_eq!(redactor.redact(reply, Some(&url), "t=1,v1=aabbccddeeff00112233"), shown);
        }
    }

    #[test]
    fn a_short_path_token_a_url_escaped_twice_and_a_decoded_login_are_blanked() {
        let basic = format!("Basic {}", BASE64_STANDARD.encode("bob:hunter2pass"));
        let redactor = Redactor::new(&[], &HeaderMap::from_iter([(AUTHORIZATION, basic.parse().unwrap())]));
        let url = Url::parse("https://shop.test/hook/s3cr3tT0ken9x?sig=Ab%2Bcd%2FefGH12345%3D").unwrap();
        let reply = "s3cr3tT0ken9x, sig%3DAb%252Bcd%252FefGH12345%253D, bob:hunter2pass.";
        assert_eq!(redactor.redact(reply, Some(&url), ""), "[hidden], sig%3D[hidden], [hidden]:[hidden].");
    }
}
