//! The steps of a failover on the sentinel that leads it, from the election to `+switch-master`.
//!
//! Each step runs as soon as the reply that it needs arrives, without waiting for the next tick.

use std::cmp::Reverse;

use super::group::{Group, Member};
use super::handover::Handover;
use super::instance::{Reconfiguration, Server};
use super::link::{Expected, Purpose};
use super::machine::{CrashPoints, SharedState};
use super::report::Role;
use super::{Address, LONG_AGO, Ms};

pub struct Failover {
    pub epoch: u64,
    pub kind: FailoverKind,
    pub stage: Stage,
    pub handover: Option<Handover>,
    stage_since: Ms,
    started_at: Ms,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FailoverKind {
    /// Started because the primary is ODOWN.
    Automatic,
    /// Started by `SENTINEL FAILOVER <name>`. It needs no votes.
    Forced,
    /// Started by `SENTINEL FAILOVER <name> COORDINATED`. See the `handover` module.
    Coordinated,
}

/// The current step of a failover. The `usize` is the chosen replica's index in `Group::replicas`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Election,
    Selection,
    Promoting(usize),
    AwaitingPromotion(usize),
    Reconfiguration(usize),
}

impl Stage {
    pub fn name(self) -> &'static str {
        match self {
            Self::Election => "wait_start",
            Self::Selection => "select_slave",
            Self::Promoting(_) => "send_slaveof_noone",
            Self::AwaitingPromotion(_) => "wait_promotion",
            Self::Reconfiguration(_) => "reconf_slaves",
        }
    }
}

impl Failover {
    pub fn chosen(&self) -> Option<usize> {
        match self.stage {
            Stage::Election | Stage::Selection => None,
            Stage::Promoting(index) | Stage::AwaitingPromotion(index) => Some(index),
            Stage::Reconfiguration(index) => Some(index),
        }
    }

    /// Returns the chosen replica's index once its `INFO` has confirmed the promotion. From then
    /// on, the failover can no longer be aborted.
    pub fn promoted(&self) -> Option<usize> {
        self.chosen().filter(|_| matches!(self.stage, Stage::Reconfiguration(_)))
    }
}

impl Group {
    /// Updates ODOWN, starts a failover if one is due, and runs every failover step that is
    /// possible now. Does nothing in TILT mode.
    pub fn advance(&mut self, shared: &mut SharedState) {
        if shared.tilted_at.is_some() {
            return;
        }
        self.check_objectively_down(shared);
        if self.objectively_down_since.is_some()
            && self.failover.is_none()
            && self.may_start_failover(shared)
        {
            self.start_failover(shared, FailoverKind::Automatic);
        }
        while let Some(failover) = &self.failover {
            let (stage, age) = (failover.stage, shared.now - failover.stage_since);
            let is_coordinated = failover.kind == FailoverKind::Coordinated;
            match stage {
                Stage::Election => self.await_election(shared, age),
                Stage::Selection => {
                    self.select_replica(shared, failover.started_at, is_coordinated)
                }
                Stage::Promoting(chosen) if is_coordinated => {
                    self.start_handover(shared, chosen, age)
                }
                Stage::AwaitingPromotion(chosen) if is_coordinated => {
                    self.supervise_handover(shared, chosen, age)
                }
                Stage::Reconfiguration(promoted) => {
                    self.reconfigure_replicas(shared, promoted, age)
                }
                _ if age > self.policy.failover_timeout => {
                    self.abort(shared, "-failover-abort-slave-timeout");
                }
                Stage::Promoting(chosen) => self.promote(shared, chosen),
                Stage::AwaitingPromotion(_) => {}
            }
            // If the step above did not change the stage, it is waiting for a reply or a timeout.
            if self.failover.as_ref().is_some_and(|failover| failover.stage == stage) {
                break;
            }
        }
        let needs_votes = matches!(self.failover, Some(Failover { stage: Stage::Election, .. }));
        if self.primary.instance.is_sdown || needs_votes {
            self.ask_peers(shared);
        }
    }

