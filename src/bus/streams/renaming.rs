//! Noticing that NATS stores a subject's messages under another subject.
//!
//! An account's subject mappings show in no answer of JetStream's, so the first message on each subject is read back.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::json;

use crate::bus::nats::api::{Ack, Api, Record};

#[derive(Clone, Default)]
pub(in crate::bus) struct Renamings(Arc<Mutex<Known>>);

#[derive(Default)]
struct Known {
    /// The subjects that are being read back, or were found unchanged.
    checked: HashSet<String>,
    renamed: HashMap<String, String>,
}

impl Renamings {
    /// The subject under which the last message for `subject` was stored, if that is another.
    pub fn of(&self, subject: &str) -> Option<String> {
        self.0.lock().renamed.get(subject).cloned()
    }

    /// Reads the message back in the background, unless the subject is known to be unchanged.
    pub fn check(&self, api: &Api, subject: &str, ack: &Ack) {
        if ack.duplicate || self.0.lock().checked.contains(subject) {
            return;
        }
        self.0.lock().checked.insert(subject.to_owned());
        tokio::spawn(self.clone().read_back(api.clone(), subject.to_owned(), ack.stream.clone(), ack.seq));
    }

    async fn read_back(self, api: Api, subject: String, stream: String, seq: u64) {
        let read = api.record(&stream, &json!({"seq": seq})).await;
        let mut known = self.0.lock();
        match read {
            Ok(Some(Record { subject: stored_as, .. })) if stored_as != subject => {
                known.checked.remove(&subject);
                if known.renamed.insert(subject.clone(), stored_as.clone()).is_none() {
                    tracing::warn!(subject, stored_as, "NATS renames the subject, so no destination on it gets events");
                }
            }
            Err(error) if error.is_outage() => drop(known.checked.remove(&subject)),
            _ => drop(known.renamed.remove(&subject)),
        }
    }
}
