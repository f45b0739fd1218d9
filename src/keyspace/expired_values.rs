//! `notify-expired-values`: publishes the last value of a string that has expired.

use super::{Entry, Keyspace};
use crate::text::glob;

impl Keyspace {
    /// Whether the entry's value is to be published when the entry expires.
    pub fn publishes_on_expiry(&self, entry: &Entry) -> bool {
        let patterns = &self.notifications.expired_value_patterns;
        patterns.iter().any(|pattern| glob::matches(pattern, entry.key())) && entry.string().is_ok()
    }

    /// Queues the message for an expired entry of the selected database, if the entry has one.
    pub(super) fn raise_expired_value(&mut self, entry: &Entry) {
        if self.publishes_on_expiry(entry)
            && let Ok(value) = entry.string()
        {
            let prefix = format!("__expired@{}__:", self.db().number);
            let channel = [prefix.as_bytes(), entry.key()].concat();
            self.notifications.raise_message(entry.key(), channel, value.to_vec());
        }
    }

    /// Ends the execution unit of a deletion that no command caused. While an expired value is
    /// queued, the unit stays open until the engine has stored the value in its channel's history.
    /// So a crash or a failover cannot keep the deletion and lose the message.
    ///
    /// A cluster node stores no expired values, and must not mix hash slots in one transaction.
    pub(super) fn end_deletion_unit(&mut self) {
        if !self.notifications.has_message() || self.db().has_slot_index() {
            self.propagation.end_unit();
        }
    }
}
