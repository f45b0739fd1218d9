//! ODOWN detection, and the election of the sentinel that leads a failover.
//!
//! A sentinel votes at most once per epoch, for the first candidate that asks. A vote is neither
//! revealed nor counted, even by the voter itself, until it is saved in the config file. This
//! ensures that no epoch has two leaders, even if sentinels restart.

use log::{Level, info};

use super::group::{Group, Member, followed_by};
use super::instance::Vote;
use super::link::{Expected, Purpose};
use super::machine::{Sentinel, SharedState};
use super::{Address, LONG_AGO, MAX_EPOCH, Ms, Word};
use crate::resp::Value;

/// Upper bound on the random time added to the wait between failover attempts, so that a split vote
/// is unlikely to repeat.
const MAX_JITTER: Ms = 1000;

impl Sentinel {
    /// Handles a `SENTINEL IS-MASTER-DOWN-BY-ADDR` that asks for a vote for `candidate`.
    pub fn handle_vote_request(&mut self, primary: &Address, epoch: u64, candidate: &[u8]) {
        let Some(name) = self.group_at(primary).map(|group| group.name.clone()) else { return };
        let (shared, Some(group)) = (&mut self.shared, self.groups.get_mut(&name)) else { return };
        group.raise_epoch(shared, epoch);
        if epoch == shared.current_epoch && epoch > group.vote.epoch {
            group.cast_vote(shared, candidate.into());
            group.note_attempt(shared);
        }
    }

    /// Returns this sentinel's latest vote about the primary at this address. Returns `None` if the
    /// primary is unknown, or if the vote is not saved yet and so must not be revealed.
    pub fn saved_vote(&self, primary: &Address) -> Option<&Vote> {
        let group = self.group_at(primary)?;
        group.is_vote_saved(&self.shared).then_some(&group.vote)
    }

    pub fn has_unsaved_vote(&self, primary: &Address) -> bool {
        self.group_at(primary).is_some_and(|group| !group.is_vote_saved(&self.shared))
    }

    pub fn thinks_down(&self, primary: &Address) -> bool {
        self.shared.tilted_at.is_none()
            && self.group_at(primary).is_some_and(|group| group.primary.instance.is_sdown)
    }

    fn group_at(&self, primary: &Address) -> Option<&Group> {
        let names = &self.shared.names;
        self.groups.values().find(|group| names.is_same(&group.primary.instance.address, primary))
    }
}

impl Group {
    pub fn raise_epoch(&self, shared: &mut SharedState, epoch: u64) {
        if epoch > shared.current_epoch {
            shared.current_epoch = epoch;
            shared.note_change();
            self.emit(shared, Level::Warn, "+new-epoch", epoch.to_string().into());
        }
    }

    /// Votes for `leader` in the current epoch. The vote counts only once it has been saved.
    fn cast_vote(&mut self, shared: &mut SharedState, leader: Word) {
        let payload = followed_by(leader.to_vec(), shared.current_epoch);
        self.vote = Vote { leader: Some(leader), epoch: shared.current_epoch };
        shared.note_change();
        (self.vote_revision, self.voted_at) = (shared.revision, shared.now);
        self.emit(shared, Level::Warn, "+vote-for-leader", payload);
    }

    fn is_vote_saved(&self, shared: &SharedState) -> bool {
        self.vote_revision <= shared.saved_revision
    }

    fn note_attempt(&mut self, shared: &mut SharedState) {
        self.attempted_at = shared.now + shared.rng.i64(0..MAX_JITTER);
        self.has_logged_delay = false;
    }

    pub fn check_objectively_down(&mut self, shared: &mut SharedState) {
        let mut agreeing = usize::from(self.primary.instance.is_sdown);
        for peer in &mut self.peers {
            if shared.now - peer.answered_at > 5 * shared.timing.ask_period {
                (peer.says_down, peer.vote.leader) = (false, None);
            }
            agreeing += usize::from(peer.says_down);
        }
        let is_odown = self.primary.instance.is_sdown && agreeing >= self.policy.quorum;
        if is_odown && self.objectively_down_since.is_none() {
            self.objectively_down_since = Some(shared.now);
            let detail = format_args!("#quorum {agreeing}/{}", self.policy.quorum);
            let payload = followed_by(self.label(shared, Member::Primary), detail);
            self.emit(shared, Level::Warn, "+odown", payload);
        } else if !is_odown && self.objectively_down_since.take().is_some() {
            self.warn(shared, "-odown", Member::Primary);
        }
    }

