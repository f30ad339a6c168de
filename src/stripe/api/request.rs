//! The path and query of one read. Text from an event can lead it nowhere but below `/v1/` or `/v2/`.

use url::{Url, form_urlencoded};

use super::error::ApiError;

const MAX_URL_BYTES: usize = 2048;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    path: String,
    params: Vec<(String, String)>,
}

fn is_segment(text: &str) -> bool {
    !text.is_empty() && !text.starts_with('.') && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-.".contains(&b))
}

impl Request {
    pub fn new(path: &'static str) -> Self {
        Self { path: path.into(), params: Vec::new() }
    }

    /// One object of a collection.
    pub(super) fn item(collection: &'static str, id: &str) -> Result<Self, ApiError> {
        match is_segment(id) {
            true => Ok(Self { path: format!("{collection}/{id}"), params: Vec::new() }),
            false => Err(ApiError::Unaskable("an object's id has a character that Stripe's ids do not")),
        }
    }

    /// From a thin event's `url`, or a list's `next_page_url`.
    pub fn untrusted(url: &str) -> Result<Self, ApiError> {
        let (path, query) = url.split_once('?').unwrap_or((url, ""));
        let below = path.strip_prefix("/v1/").or_else(|| path.strip_prefix("/v2/"));
        if url.len() > MAX_URL_BYTES || !below.is_some_and(|below| below.split('/').all(is_segment)) {
            return Err(ApiError::Unaskable("the URL is not a path in its API"));
        }
        Ok(Self { path: path.into(), params: form_urlencoded::parse(query.as_bytes()).into_owned().collect() })
    }

    /// Sets a parameter, in place of any earlier value.
    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.params.retain(|(other, _)| other != name);
        self.params.push((name.into(), value.to_string()));
        self
    }

    pub fn path(&self) -> &str {
        &self.path
    }

    pub(super) fn url(&self, base: &Url) -> Url {
        let mut url = base.clone();
        url.set_path(&[base.path().trim_end_matches('/').trim_end_matches("/v1"), &self.path].concat());
        if !self.params.is_empty() {
            url.query_pairs_mut().extend_pairs(&self.params);
        }
        url
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn no_url_in_an_event_leads_outside_the_api(url in r"(/v[123]/|//|/|http://)?([a-z]{1,3}|\.{1,2}|%2[eEfF]|[/\\@:#?&= \n]){0,8}") {
            let base = Url::parse("https://stripe.example/proxy/").unwrap();
            if let Ok(request) = Request::untrusted(&url) {
                let url = request.url(&base);
                prop_assert_eq!(url.origin(), base.origin());
                prop_assert_eq!(url.path(), format!("/proxy{}", request.path));
                prop_assert!(url.fragment().is_none() && !request.path.contains("/."));
            }
        }
    }
}
