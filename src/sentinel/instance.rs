//! What is known of one primary, replica or other sentinel.

use super::link::InstanceLinkId;
use super::report::{Replication, Role};
use super::{Address, LONG_AGO, Ms, Word};

/// What all three have.
pub struct Instance {
    pub address: Address,
    pub link: InstanceLinkId,
    /// Subjectively: in this sentinel's own opinion.
    pub is_down: bool,
    pub went_down_at: Ms,
    pub greeted_at: Ms,
}

impl Instance {
    pub fn new(address: Address, link: InstanceLinkId) -> Self {
        Self { address, link, is_down: false, went_down_at: LONG_AGO, greeted_at: LONG_AGO }
    }
}

/// A primary or a replica.
pub struct Server {
    pub instance: Instance,
    pub run_id: Option<Word>,
    /// The last reply to `INFO`.
    pub info: Option<Vec<u8>>,
    pub info_at: Ms,
    pub info_asked_at: Ms,
    /// What it says that it is, which need not be what it should be.
    pub role: Role,
    pub role_since: Ms,
    /// From the last time that it said that it was a replica.
    pub replication: Replication,
    pub source_since: Ms,
    pub repointing: Repointing,
    pub was_told_to_kill_script: bool,
}

/// How far the leader of a failover has got in making a replica follow the promoted one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Repointing {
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
            repointing: Repointing::NotBegun,
            was_told_to_kill_script: false,
        }
    }
}

/// Another sentinel, as a member of one group.
pub struct Peer {
    pub instance: Instance,
    pub id: Word,
    pub hello_at: Ms,
    /// When it was last asked whether the primary is down, and when it last answered.
    pub asked_at: Ms,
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

/// A sentinel's latest vote. The file keeps only the epoch, which is enough never to vote twice.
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
