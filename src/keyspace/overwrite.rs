//! The `overwritten` and `type_changed` keyspace notifications, for a command that replaces a key's
//! whole value.

use super::{Event, Keyspace, Kind};

/// What replacing a key's value amounts to.
#[derive(Clone, Copy)]
#[must_use]
pub enum Overwrite {
    /// The key is new, or neither notification is enabled.
    Nothing,
    SameType,
    OtherType,
}

impl Keyspace {
    /// Call this before the key gets a value of type `new`. Redis sends the notifications before
    /// the events of some commands and after those of others, so the caller chooses when to call
    /// [`notify_overwrite`](Self::notify_overwrite).
    #[inline]
    pub fn overwrite_of(&mut self, key: &[u8], new: Kind) -> Overwrite {
        if !self.notifications.wants_any([Event::OVERWRITTEN, Event::TYPE_CHANGED])
            || !self.expire_if_due(key)
        {
            return Overwrite::Nothing;
        }
        match self.db().get(key).map(|entry| entry.view().kind()) {
            Some(old) if old == new => Overwrite::SameType,
            _ => Overwrite::OtherType,
        }
    }

    #[inline]
    pub fn notify_overwrite(&mut self, key: &[u8], overwrite: Overwrite) {
        match overwrite {
            Overwrite::Nothing => {}
            Overwrite::SameType => self.notify(key, Event::OVERWRITTEN),
            Overwrite::OtherType => {
                self.notify(key, Event::OVERWRITTEN);
                self.notify(key, Event::TYPE_CHANGED);
            }
        }
    }

    /// Sends the notifications now, for a key that is about to get a value of type `new`.
    #[inline]
    pub fn before_overwrite(&mut self, key: &[u8], new: Kind) {
        let overwrite = self.overwrite_of(key, new);
        self.notify_overwrite(key, overwrite);
    }
}
