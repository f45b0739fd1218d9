//! How the keyspace treats the commands that run next.

/// The keyspace does not know the server's role, or whether it is paused or loading. The engine
/// works out from those facts what the keyspace must do, and says so with a `KeyspaceMode`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyspaceMode {
    pub expiry: ExpiryMode,
    /// Whether changes are propagated to the AOF and the replicas.
    pub propagates: bool,
    /// Whether a lookup updates the key's LRU time or LFU counter.
    pub touches_keys: bool,
}

impl Default for KeyspaceMode {
    fn default() -> Self {
        Self { expiry: ExpiryMode::Delete, propagates: true, touches_keys: true }
    }
}

/// What a lookup does with a key whose time to live has run out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExpiryMode {
    /// Deletes the key, and propagates the deletion.
    Delete,
    /// A read treats the key as missing but leaves it in place, because writes are paused.
    Hide,
    /// A read treats the key as missing but leaves it in place until the primary sends `DEL`. The
    /// expiry times that the replica's own clients set are tracked in `LocalDeadlines`.
    HideOnReplica,
    /// Treats the key as live. A replayed command must find the keys that it found the first time.
    Ignore,
}
