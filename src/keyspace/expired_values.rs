//! `notify-expired-values`: publishes the last value of a string that has expired.

use super::{Entry, Keyspace};
use crate::text::glob;

/// In a cluster, a value's history may be on another node. Active expiry then stops at the key, and
/// the histories remove it once the value is stored.
#[derive(Default)]
pub struct ValueHold {
    pub is_on: bool,
    /// Active expiry has stopped at such a key. Whoever removes the expired keys clears this.
    pub is_reached: bool,
}

impl Keyspace {
    /// Whether the entry's value is to be published when the entry expires.
    pub fn publishes_on_expiry(&self, entry: &Entry) -> bool {
        let patterns = &self.notifications.expired_value_patterns;
        patterns.iter().any(|pattern| glob::matches(pattern, entry.key())) && entry.string().is_ok()
    }

    /// The channel and the payload for an expired entry of the selected database, if it has a message.
    pub fn expired_value(&self, entry: &Entry) -> Option<(Vec<u8>, Vec<u8>)> {
        let value = self.publishes_on_expiry(entry).then(|| entry.string().ok())??;
        let prefix = format!("__expired@{}__:", self.db().number);
        Some(([prefix.as_bytes(), entry.key()].concat(), value.to_vec()))
    }

    pub(super) fn raise_expired_value(&mut self, entry: &Entry) {
        if let Some((channel, value)) = self.expired_value(entry) {
            self.notifications.raise_message(entry.key(), channel, value);
        }
    }

    /// The selected database's entries that have expired and are still there, earliest first.
    pub fn expired_entries(&self) -> impl Iterator<Item = &Entry> {
        self.db().expired(self.now_for_expiry_ms())
    }

    /// Whether the [`ValueHold`] stops active expiry at the next key.
    pub(super) fn holds_next_expired(&mut self, now_ms: i64) -> bool {
        let next = self.db().expired(now_ms).next();
        let is_held = next.is_some_and(|entry| self.publishes_on_expiry(entry));
        self.value_hold.is_reached |= is_held;
        is_held
    }

    /// Removes a key as active expiry does, if the key has expired.
    pub fn expire_actively(&mut self, key: &[u8]) {
        let before = self.stats.expired_keys;
        self.expire_if_due(key);
        self.stats.actively_expired_keys += self.stats.expired_keys - before;
        self.end_deletion_unit();
    }

    /// Ends the execution unit of a deletion that no command caused. While an expired value is
    /// queued, the unit stays open until the engine has stored the value in its channel's history.
    /// So a crash or a failover cannot keep the deletion and lose the message.
    ///
    /// A cluster node must not mix hash slots in one transaction, so it stores the value separately.
    pub(super) fn end_deletion_unit(&mut self) {
        if !self.notifications.has_message() || self.db().has_slot_index() {
            self.propagation.end_unit();
        }
    }
}
