//! Events shaped as Stripe's are.

use std::sync::atomic::{AtomicU64, Ordering};

use serde_json::{Value, json};

use super::now;

/// An id that no other call returns, such as `pi_00000007`.
pub fn fresh_id(prefix: &str) -> String {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    format!("{prefix}_{:08}", NEXT.fetch_add(1, Ordering::Relaxed))
}

/// Stands for its bytes wherever a body is wanted. Like Stripe's, they are indented.
#[derive(Clone, Debug)]
pub struct Event {
    json: Value,
    bytes: Vec<u8>,
}

impl Event {
    /// A test-mode event with a fresh id, about `object`.
    pub fn new(kind: &str, object: Value) -> Self {
        Self::from_json(json!({
            "id": fresh_id("evt"),
            "object": "event",
            "api_version": "2025-03-31.basil",
            "created": now(),
            "data": {"object": object},
            "livemode": false,
            "pending_webhooks": 1,
            "request": {"id": null, "idempotency_key": null},
            "type": kind,
        }))
    }

    /// A `payment_intent.succeeded` with this metadata.
    pub fn tagged(metadata: Value) -> Self {
        let object = json!({
            "id": fresh_id("pi"),
            "object": "payment_intent",
            "amount": 2000,
            "currency": "eur",
            "metadata": metadata,
        });
        Self::new("payment_intent.succeeded", object)
    }

    pub fn for_site(site: &str) -> Self {
        Self::tagged(json!({"site": site}))
    }

    pub fn untagged() -> Self {
        Self::tagged(json!({}))
    }

    /// A thin event: no `data`, and `created` as text.
    pub fn thin(kind: &str) -> Self {
        Self::from_json(json!({
            "id": fresh_id("evt_test"),
            "object": "v2.core.event",
            "type": kind,
            "livemode": false,
            "created": "2025-09-17T06:20:52.246Z",
            "related_object": {"id": fresh_id("mtr"), "type": "billing.meter", "url": "/v1/billing/meters"},
        }))
    }

    pub fn from_json(json: Value) -> Self {
        let bytes = serde_json::to_vec_pretty(&json).unwrap();
        Self { json, bytes }
    }

    /// Sets a field by its dotted path, such as `livemode` or `data.object.customer`.
    pub fn with(mut self, path: &str, value: impl Into<Value>) -> Self {
        *path.split('.').fold(&mut self.json, |at, key| &mut at[key]) = value.into();
        Self::from_json(self.json)
    }

    /// Grows the body to exactly `size` bytes.
    pub fn padded_to(self, size: usize) -> Self {
        let event = self.with("data.object.description", "");
        let padding = "x".repeat(size - event.bytes.len());
        event.with("data.object.description", padding)
    }

    pub fn id(&self) -> &str {
        self.json["id"].as_str().unwrap()
    }

    pub fn json(&self) -> &Value {
        &self.json
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

impl AsRef<[u8]> for Event {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
