//! What this sentinel knows about one primary, replica or other sentinel.

use super::link::InstanceLinkId;
use super::report::{Replication, Role};
use super::{Address, LONG_AGO, Ms, Word};

/// The state that primaries, replicas and other sentinels have in common.
pub struct Instance {
    pub address: Address,
    pub link: InstanceLinkId,
    /// SDOWN: whether the instance is down in this sentinel's own view.
    pub is_sdown: bool,
    pub went_down_at: Ms,
    /// When this sentinel last sent the instance a hello message.
    pub hello_sent_at: Ms,
}

impl Instance {
    pub fn new(address: Address, link: InstanceLinkId) -> Self {
        Self { address, link, is_sdown: false, went_down_at: LONG_AGO, hello_sent_at: LONG_AGO }
    }
}

/// A monitored primary or replica.
pub struct Server {
    pub instance: Instance,
    pub run_id: Option<Word>,
    /// The server's last reply to `INFO`.
    pub info: Option<Vec<u8>>,
    pub info_at: Ms,
    pub info_asked_at: Ms,
    /// The role that the server reports in `INFO`, which may differ from the role that this
    /// sentinel expects it to have.
    pub role: Role,
    pub role_since: Ms,
    /// The replication fields from the last `INFO` in which the server reported being a replica.
    pub replication: Replication,
    /// When the server last reported a change of role or of the primary that it replicates.
    pub source_since: Ms,
    /// See `Report::is_handing_over`. Also `None` until the server has answered `INFO`.
    pub is_handing_over: Option<bool>,
    pub reconfiguration: Reconfiguration,
    pub was_told_to_kill_script: bool,
}

/// The failover leader's progress in pointing one replica at the promoted replica.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reconfiguration {
    NotBegun,
    SentAt(Ms),
    Syncing,
    Done,
}

impl Server {
    pub fn new(instance: Instance, role: Role, now: Ms) -> Self {
        Self {
            instance,
            run_id: None,
            info: None,
            info_at: LONG_AGO,
            info_asked_at: LONG_AGO,
            role,
            role_since: now,
            replication: Replication::default(),
            source_since: now,
            is_handing_over: None,
            reconfiguration: Reconfiguration::NotBegun,
            was_told_to_kill_script: false,
        }
    }
}

/// Another sentinel that monitors the same primary. If two sentinels have several primaries in
/// common, there is a separate `Peer` for each primary.
pub struct Peer {
    pub instance: Instance,
    pub id: Word,
    /// When the last hello message from this peer arrived.
    pub hello_at: Ms,
    /// When this peer was last sent `IS-MASTER-DOWN-BY-ADDR`.
    pub asked_at: Ms,
    /// When this peer last answered `IS-MASTER-DOWN-BY-ADDR`.
    pub answered_at: Ms,
    pub says_down: bool,
    pub vote: Vote,
}

impl Peer {
    pub fn new(instance: Instance, id: Word, now: Ms) -> Self {
        Self {
            instance,
            id,
            hello_at: now,
            asked_at: LONG_AGO,
            answered_at: now,
            says_down: false,
            vote: Vote::default(),
        }
    }
}

/// A sentinel's latest vote for a failover leader. The config file stores only the epoch, which is
/// enough to prevent a second vote in that epoch after a restart.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Vote {
    pub leader: Option<Word>,
    pub epoch: u64,
}

impl Vote {
    pub fn is_for(&self, leader: &Word, epoch: u64) -> bool {
        self.epoch == epoch && self.leader.as_ref() == Some(leader)
    }
}
