//! Failover. A replica starts an election when its primary is marked FAIL, or on
//! `CLUSTER FAILOVER`. It takes over the primary's slots once a majority of the primaries have
//! voted for it. Each primary votes at most once per epoch.

use log::{info, warn};

use super::Ms;
use super::machine::{BusLinkId, Cluster};
use super::node::{NodeKey, Role};
use super::packet::{Body, Header, Kind, MessageFlags};
use super::slots;

const MANUAL_FAILOVER_TIMEOUT: Ms = 5000;
const MIN_ELECTION_TIMEOUT: Ms = 2000;
/// How long a replica waits before asking for votes, so that the FAIL state reaches the voters
/// first. A random delay of up to the same length is added, as in Redis.
const ELECTION_DELAY: Ms = 500;
/// Extra election delay for each other replica of the same primary that has a higher replication
/// offset, so that the most up-to-date replica asks for votes first.
const DELAY_PER_RANK: Ms = 1000;
const CANNOT_FAIL_OVER_LOG_INTERVAL: Ms = 10_000;

pub struct Election {
    starts: Ms,
    /// How many other replicas of the same primary have a higher replication offset.
    rank: usize,
    /// The epoch in which votes were requested. `None` until the request has been sent.
    epoch: Option<u64>,
    voters: Vec<NodeKey>,
}

/// The modes of `CLUSTER FAILOVER`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FailoverMode {
    /// No option: the primary pauses writes until the replica has caught up.
    Agreed,
    /// `FORCE`: starts the election at once, without coordinating with the primary.
    Forced,
    /// `TAKEOVER`: takes the slots with neither the primary's help nor an election.
    Takeover,
    /// Like `Forced`, asked for by a primary that shuts down. This replica has all its writes.
    Named,
}

#[derive(Clone, Copy)]
pub struct ManualFailover {
    deadline: Ms,
    step: Step,
    /// On the replica: the primary accepts no writes that this replica will lack.
    is_lossless: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    /// On the primary: writes are paused so that this replica can catch up.
    PausedFor(NodeKey),
    /// On the replica: waiting for the paused primary to send its final offset.
    AwaitingOffset,
    /// On the replica: applying the replication stream up to this offset.
    CatchingUp(u64),
    /// On the replica: the election may start.
    Ready,
}

/// The election as run by the replica that wants to be promoted.
impl Cluster {
    pub(super) fn seek_promotion(&mut self) {
        let Some(primary) = self.topology.me().primary() else { return };
        let is_manual = self.is_ready_for_manual_failover();
        let is_needed = self.topology[primary].has_failed() && !self.settings.refuses_failover;
        if self.topology[primary].slot_count == 0 || !(is_manual || is_needed) {
            return;
        }
        if !is_manual && self.progress.has_diverged {
            return self.log_cannot_fail_over("This replica has diverged from its master.");
        }
        let is_too_old = |max_age| self.progress.data_age.is_none_or(|age| age > max_age);
        if !is_manual && self.settings.max_data_age.is_some_and(is_too_old) {
            return self.log_cannot_fail_over(
                "Disconnected from master for longer than allowed. Please check the \
                 'cluster-replica-validity-factor' configuration option.",
            );
        }
        let timeout = (2 * self.settings.node_timeout).max(MIN_ELECTION_TIMEOUT);
        // A lost election is retried only once twice `timeout` has passed since its start. After
        // voting, a primary refuses every replica of the same primary for two node timeouts, and by
        // then that period is over.
        let election =
            self.election.take().filter(|election| self.now - election.starts <= 2 * timeout);
        let mut election = election.unwrap_or_else(|| self.plan_election(primary, is_manual));
        if self.now - election.starts > timeout {
            self.log_cannot_fail_over("Failover attempt expired.");
        } else if let Some(epoch) = election.epoch {
            if election.voters.len() >= self.topology.majority() {
                info!("Failover election won: I'm the new master.");
                let me = self.topology.me_mut();
                me.config_epoch = me.config_epoch.max(epoch);
                // A paused primary goes on after its own timeout, so it must hear of this in time.
                self.has_inherited_every_write = self.manual_failover.is_some_and(|manual| {
                    is_manual
                        && manual.is_lossless
                        && manual.deadline - self.now > MANUAL_FAILOVER_TIMEOUT / 5
                });
                return self.replace_primary(primary);
            }
        } else {
            self.start_election_if_due(&mut election, primary, is_manual);
        }
        self.election = Some(election);
    }

