//! When the server may fork, and saving a snapshot in the foreground.

use super::{CommandResult, Engine, Error};
use crate::persistence::{Dataset, Purpose};

impl Engine {
    /// False while there is a child already, inside a transaction or script (the child would save
    /// half of it), and while a thread loads the primary's snapshot.
    pub fn may_fork(&self) -> bool {
        self.persistence.child.is_none()
            && !self.cx.execution.is_nested()
            && !self.replication.is_loading_snapshot()
    }

    /// Writes the RDB file while all clients wait.
    pub fn save(&mut self) -> CommandResult {
        self.save_snapshot(!self.cx.execution.is_nested())
    }

    /// `with_offset` must be false if the data has changes that are not in the replication stream
    /// yet. A replica that resynced from the saved offset would never get those changes.
    fn save_snapshot(&mut self, with_offset: bool) -> CommandResult {
        let (persistence, data) = self.persistence_and_dataset();
        let saved_position = data.saved_position.filter(|_| with_offset);
        persistence
            .save(Dataset { saved_position, ..data }, || false)
            .map_err(|error| Error::new(format!("Error saving the DB: {error}")))
    }

    /// After `FLUSHALL`, replaces the RDB file, so that a restart does not bring the old data back.
    pub fn replace_snapshot_after_flush(&mut self) {
        self.persistence.cancel(Purpose::Snapshot);
        self.persistence.cancel(Purpose::Transfer);
        if self.cx.config.save.is_empty() || self.is_loading() {
            return;
        }
        if self.cx.execution.is_nested() || self.save_snapshot(false).is_err() {
            self.persistence.snapshots.runs.is_scheduled = true;
        }
    }
}