    pub fn start_failover(&mut self, shared: &mut SharedState, kind: FailoverKind) {
        let (epoch, now) = (self.start_election(shared), shared.now);
        let stage = Stage::Election;
        self.failover = Some(Failover {
            epoch,
            kind,
            stage,
            handover: None,
            stage_since: now,
            started_at: now,
        });
        // Request fresh `INFO`, so that the replica is selected by its final replication offset.
        for index in 0..self.replicas.len() {
            self.ask_for_info(shared, Member::Replica(index));
        }
        if kind == FailoverKind::Coordinated {
            self.ask_for_info(shared, Member::Primary);
        }
    }

    fn enter(&mut self, shared: &SharedState, stage: Stage) {
        if let Some(failover) = &mut self.failover {
            (failover.stage, failover.stage_since) = (stage, shared.now);
        }
    }

    pub fn abort(&mut self, shared: &mut SharedState, event: &'static str) {
        self.warn(shared, event, Member::Primary);
        // The sentinels that voted will not start a failover for a while. If the primary goes down
        // after a failed handover, this sentinel must not wait too.
        if let Some(Failover { kind: FailoverKind::Coordinated, epoch, .. }) = self.failover.take()
            && self.vote.is_for(&shared.id, epoch)
        {
            self.attempted_at = LONG_AGO;
        }
    }

    fn await_election(&mut self, shared: &mut SharedState, age: Ms) {
        let Some(Failover { epoch, kind, .. }) = self.failover else { return };
        if kind == FailoverKind::Forced || self.is_elected(shared, epoch) {
            self.warn(shared, "+elected-leader", Member::Primary);
            if !shared.crashes_at(CrashPoints::AFTER_ELECTION) {
                self.enter(shared, Stage::Selection);
                self.warn(shared, "+failover-state-select-slave", Member::Primary);
            }
        } else if age > shared.timing.election_timeout.min(self.policy.failover_timeout) {
            self.abort(shared, "-failover-abort-not-elected");
        } else if shared.now - self.voted_at > shared.timing.ask_period {
            let epoch = self.renew_candidacy(shared, epoch);
            self.failover.iter_mut().for_each(|failover| failover.epoch = epoch);
        }
    }

    fn select_replica(&mut self, shared: &mut SharedState, started_at: Ms, is_coordinated: bool) {
        let is_awaited = |server: &Server| {
            server.info_at < started_at
                && !server.instance.is_sdown
                && shared.links[server.instance.link].takes_commands()
        };
        if shared.now - started_at < shared.timing.ping_period
            && self.replicas.iter().chain(is_coordinated.then_some(&self.primary)).any(is_awaited)
        {
            return;
        }
        let is_allowed =
            |replica: &Server| !is_coordinated || self.handover_target(shared, replica).is_some();
        // Writers would wait in vain for a stalled replica, so prefer those that have just answered.
        let has_answered = |replica: &Server| !is_coordinated || replica.info_at >= started_at;
        let best =
            self.best_replica(shared, |replica| is_allowed(replica) && has_answered(replica));
        let Some(chosen) = best.or_else(|| self.best_replica(shared, is_allowed)) else {
            return self.abort(shared, "-failover-abort-no-good-slave");
        };
        self.warn(shared, "+selected-slave", Member::Replica(chosen));
        self.enter(shared, Stage::Promoting(chosen));
        self.notice(shared, "+failover-state-send-slaveof-noone", Member::Replica(chosen));
    }

    /// Returns the index of the replica to promote. As in Redis, eligible replicas are ranked by
    /// lowest priority, then highest replication offset, then lowest run ID.
    pub fn best_replica(
        &self,
        shared: &SharedState,
        is_allowed: impl Fn(&Server) -> bool,
    ) -> Option<usize> {
        let replicas = self.replicas.iter().enumerate();
        let fit =
            replicas.filter(|(_, replica)| self.is_fit(shared, replica) && is_allowed(replica));
        let best = fit.min_by_key(|(_, Server { replication, run_id, .. })| {
            (replication.priority, Reverse(replication.offset), run_id.is_none(), run_id)
        });
        best.map(|(index, _)| index)
    }

