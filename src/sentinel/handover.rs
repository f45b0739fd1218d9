//! What `SENTINEL FAILOVER <name> COORDINATED` adds to a failover.
//!
//! The leader does not promote the replica itself. It sends `FAILOVER` to the primary, which pauses
//! writes until the replica has them all, and then swaps roles with the replica.
//!
//! The leader also sends `CLIENT PAUSE`, which outlasts the swap. Without that pause, the old
//! primary would run its waiting clients' commands as a replica, and a replica acknowledges a
//! `PUBLISH` that reaches no other server. Both pauses have a time limit, in case the leader dies.

use log::warn;

use super::failover::{Failover, Stage};
use super::group::{Group, Member};
use super::instance::Server;
use super::link::{Expected, Purpose};
use super::machine::SharedState;
use super::report::{Report, Role};
use super::{Address, Ms};
use crate::resp::Value;

/// A replica acknowledges its offset only once a second, so a shorter limit would often abort a
/// healthy handover.
const MIN_TIME_LIMIT: Ms = 3000;

const KILL_NORMAL_CLIENTS: &[&[u8]] = &[b"CLIENT", b"KILL", b"TYPE", b"normal"];
const UNPAUSE: &[&[u8]] = &[b"CLIENT", b"UNPAUSE"];

/// Exists from when the leader sends `FAILOVER` until it unpauses the primary.
pub struct Handover {
    /// The chosen replica's address as the primary lists it, which is the only spelling that
    /// `FAILOVER TO` accepts.
    target: Address,
    /// When the primary's `OK` arrived.
    accepted_at: Option<Ms>,
}

impl Group {
    pub fn handover(&self) -> Option<&Handover> {
        self.failover.as_ref()?.handover.as_ref()
    }

    fn take_handover(&mut self) -> Option<Handover> {
        self.failover.as_mut()?.handover.take()
    }

    /// How long the primary may take to hand over. A paused primary does not answer the other
    /// sentinels, whose `PING` waits behind the `PUBLISH` of a hello message. So the limit is below
    /// `down-after-milliseconds` where possible.
    pub fn handover_time_limit(&self) -> Ms {
        (self.policy.down_after / 2).max(MIN_TIME_LIMIT).min(self.policy.failover_timeout)
    }

    /// The address under which the primary lists `replica`. Returns `None` if, by their last `INFO`
    /// replies, the primary cannot hand over to this replica.
    pub fn handover_target(&self, shared: &SharedState, replica: &Server) -> Option<Address> {
        let is_linked = replica.role == Role::Replica && replica.replication.is_link_up;
        if !is_linked || self.primary.role != Role::Primary {
            return None;
        }
        let mut listed = Report::parse(self.primary.info.as_ref()?).replicas.into_iter();
        listed.find(|address| shared.names.is_same(address, &replica.instance.address))
    }

    /// Pauses the primary and sends it `FAILOVER`, as soon as it is connected. `age` is how long
    /// this step has waited.
    pub fn start_handover(&mut self, shared: &mut SharedState, chosen: usize, age: Ms) {
        let (link, limit) = (self.primary.instance.link, self.handover_time_limit());
        if self.primary.instance.is_sdown || age > limit {
            return self.abort(shared, "-failover-abort-master-timeout");
        }
        let Some(target) = self.handover_target(shared, &self.replicas[chosen]) else {
            return self.abort(shared, "-failover-abort-no-good-slave");
        };
        let Some(Failover { epoch, .. }) = self.failover else { return };
        if !shared.links[link].takes_commands() {
            return;
        }
        let words = [target.host.to_string(), target.port.to_string(), limit.to_string()];
        let [host, port, limit] = words.each_ref().map(String::as_bytes);
        let pause = self.pause_length();
        let transaction: [&[&[u8]]; _] = [
            &[b"MULTI"],
            &[b"CLIENT", b"PAUSE", pause.as_bytes(), b"WRITE"],
            &[b"FAILOVER", b"TO", host, port, b"TIMEOUT", limit],
            &[b"EXEC"],
        ];
        for command in transaction {
            let expected = Expected::Handover(self.name.clone(), epoch);
            shared.send(self, (link, Purpose::Commands), command, expected);
        }
        if let Some(failover) = &mut self.failover {
            failover.handover = Some(Handover { target, accepted_at: None });
        }
        self.await_promotion(shared, chosen);
    }

    /// The argument of `CLIENT PAUSE`. The leader ends or renews the pause after one time limit at
    /// most, and the second time limit is a margin for network delays.
    fn pause_length(&self) -> String {
        (2 * self.handover_time_limit()).to_string()
    }

