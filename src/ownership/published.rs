//! The messages that an attempt has stored or found.

use super::entry::{Entry, EventCopy};

pub(super) struct Message {
    pub subject: String,
    pub is_new: bool,
    /// Its sequence, if the entry should have that.
    pub confirm: Option<u64>,
}

#[derive(Default)]
pub(super) struct Published(Vec<Message>);

impl Published {
    pub fn add(&mut self, message: Message) {
        self.0.push(message);
    }

    /// The entry's copies that are not yet known to be stored.
    pub fn missing<'e>(&self, entry: &'e Entry) -> impl Iterator<Item = &'e EventCopy> {
        entry.due().filter(|copy| self.0.iter().all(|message| message.subject != copy.subject))
    }

    /// Notes the sequences that the entry should have.
    pub fn confirm(&self, entry: &mut Entry) {
        for Message { subject, confirm, .. } in &self.0 {
            let copies = entry.copies.iter_mut().filter(|copy| copy.is_due() && copy.subject == *subject);
            copies.for_each(|copy| copy.seq = confirm.or(copy.seq));
        }
    }

    /// The subjects that did not have the event before.
    pub fn new_subjects(&self) -> Vec<String> {
        self.0.iter().filter(|message| message.is_new).map(|message| message.subject.clone()).collect()
    }
}
