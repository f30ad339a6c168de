//! The part of Stripe's API that the stand-in has. `scripts/sdk/api.py` checks the same file against Stripe's SDK.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use serde::Deserialize;
use serde_json::Value;

/// Objects of any kind may have these.
const COMMON_FIELDS: [&str; 5] = ["id", "object", "created", "livemode", "metadata"];

pub static SCHEMA: LazyLock<Schema> =
    LazyLock::new(|| serde_json::from_str(include_str!("../../../data/stripe-api.json")).unwrap());

#[derive(Deserialize)]
pub struct Schema {
    pub version: String,
    /// By path.
    pub collections: BTreeMap<String, Collection>,
}

#[derive(Deserialize)]
pub struct Collection {
    pub object: String,
    pub permission: String,
    /// Of its list, as dotted paths.
    #[serde(default)]
    pub params: Vec<String>,
    #[serde(default)]
    fields: Vec<String>,
}

impl Schema {
    pub fn of_kind(&self, kind: &str) -> (&str, &Collection) {
        let (path, collection) = self.collections.iter().find(|(_, its)| its.object == kind).expect(kind);
        (path, collection)
    }

    /// Panics if the object has a field that Stripe's objects of its kind lack.
    pub fn check(&self, object: &Value) {
        let (_, collection) = self.of_kind(object["object"].as_str().unwrap());
        let mut left = vec![(String::new(), object)];
        while let Some((path, value)) = left.pop() {
            if COMMON_FIELDS.contains(&path.as_str()) || collection.fields.contains(&path) {
                continue;
            }
            let fields = value.as_object().unwrap_or_else(|| panic!("a {} has no {path}", collection.object));
            left.extend(fields.iter().map(|(name, value)| (format!("{path}.{name}").trim_matches('.').into(), value)));
        }
    }
}