    /// Handles the reply to any command of the transaction that `start_handover` sent in `epoch`.
    pub fn handle_handover_reply(&mut self, shared: &mut SharedState, epoch: u64, reply: &Value) {
        let failover = self.failover.as_mut().filter(|failover| {
            failover.epoch == epoch && matches!(failover.stage, Stage::AwaitingPromotion(_))
        });
        let Some(handover) = failover.and_then(|failover| failover.handover.as_mut()) else {
            return;
        };
        let replies = match reply {
            Value::Array(replies) => replies,
            reply => std::slice::from_ref(reply),
        };
        let refusal = replies.iter().find_map(|reply| match reply {
            Value::Error(reason) => Some(reason.escape_ascii().to_string()),
            _ => None,
        });
        if let Some(reason) = refusal {
            warn!("The master of '{}' refused to hand over: {reason}", self.name.escape_ascii());
            // After these two errors, another sentinel may be relying on the pause.
            if !reason.contains("already in progress") && !reason.contains("server is a replica") {
                self.tell_primary(shared, &[UNPAUSE]);
            }
            self.abort(shared, "-failover-abort-slave-timeout");
        } else if matches!(reply, Value::Array(_)) {
            handover.accepted_at = Some(shared.now);
        }
    }

    /// Aborts the failover if the handover has failed or is late, and gives the primary its role
    /// and its writers back. `age` is the time since `FAILOVER` was sent.
    pub fn supervise_handover(&mut self, shared: &mut SharedState, chosen: usize, age: Ms) {
        let (primary, accepted_at) = (&self.primary, self.handover().and_then(|it| it.accepted_at));
        let has_primary_given_up = accepted_at.is_some_and(|time| primary.info_at > time)
            && primary.role == Role::Primary
            && primary.is_handing_over == Some(false);
        if has_primary_given_up {
            self.tell_primary(shared, &[UNPAUSE]);
        } else if age > self.handover_time_limit() || self.replicas[chosen].instance.is_sdown {
            // `TIMEOUT` does not cover a primary that has already demoted itself, so `ABORT` is
            // needed. If the roles have just been swapped, `ABORT` fails and `SLAVEOF` swaps them
            // back. No write is lost by that, because no client has been told of the new primary.
            let commands: [&[&[u8]]; _] =
                [&[b"FAILOVER", b"ABORT"], &[b"SLAVEOF", b"NO", b"ONE"], UNPAUSE];
            self.tell_primary(shared, &commands);
        } else {
            return;
        }
        // The replica may have promoted itself, or may be about to.
        if self.primary.role == Role::Replica || self.replicas[chosen].role == Role::Primary {
            self.send_replicaof(shared, chosen, Some(Member::Primary));
        }
        self.ask_for_info(shared, Member::Primary);
        self.abort(shared, "-failover-abort-slave-timeout");
    }

    /// Once the roles are swapped, has both servers save their roles and disconnect their clients.
    /// The old primary stays paused, for clients that a sentinel still sends there.
    pub fn complete_handover(&mut self, shared: &mut SharedState, promoted: usize) {
        let Some(Handover { target, .. }) = self.handover() else { return };
        let pause = self.pause_length();
        self.tell_primary(shared, &[&[b"CLIENT", b"PAUSE", pause.as_bytes(), b"WRITE"]]);
        // Normally the old primary already replicates the target. It does not if it missed the
        // target's answer and took its role back.
        self.reconfigure(shared, Member::Primary, Some(target));
        self.reconfigure(shared, Member::Replica(promoted), None);
    }

    /// Whether the other sentinels have answered the hello message that names the new primary, and
    /// the new primary has answered what `complete_handover` sent.
    pub fn is_handover_acknowledged(&self, shared: &SharedState, promoted: usize) -> bool {
        let peers = self.peers.iter().map(|peer| &peer.instance);
        peers.chain([&self.replicas[promoted].instance]).all(|instance| {
            let link = &shared.links[instance.link];
            instance.is_sdown || !link.takes_commands() || link.pending_count() == 0
        })
    }

    /// If the promoted replica went silent before it answered the old primary, the old primary's
    /// `FAILOVER` is still in progress, and makes that server refuse `SLAVEOF` from any sentinel.
    pub fn end_stuck_handover(&self, shared: &mut SharedState) {
        if let Some(Handover { target, .. }) = self.handover()
            && self.primary.is_handing_over == Some(true)
        {
            self.tell_primary(shared, &[&[b"FAILOVER", b"ABORT"]]);
            self.reconfigure(shared, Member::Primary, Some(target));
        }
    }

    /// Disconnects the clients that are waiting on the old primary, and then ends its pause.
    pub fn release_old_primary(&mut self, shared: &mut SharedState) {
        if self.take_handover().is_some() {
            self.tell_primary(shared, &[KILL_NORMAL_CLIENTS, UNPAUSE]);
        }
    }

    fn tell_primary(&self, shared: &mut SharedState, commands: &[&[&[u8]]]) {
        let route = (self.primary.instance.link, Purpose::Commands);
        for command in commands {
            shared.send(self, route, command, Expected::Nothing);
        }
    }
}