    fn plan_election(&mut self, primary: NodeKey, is_manual: bool) -> Election {
        let rank = if is_manual { 0 } else { self.rank(primary) };
        let delay = ELECTION_DELAY + self.rng.i64(0..ELECTION_DELAY) + rank as Ms * DELAY_PER_RANK;
        let delay = if is_manual { 0 } else { delay };
        info!(
            "Start of election delayed for {delay} milliseconds (rank #{rank}, offset {}).",
            self.progress.offset
        );
        // Send this replica's offset to the shard's other replicas, which need it to compute their
        // own rank.
        self.announce(true);
        Election { starts: self.now + delay, rank, epoch: None, voters: Vec::new() }
    }

    fn rank(&self, primary: NodeKey) -> usize {
        let rivals =
            self.topology.replicas_of(primary).filter(|&(key, _)| key != self.topology.myself);
        rivals
            .filter(|(_, node)| !node.refuses_failover && node.offset > self.progress.offset)
            .count()
    }

    fn start_election_if_due(
        &mut self,
        election: &mut Election,
        primary: NodeKey,
        is_manual: bool,
    ) {
        if !is_manual {
            let rank = self.rank(primary).max(election.rank);
            election.starts += (rank - election.rank) as Ms * DELAY_PER_RANK;
            election.rank = rank;
        }
        if self.now >= election.starts {
            let epoch = *election.epoch.insert(self.topology.next_epoch());
            info!("Starting a failover election for epoch {epoch}.");
            self.is_unsaved = true;
            self.broadcast(Kind::VoteRequest, &Body::Empty);
        }
    }

    pub(super) fn handle_vote(&mut self, voter: NodeKey, header: &Header) {
        if let Some(Election { epoch: Some(epoch), voters, .. }) = &mut self.election
            && header.current_epoch >= *epoch
            && self.topology[voter].has_vote()
            && !voters.contains(&voter)
        {
            voters.push(voter);
        }
    }

    fn replace_primary(&mut self, primary: NodeKey) {
        let myself = self.topology.myself;
        self.topology.set_role(myself, Role::Primary);
        for slot in slots::members(&self.topology[primary].slots) {
            self.topology.assign(slot, Some(myself));
        }
        (self.election, self.manual_failover) = (None, None);
        self.topology_changed();
        self.update_state();
        self.announce(false);
    }

    /// Logs why a failover cannot proceed, repeating a reason only every
    /// `CANNOT_FAIL_OVER_LOG_INTERVAL`.
    fn log_cannot_fail_over(&mut self, reason: &'static str) {
        if self.last_cannot_fail_over_log.is_none_or(|(last, at)| {
            last != reason || self.now - at >= CANNOT_FAIL_OVER_LOG_INTERVAL
        }) {
            info!("Currently unable to failover: {reason}");
            self.last_cannot_fail_over_log = Some((reason, self.now));
        }
    }
}

/// The election as seen by a primary that is asked for its vote.
impl Cluster {
    pub(super) fn handle_vote_request(&mut self, candidate: NodeKey, header: &Header) {
        if !self.topology.me().has_vote() {
            return;
        }
        let (node, epoch) = (&self.topology[candidate], self.topology.current_epoch);
        let primary = match self.check_candidate(candidate, header) {
            Ok(primary) => primary,
            Err(reason) => return warn!("Failover auth denied to {node}: {reason}"),
        };
        info!("Failover auth granted to {node} for epoch {epoch}");
        (self.topology.last_vote_epoch, self.is_unsaved) = (epoch, true);
        self.topology[primary].last_vote = Some(self.now);
        self.send(self.topology[candidate].outbound, Kind::Vote, self.bare_packet(Kind::Vote));
    }

    /// Returns the primary that the candidate would replace, or the reason to deny the vote.
    fn check_candidate(
        &self,
        candidate: NodeKey,
        header: &Header,
    ) -> Result<NodeKey, &'static str> {
        let topology = &self.topology;
        let key = topology[candidate].primary().ok_or("it is not known to be a replica")?;
        let has_newer_owner = |slot| {
            topology
                .claimant(slot)
                .is_some_and(|owner| topology[owner].config_epoch > header.config_epoch)
        };
        if header.current_epoch < topology.current_epoch {
            Err("its epoch is over")
        } else if topology.last_vote_epoch >= topology.current_epoch {
            Err("already voted for this epoch")
        } else if !topology[key].has_failed()
            && !header.message_flags.contains(MessageFlags::FORCED)
        {
            Err("its master is up")
        } else if topology[key]
            .last_vote
            .is_some_and(|at| self.now - at < 2 * self.settings.node_timeout)
        {
            Err("a replica of its master has just had this node's vote")
        } else if slots::members(header.slots).into_iter().any(has_newer_owner) {
            Err("one of its slots has a newer owner")
        } else {
            Ok(key)
        }
    }
}

