//! Reading a list page by page, newest first, in either version of the API.

use bytes::Bytes;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::client::{Caller, Client};
use super::error::ApiError;
use super::request::Request;
use crate::clock::Time;

pub struct List<'a> {
    client: &'a Client,
    caller: Caller<'a>,
    /// None after the last page.
    next: Option<Request>,
    /// On Stripe's clock, when it sent the latest page.
    pub date: Time,
}

pub struct Page {
    pub body: Bytes,
    /// Each item's own bytes.
    pub items: Vec<Bytes>,
    has_more: bool,
    next_page_url: Option<String>,
}

impl Page {
    pub fn parse(body: Bytes) -> Result<Self, ApiError> {
        #[derive(Deserialize)]
        struct Fields<'a> {
            #[serde(borrow)]
            data: Vec<&'a RawValue>,
            #[serde(default)]
            has_more: bool,
            next_page_url: Option<String>,
        }
        let Fields { data, has_more, next_page_url } =
            serde_json::from_slice(&body).map_err(|_| ApiError::Unexpected("it is not a list"))?;
        let items = data.iter().map(|item| body.slice_ref(item.get().as_bytes())).collect();
        Ok(Self { body, items, has_more, next_page_url })
    }

    /// The request for the page after this one, which answered `request`.
    fn following(&self, request: &Request) -> Result<Option<Request>, ApiError> {
        #[derive(Deserialize)]
        struct Item {
            id: String,
        }
        let next = match (&self.next_page_url, self.items.last()) {
            (Some(url), _) => Request::untrusted(url).ok().filter(|next| next.path() == request.path()),
            _ if !self.has_more => return Ok(None),
            (None, last) => last
                .and_then(|last| serde_json::from_slice::<Item>(last).ok())
                .map(|last| request.clone().with("starting_after", last.id)),
        };
        match next {
            Some(next) if next == *request => Err(ApiError::Unexpected("it gave the same page twice")),
            Some(next) => Ok(Some(next)),
            None => Err(ApiError::Unexpected("it does not lead to its next page")),
        }
    }
}

impl Client {
    pub fn list<'a>(&'a self, caller: Caller<'a>, request: Request) -> List<'a> {
        List { client: self, caller, next: Some(request), date: Time::default() }
    }
}

impl List<'_> {
    pub fn has_more(&self) -> bool {
        self.next.is_some()
    }

    pub async fn next(&mut self) -> Result<Option<Page>, ApiError> {
        let Some(mut request) = self.next.take() else { return Ok(None) };
        let mut response = self.client.get(self.caller, &request).await;
        if matches!(response, Err(ApiError::TooLarge)) {
            request = request.with("limit", 5);
            response = self.client.get(self.caller, &request).await;
        }
        let response = response?;
        let page = Page::parse(response.body)?;
        (self.next, self.date) = (page.following(&request)?, response.date);
        Ok(Some(page))
    }
}
