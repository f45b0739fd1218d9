//! Collects the keys that a command changes, so that client tracking can send invalidation messages
//! once the command has ended.

pub enum Invalidation {
    Key {
        key: Box<[u8]>,
        /// Whether the server expired or evicted the key, so that no client counts as its writer.
        by_server: bool,
    },
    Everything,
}

#[derive(Default)]
pub struct Invalidated {
    /// Whether any client has tracking enabled. While this is false, changes are not collected.
    pub is_on: bool,
    changes: Vec<Invalidation>,
}

impl Invalidated {
    #[inline]
    pub(super) fn key(&mut self, key: &[u8], by_server: bool) {
        if self.is_on {
            self.changes.push(Invalidation::Key { key: key.into(), by_server });
        }
    }

    pub(super) fn everything(&mut self) {
        if self.is_on {
            self.changes = vec![Invalidation::Everything];
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    pub fn take(&mut self) -> Vec<Invalidation> {
        std::mem::take(&mut self.changes)
    }
}