    /// Whether this sentinel may start a failover. After starting one or voting for a candidate, it
    /// waits twice `failover-timeout`, as Redis does, so that the attempt can finish.
    pub fn may_start_failover(&mut self, shared: &SharedState) -> bool {
        let wait = self.attempted_at + 2 * self.policy.failover_timeout - shared.now;
        if wait > 0 && !std::mem::replace(&mut self.has_logged_delay, true) {
            info!("Next failover delay: I will not start a failover for {wait} milliseconds");
        }
        wait <= 0
    }

    /// Starts an election: increments the current epoch, votes for this sentinel, and returns the
    /// new epoch.
    pub fn start_election(&mut self, shared: &mut SharedState) -> u64 {
        self.raise_epoch(shared, MAX_EPOCH.min(shared.current_epoch + 1));
        self.warn(shared, "+try-failover", Member::Primary);
        self.note_attempt(shared);
        self.vote_for_self(shared);
        shared.current_epoch
    }

    fn vote_for_self(&mut self, shared: &mut SharedState) {
        if self.vote.epoch < shared.current_epoch {
            self.cast_vote(shared, shared.id.clone());
            self.peers.iter_mut().for_each(|peer| peer.asked_at = LONG_AGO);
        }
    }

    /// Moves this sentinel's candidacy from `epoch` to the current epoch, and returns the epoch
    /// that it now runs in. One current epoch serves all monitored primaries, so an election for
    /// another primary can raise it. Other sentinels then no longer vote in the older `epoch`.
    pub fn renew_candidacy(&mut self, shared: &mut SharedState, epoch: u64) -> u64 {
        if !self.vote.is_for(&shared.id, epoch) {
            return epoch;
        }
        self.vote_for_self(shared);
        self.vote.epoch
    }

    /// Whether this sentinel has won the election in `epoch`. Its votes must reach both the quorum
    /// and a majority of all known sentinels, including those that are down.
    pub fn is_elected(&self, shared: &SharedState, epoch: u64) -> bool {
        let votes =
            1 + self.peers.iter().filter(|peer| peer.vote.is_for(&shared.id, epoch)).count();
        self.vote.is_for(&shared.id, epoch)
            && self.is_vote_saved(shared)
            && votes >= self.policy.quorum.max(self.majority())
    }

    /// The number of votes that is more than half of all known sentinels, including this sentinel.
    pub fn majority(&self) -> usize {
        let sentinels = self.peers.len() + 1;
        sentinels / 2 + 1
    }

    /// Sends `IS-MASTER-DOWN-BY-ADDR` to each other sentinel that is due to be asked. If this
    /// sentinel is a candidate, the command also asks for a vote.
    pub fn ask_peers(&mut self, shared: &mut SharedState) {
        let candidacy = self.failover.as_ref().map(|failover| failover.epoch);
        let candidacy = candidacy.filter(|&epoch| self.vote.is_for(&shared.id, epoch));
        if candidacy.is_some() && !self.is_vote_saved(shared) {
            return;
        }
        for index in 0..self.peers.len() {
            let peer = &mut self.peers[index];
            let link = peer.instance.link;
            if shared.now - peer.asked_at < shared.timing.ask_period
                || !shared.links[link].is_ready()
            {
                continue;
            }
            peer.asked_at = shared.now;
            let Address { host, port } = shared.announced(&self.primary.instance.address);
            let epoch = candidacy.unwrap_or(shared.current_epoch);
            let words = [host.to_string(), port.to_string(), epoch.to_string()];
            let [host, port, epoch] = words.each_ref().map(String::as_bytes);
            let id = if candidacy.is_some() { shared.id.clone() } else { Word::from(*b"*") };
            let command = [b"SENTINEL", &b"is-master-down-by-addr"[..], host, port, epoch, &id];
            let expected = Expected::IsMasterDown(self.name.clone(), self.primary.instance.link);
            shared.send(self, (link, Purpose::Commands), &command, expected);
        }
    }

    pub fn handle_is_master_down_reply(
        &mut self,
        shared: &SharedState,
        index: usize,
        reply: &[Value],
    ) {
        let [Value::Integer(down_state), Value::Bulk(leader), Value::Integer(epoch @ 0..)] = *reply
        else {
            return;
        };
        let peer = &mut self.peers[index];
        (peer.says_down, peer.answered_at) = (down_state == 1, shared.now);
        if leader != b"*" {
            if peer.vote.epoch != epoch as u64 {
                info!("{} voted for {} {epoch}", peer.id.escape_ascii(), leader.escape_ascii());
            }
            peer.vote = Vote { leader: Some(leader.into()), epoch: epoch as u64 };
        }
    }
}