    /// Whether a replica may be promoted. It must have a non-zero priority, be up, have answered
    /// `PING` and `INFO` recently, and not have lost its link long before the primary went down.
    /// The time limits follow Redis's.
    fn is_fit(&self, shared: &SharedState, replica: &Server) -> bool {
        let (now, timing, primary) = (shared.now, &shared.timing, &self.primary.instance);
        let link = &shared.links[replica.instance.link];
        let (outage, max_info_age) = if primary.is_sdown {
            (now - primary.went_down_at, 5 * timing.ping_period)
        } else {
            (0, 3 * timing.info_period)
        };
        replica.replication.priority != 0
            && !replica.instance.is_sdown
            && link.takes_commands()
            && now - link.healthy_at <= 5 * timing.ping_period
            && now - replica.info_at <= max_info_age
            && replica.replication.link_down_ms <= outage + 10 * self.policy.down_after
    }

    fn promote(&mut self, shared: &mut SharedState, chosen: usize) {
        if shared.links[self.replicas[chosen].instance.link].takes_commands() {
            self.send_replicaof(shared, chosen, None);
            self.await_promotion(shared, chosen);
        }
    }

    pub fn await_promotion(&mut self, shared: &mut SharedState, chosen: usize) {
        self.notice(shared, "+failover-state-wait-promotion", Member::Replica(chosen));
        self.enter(shared, Stage::AwaitingPromotion(chosen));
    }

    /// Makes a replica replicate `source`, or promotes it if `source` is `None`. Only a later
    /// `INFO` shows whether the change took effect.
    pub fn send_replicaof(
        &mut self,
        shared: &mut SharedState,
        index: usize,
        source: Option<Member>,
    ) {
        let source = source.map(|source| shared.announced(&self.instance(source).address));
        self.reconfigure(shared, Member::Replica(index), source.as_ref());
        if self.failover.is_some() {
            self.ask_for_info(shared, Member::Replica(index));
        }
    }

    /// Sends a server `SLAVEOF`. The same transaction disconnects its clients, so that they ask a
    /// sentinel for the primary again. The replies are ignored.
    pub fn reconfigure(&self, shared: &mut SharedState, server: Member, source: Option<&Address>) {
        let [host, port] = match source {
            Some(Address { host, port }) => [host.to_string(), port.to_string()],
            None => ["NO".into(), "ONE".into()],
        };
        let transaction: [&[&[u8]]; _] = [
            &[b"MULTI"],
            &[b"SLAVEOF", host.as_bytes(), port.as_bytes()],
            &[b"CONFIG", b"REWRITE"],
            &[b"CLIENT", b"KILL", b"TYPE", b"normal"],
            &[b"CLIENT", b"KILL", b"TYPE", b"pubsub"],
            &[b"EXEC"],
        ];
        let route = (self.instance(server).link, Purpose::Commands);
        for command in transaction {
            shared.send(self, route, command, Expected::Nothing);
        }
    }

    /// Updates the failover's progress from the `INFO` reply that a replica has just sent.
    pub fn follow_progress(&mut self, shared: &mut SharedState, index: usize) {
        let Some(Failover { epoch, stage, stage_since, .. }) = self.failover else { return };
        // After a late handover, the old primary's pause may have run out.
        let is_late =
            self.handover().is_some() && shared.now - stage_since > self.handover_time_limit();
        match (stage, self.replicas[index].role) {
            (Stage::AwaitingPromotion(chosen), Role::Primary) if chosen == index && !is_late => {
                self.confirm_promotion(shared, chosen, epoch);
            }
            (Stage::Reconfiguration(promoted), Role::Replica) => {
                self.track_reconfiguration(shared, index, promoted);
            }
            _ => {}
        }
    }

    fn confirm_promotion(&mut self, shared: &mut SharedState, promoted: usize, epoch: u64) {
        self.config_epoch = epoch;
        self.enter(shared, Stage::Reconfiguration(promoted));
        shared.note_change();
        self.warn(shared, "+promoted-slave", Member::Replica(promoted));
        if shared.crashes_at(CrashPoints::AFTER_PROMOTION) {
            return;
        }
        self.warn(shared, "+failover-state-reconf-slaves", Member::Primary);
        self.complete_handover(shared, promoted);
        let (from, to) = (&self.primary.instance.address, self.current_address());
        self.reconfigure_clients(shared, "leader", from, to);
        self.members().for_each(|member| self.say_hello(shared, member));
    }

