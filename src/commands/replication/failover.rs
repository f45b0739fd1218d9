//! `FAILOVER`: holds writes until a replica has all of them, and then swaps roles with it.

use std::time::{Duration, Instant};

use log::info;

use crate::commands::prelude::*;
use crate::net::Address;
use crate::replication::Replica;

pub enum Failover {
    WaitingForSync {
        /// Without one, the first replica to catch up takes over.
        target: Option<Address>,
        deadline: Option<Instant>,
        /// At the deadline, the target takes over as it is.
        is_forced: bool,
    },
    /// This server is the target's replica, and is asking it to promote itself.
    InProgress,
}

impl Failover {
    pub fn state_name(&self) -> &'static str {
        match self {
            Self::WaitingForSync { .. } => "waiting-for-sync",
            Self::InProgress => "failover-in-progress",
        }
    }
}

/// FAILOVER [TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]
pub fn failover_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    cx.refuse_in_cluster(
        "FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead.",
    )?;
    if args.len() == 1 && args.take_word("ABORT") {
        cx.replication.failover.as_ref().ok_or_else(|| Error::new("No failover in progress."))?;
        cx.abort_failover("Failover manually aborted");
        cx.reply.ok();
        return Ok(());
    }
    let (mut target, mut timeout, mut is_forced) = (None, None, false);
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "TIMEOUT" if timeout.is_none() => match args.integer()? {
                ..=0 => return Err(Error::new("FAILOVER timeout must be greater than 0")),
                timeout_ms => timeout = Some(Duration::from_millis(timeout_ms as u64)),
            },
            "TO" if target.is_none() => target = Some((args.bytes()?, args.integer()?)),
            "FORCE" if !is_forced => is_forced = true,
            _ => return Err(Error::Syntax),
        }
    }
    let refusal = match &cx.replication {
        state if state.failover.is_some() => "already in progress.",
        state if state.is_replica() => "is not valid when server is a replica.",
        state if state.replicas.is_empty() => "requires connected replicas.",
        _ if is_forced && (timeout.is_none() || target.is_none()) => {
            "with force option requires both a timeout and target HOST and IP."
        }
        _ => "",
    };
    if !refusal.is_empty() {
        return Err(Error::new(format!("FAILOVER {refusal}")));
    }
    let target = target.map(|(host, port)| find_target(cx, host, port)).transpose()?;
    match &target {
        Some(Address { host, port }) => info!("FAILOVER requested to {host}:{port}."),
        None => info!("FAILOVER requested to any replica."),
    }
    let deadline = timeout.and_then(|timeout| cx.clock.now().checked_add(timeout));
    cx.replication.failover = Some(Failover::WaitingForSync { target, deadline, is_forced });
    cx.hold_writes();
    cx.reply.ok();
    Ok(())
}

fn find_target(cx: &Context, host: &[u8], port: i64) -> CommandResult<Address> {
    let mut replicas =
        cx.replication.replicas.iter().filter_map(|one| Some((one, address_of(cx, one)?)));
    let is_named =
        |at: &Address| at.host.as_bytes().eq_ignore_ascii_case(host) && i64::from(at.port) == port;
    match replicas.find(|(_, address)| is_named(address)) {
        None => Err(Error::new("FAILOVER target HOST and PORT is not a replica.")),
        Some((replica, address)) if replica.is_online() => Ok(address),
        Some(_) => Err(Error::new("FAILOVER target replica is not online.")),
    }
}

/// A client such as `redis-cli --replica` has none.
fn address_of(cx: &Context, replica: &Replica) -> Option<Address> {
    let port = replica.options.port.try_into().ok().filter(|&port| port != 0)?;
    Some(Address { host: cx.replica_host(replica), port })
}

impl Context {
    /// Whether writes are held so that a replica can catch up and take over.
    pub(in crate::commands) fn is_handing_over(&self) -> bool {
        self.replication.failover.is_some()
            || self.cluster.as_ref().is_some_and(|node| node.machine.is_paused_for_failover())
    }

    pub(super) fn advance_failover(&mut self) {
        let Some(Failover::WaitingForSync { target, deadline, is_forced }) =
            &self.replication.failover
        else {
            match self.primary_link() {
                Some(link) if !link.requests_failover => self.replication.failover = None,
                Some(link) if !link.has_failed() => {}
                _ => self.abort_failover("Failover target rejected psync request"),
            }
            return;
        };
        let offset = self.replication_offset();
        let caught_up = self
            .replication
            .replicas
            .iter()
            .filter(|one| one.is_online() && one.acked_offset == offset);
        let mut candidates = caught_up.filter_map(|replica| address_of(self, replica));
        let heir =
            candidates.find(|address| target.as_ref().is_none_or(|target| target == address));
        let is_late = deadline.is_some_and(|deadline| deadline <= self.clock.now());
        let heir = match (heir, target) {
            (Some(heir), _) => {
                info!("Failover target {}:{} is synced, failing over.", heir.host, heir.port);
                heir
            }
            (None, Some(target)) if is_late && *is_forced => {
                info!(
                    "FAILOVER to {}:{} time out exceeded, failing over.",
                    target.host, target.port
                );
                target.clone()
            }
            _ if is_late => return self.abort_failover("Replica never caught up before timeout"),
            _ => return,
        };
        self.replication.failover = Some(Failover::InProgress);
        self.become_replica(heir);
        self.replication
            .upstream
            .iter_mut()
            .for_each(|upstream| upstream.link.requests_failover = true);
    }

    fn abort_failover(&mut self, reason: &str) {
        info!("FAILOVER aborted: {reason}");
        self.replication.failover = None;
        self.become_primary();
    }

    /// The target's side: its primary has become its replica, and names the stream that they share.
    pub(super) fn accept_handover(&mut self, id: &[u8]) -> CommandResult {
        self.refuse_in_cluster("PSYNC FAILOVER is not allowed in cluster mode.")?;
        if !self.replication.is_replica() {
            return Err(Error::new("PSYNC FAILOVER can't be sent to a master."));
        }
        if !id.eq_ignore_ascii_case(self.replication.stream.current.id.as_bytes()) {
            return Err(Error::new("PSYNC FAILOVER replid must match my replid."));
        }
        self.become_primary();
        info!(
            "MASTER MODE enabled (failover request from '{}')",
            self.describe_client(self.caller)
        );
        Ok(())
    }
}
