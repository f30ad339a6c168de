//! The event that `explain` and `send` work on: a file's, or one made up from flags.

use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::Context;
use bytes::Bytes;
use serde_json::{Value, json};

use crate::clock::Time;
use crate::config::decode::decode;
use crate::config::fault::Faults;
use crate::config::scan;
use crate::stripe::account_id::DEFAULT;
use crate::stripe::accounts::is_valid_name;

#[derive(clap::Args)]
pub struct EventArgs {
    /// A Stripe event as JSON, or - for stdin; without it an event is made up
    pub file: Option<PathBuf>,
    /// Set metadata.site
    #[arg(long)]
    pub site: Option<String>,
    /// Set any metadata key; may be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = key_and_value)]
    metadata: Vec<(String, String)>,
    /// Set the event's type (payment_intent.succeeded)
    #[arg(long = "type", value_name = "TYPE")]
    kind: Option<String>,
    /// Set livemode (false)
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    livemode: Option<bool>,
    /// The Stripe account that the event arrives for
    #[arg(long, default_value = DEFAULT, value_parser = account_name)]
    pub account: String,
}

fn key_and_value(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(key, value)| (key.into(), value.into())).ok_or("expected KEY=VALUE")
}

pub fn account_name(text: &str) -> Result<String, &'static str> {
    is_valid_name(text).then(|| text.to_owned()).ok_or("an account's name has up to 64 letters, digits, - and _")
}

impl EventArgs {
    pub fn changes_anything(&self) -> bool {
        self.site.is_some() || !self.metadata.is_empty() || self.kind.is_some() || self.livemode.is_some()
    }

    /// A file's bytes stay as they are, unless a flag changes the event or the file is not plain UTF-8.
    pub fn body(&self) -> anyhow::Result<Bytes> {
        let mut event = match &self.file {
            Some(file) if !self.changes_anything() => return read(file),
            Some(file) => {
                serde_json::from_slice(&read(file)?).with_context(|| format!("{} is not JSON", file.display()))?
            }
            None => self.made_up(),
        };
        let fields = event.as_object_mut().context("the event is not a JSON object")?;
        fields.extend(self.kind.iter().map(|kind| ("type".into(), json!(kind))));
        fields.extend(self.livemode.map(|live| ("livemode".into(), json!(live))));
        for (key, value) in self.metadata.iter().cloned().chain(self.site.clone().map(|site| ("site".into(), site))) {
            let object = event
                .pointer_mut("/data/object")
                .filter(|object| object.is_object())
                .context("the event has no data.object to tag")?;
            if !object["metadata"].is_object() {
                object["metadata"] = json!({});
            }
            object["metadata"][key] = value.into();
        }
        Ok(serde_json::to_vec_pretty(&event)?.into())
    }

    fn made_up(&self) -> Value {
        let unique: String = std::iter::repeat_with(fastrand::alphanumeric).take(20).collect();
        let kind = self.kind.as_deref().unwrap_or("payment_intent.succeeded");
        let object = kind.rsplit_once('.').map_or(kind, |(object, _)| object);
        let object = object.strip_prefix("customer.").or_else(|| object.strip_prefix("charge.")).unwrap_or(object);
        let prefix = match object {
            "payment_intent" => "pi",
            "checkout.session" => "cs",
            "charge" => "ch",
            "invoice" => "in",
            "subscription" => "sub",
            _ => "obj",
        };
        json!({
            "id": format!("evt_test_{unique}"),
            "object": "event",
            "created": Time::now().secs(),
            "livemode": false,
            "type": kind,
            "data": {"object": {"id": format!("{prefix}_test_{unique}"), "object": object, "metadata": {}}},
        })
    }
}

fn read(file: &Path) -> anyhow::Result<Bytes> {
    let bytes = if file == Path::new("-") {
        let mut bytes = Vec::new();
        std::io::stdin().take(32 << 20).read_to_end(&mut bytes).context("cannot read stdin")?;
        bytes.into()
    } else {
        scan::read(file).map_err(|cause| Faults::whole_file(file, cause))?
    };
    Ok(if encoding_rs::Encoding::for_bom(&bytes).is_some() { decode(&bytes).into() } else { bytes })
}