    fn track_reconfiguration(&mut self, shared: &mut SharedState, index: usize, promoted: usize) {
        let (replica, target) = (&self.replicas[index], &self.replicas[promoted].instance.address);
        let source = replica.replication.source.as_ref();
        if matches!(replica.reconfiguration, Reconfiguration::SentAt(_))
            && source.is_some_and(|source| shared.names.is_same(source, target))
        {
            self.mark(shared, index, Reconfiguration::Syncing, "+slave-reconf-inprog");
        }
        let replica = &self.replicas[index];
        if replica.reconfiguration == Reconfiguration::Syncing && replica.replication.is_link_up {
            self.mark(shared, index, Reconfiguration::Done, "+slave-reconf-done");
        }
    }

    fn mark(
        &mut self,
        shared: &mut SharedState,
        index: usize,
        progress: Reconfiguration,
        event: &'static str,
    ) {
        self.replicas[index].reconfiguration = progress;
        self.notice(shared, event, Member::Replica(index));
    }

    /// Points the other replicas at the promoted replica, `parallel-syncs` at a time, and then ends
    /// the failover. `correct_replica` later fixes any replica that was missed.
    fn reconfigure_replicas(&mut self, shared: &mut SharedState, promoted: usize, age: Ms) {
        // If the promoted replica is down, another sentinel may need to promote the old primary, and
        // its commands would wait behind a paused hello message.
        if age > self.handover_time_limit() || self.replicas[promoted].instance.is_sdown {
            self.end_stuck_handover(shared);
            self.release_old_primary(shared);
        }
        let others = (0..self.replicas.len()).filter(|&index| index != promoted);
        let mut busy = 0;
        for index in others.clone() {
            match self.replicas[index].reconfiguration {
                Reconfiguration::SentAt(at)
                    if shared.now - at > shared.timing.reconfiguration_timeout =>
                {
                    self.mark(shared, index, Reconfiguration::Done, "-slave-reconf-sent-timeout");
                }
                Reconfiguration::SentAt(_) | Reconfiguration::Syncing => busy += 1,
                Reconfiguration::NotBegun | Reconfiguration::Done => {}
            }
        }
        let room = self.policy.parallel_syncs.saturating_sub(busy);
        self.reconfigure_some(shared, promoted, room, "+slave-reconf-sent");

        let is_settled = |index: usize| {
            let replica = &self.replicas[index];
            replica.reconfiguration == Reconfiguration::Done || replica.instance.is_sdown
        };
        let is_late = age > self.policy.failover_timeout;
        // While the promoted replica is down, only `failover-timeout` ends this failover. The
        // timeout must apply even then, because no new failover can start until this one has ended.
        let is_done = !self.replicas[promoted].instance.is_sdown && others.clone().all(is_settled);
        let is_unacknowledged = self.handover().is_some()
            && age < shared.timing.ping_period
            && !self.is_handover_acknowledged(shared, promoted);
        if is_late {
            self.warn(shared, "+failover-end-for-timeout", Member::Primary);
        } else if !is_done || is_unacknowledged {
            return;
        }
        self.warn(shared, "+failover-end", Member::Primary);
        self.reconfigure_some(shared, promoted, usize::MAX, "+slave-reconf-sent-be");
        self.release_old_primary(shared);
        let address = self.current_address().clone();
        self.announce_switch(shared, &self.primary.instance.address, &address);
        self.switch_primary(shared, address);
    }

    fn reconfigure_some(
        &mut self,
        shared: &mut SharedState,
        promoted: usize,
        most: usize,
        event: &'static str,
    ) {
        let is_next = |&index: &usize| {
            let replica = &self.replicas[index];
            index != promoted
                && replica.reconfiguration == Reconfiguration::NotBegun
                && shared.links[replica.instance.link].takes_commands()
        };
        let next: Vec<_> = (0..self.replicas.len()).filter(is_next).take(most).collect();
        for index in next {
            self.send_replicaof(shared, index, Some(Member::Replica(promoted)));
            self.mark(shared, index, Reconfiguration::SentAt(shared.now), event);
        }
    }
}