/// Manual failover (`CLUSTER FAILOVER`), on both the replica and its primary.
impl Cluster {
    pub fn request_manual_failover(&mut self, mode: FailoverMode) -> Result<(), &'static str> {
        let primary = match self.topology.me().role {
            Role::Replica(primary) => {
                primary.ok_or("I'm a replica but my master is unknown to me")?
            }
            _ => return Err("You should send CLUSTER FAILOVER to a replica"),
        };
        let node = &self.topology[primary];
        match mode {
            FailoverMode::Agreed if node.has_failed() || !self.is_connected_to(primary) => {
                return Err("Master is down or failed, please use CLUSTER FAILOVER FORCE");
            }
            FailoverMode::Agreed if self.progress.has_diverged => {
                return Err(
                    "This replica has diverged from its master. CLUSTER FAILOVER FORCE would lose writes",
                );
            }
            FailoverMode::Agreed => {
                info!("Manual failover user request accepted.");
                self.send(
                    node.outbound,
                    Kind::ManualFailoverStart,
                    self.bare_packet(Kind::ManualFailoverStart),
                );
                self.start_manual_failover(Step::AwaitingOffset, true);
            }
            FailoverMode::Forced | FailoverMode::Named => {
                info!("Forced failover user request accepted.");
                self.start_manual_failover(Step::Ready, mode == FailoverMode::Named);
            }
            FailoverMode::Takeover => {
                info!("Taking over the master (user request).");
                self.bump_epoch();
                self.replace_primary(primary);
            }
        }
        Ok(())
    }

    fn start_manual_failover(&mut self, step: Step, is_lossless: bool) {
        let deadline = self.now + MANUAL_FAILOVER_TIMEOUT;
        (self.election, self.manual_failover) =
            (None, Some(ManualFailover { deadline, step, is_lossless }));
    }

    pub(super) fn handle_manual_failover_start(&mut self, replica: NodeKey, link: BusLinkId) {
        let is_own = self.topology[replica].primary() == Some(self.topology.myself);
        if is_own && self.topology.me().is_primary() && !self.progress.is_busy {
            info!("Manual failover requested by replica {}.", self.topology[replica]);
            self.start_manual_failover(Step::PausedFor(replica), false);
            self.send_heartbeat(Kind::Ping, link);
        }
    }

    fn step(&self) -> Option<Step> {
        self.manual_failover.map(|manual| manual.step)
    }

    /// Whether this primary must keep writes paused because a manual failover is in progress.
    pub fn is_paused_for_failover(&self) -> bool {
        matches!(self.step(), Some(Step::PausedFor(_)))
    }

    pub(super) fn is_paused_for(&self, key: NodeKey) -> bool {
        self.step() == Some(Step::PausedFor(key))
    }

    pub(super) fn note_paused_primary(&mut self, sender: NodeKey, offset: u64) {
        if let Some(ManualFailover { step: step @ Step::AwaitingOffset, .. }) =
            &mut self.manual_failover
            && self.topology.me().primary() == Some(sender)
        {
            info!("Received replication offset for paused master manual failover: {offset}");
            *step = Step::CatchingUp(offset);
        }
    }

    fn is_ready_for_manual_failover(&mut self) -> bool {
        let Some(ManualFailover { step, .. }) = &mut self.manual_failover else { return false };
        // A replica that has never synced (`data_age` is `None`) has none of the primary's data,
        // even if the offsets happen to match.
        if *step == Step::CatchingUp(self.progress.offset)
            && self.progress.data_age.is_some()
            && !self.progress.has_diverged
        {
            info!("All master replication stream processed, manual failover can start.");
            *step = Step::Ready;
        }
        *step == Step::Ready
    }

    pub(super) fn expire_manual_failover(&mut self) {
        if let Some(manual) = self.manual_failover.take_if(|manual| manual.deadline < self.now) {
            self.has_given_up_failover |= matches!(manual.step, Step::PausedFor(_));
            warn!("Manual failover timed out.");
        }
    }
}
