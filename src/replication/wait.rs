//! What the clients in `WAIT` and `WAITAOF` are waiting for.

use std::mem::{replace, take};

use hashbrown::HashMap;

use super::{Replica, Replication};
use crate::client::ClientToken;
use crate::resp::Reply;

/// The error for a `WAITAOF` that needs the local AOF while there is none.
pub const AOF_DISABLED: &str =
    "WAITAOF cannot be used when numlocal is set but appendonly is disabled.";

#[derive(Clone, Copy)]
pub struct Goal {
    /// The replication offset after the client's last write.
    pub offset: u64,
    /// How many replicas must have reached `offset`.
    pub replicas: i64,
    /// `None` for `WAIT`. For `WAITAOF`, whether this server's own AOF must be fsynced too.
    pub needs_local_aof: Option<bool>,
}

/// Why a client stops waiting, other than a timeout.
pub enum WaitEnd {
    Reached,
    /// The client waits for the local AOF, and `appendonly` has been turned off.
    AofDisabled,
}

#[derive(Default)]
pub struct Waits {
    goals: HashMap<ClientToken, Goal>,
    /// A replica has acknowledged an offset or come online since the waiting clients were last
    /// checked.
    pub(super) must_recheck: bool,
    /// A client has started to wait for replicas, and they have not been sent `GETACK` since.
    must_request_acknowledgements: bool,
    /// `appendonly` and the AOF's fsynced offset, when the waiting clients were last checked.
    local_aof: (bool, Option<u64>),
}

impl Waits {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.goals.is_empty()
    }

    pub fn goal(&self, token: ClientToken) -> Option<Goal> {
        self.goals.get(&token).copied()
    }

    pub fn add(&mut self, token: ClientToken, goal: Goal) {
        self.goals.insert(token, goal);
        self.must_request_acknowledgements |= goal.replicas > 0;
    }

    pub fn remove(&mut self, token: ClientToken) {
        self.goals.remove(&token);
    }

    /// Whether the replicas should be sent `REPLCONF GETACK` now.
    pub fn take_acknowledgement_request(&mut self) -> bool {
        take(&mut self.must_request_acknowledgements)
    }
}

/// In these methods, `aof_offset` is the replication offset up to which the local AOF is fsynced.
impl Replication {
    /// Whether the local AOF has the client's writes, and how many replicas have them.
    fn progress(&self, goal: Goal, aof_offset: Option<u64>) -> (bool, i64) {
        let has_writes = |replica: &&Replica| {
            let is_waitaof = goal.needs_local_aof.is_some();
            let offset = if is_waitaof { replica.synced_offset } else { replica.acked_offset };
            replica.is_online() && offset >= goal.offset
        };
        (aof_offset >= Some(goal.offset), self.replicas.iter().filter(has_writes).count() as i64)
    }

    pub fn is_reached(&self, goal: Goal, aof_offset: Option<u64>) -> bool {
        let (is_on_disk, replicas) = self.progress(goal, aof_offset);
        replicas >= goal.replicas && (is_on_disk || goal.needs_local_aof != Some(true))
    }

    /// Writes the reply to `WAIT` or `WAITAOF`, whether or not the goal has been reached.
    pub fn reply_with_progress(&self, goal: Goal, aof_offset: Option<u64>, reply: &mut Reply) {
        let (is_on_disk, replicas) = self.progress(goal, aof_offset);
        if goal.needs_local_aof.is_some() {
            reply.array(2);
            reply.flag(is_on_disk);
        }
        reply.integer(replicas);
    }

    /// The waiting clients that should be unblocked now.
    pub fn ended_waits(
        &mut self,
        appendonly: bool,
        aof_offset: Option<u64>,
    ) -> Vec<(ClientToken, WaitEnd)> {
        let local_aof = (appendonly, aof_offset);
        let has_aof_changed = replace(&mut self.waits.local_aof, local_aof) != local_aof;
        if !take(&mut self.waits.must_recheck) && !has_aof_changed {
            return Vec::new();
        }
        let end_of = |goal: Goal| {
            if goal.needs_local_aof == Some(true) && !appendonly {
                Some(WaitEnd::AofDisabled)
            } else {
                self.is_reached(goal, aof_offset).then_some(WaitEnd::Reached)
            }
        };
        self.waits.goals.iter().filter_map(|(&token, &goal)| Some((token, end_of(goal)?))).collect()
    }
}
