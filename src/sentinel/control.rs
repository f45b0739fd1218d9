//! The changes that `SENTINEL` subcommands make. Callers must first pass the current time to
//! `Sentinel::handle_time`.

use log::{Level, info};

use super::failover::FailoverKind;
use super::group::{Group, Member};
use super::machine::{CrashPoints, Sentinel};
use super::settings::{Options, Policy, Timing};
use super::{Address, Host};
use crate::text::glob;

#[derive(Debug, PartialEq, Eq)]
pub enum FailoverRefusal {
    NoSuchGroup,
    InProgress,
    /// The primary's `INFO` does not show that it has the `FAILOVER` command.
    NoGoodPrimary,
    NoGoodReplica,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Resolution {
    Known,
    /// The DNS lookup has not finished. Try again after a lookup completes.
    Pending,
    Failed,
}

impl Sentinel {
    /// Checks that `host` resolves to an IP, for `SENTINEL MONITOR`. Pass `is_first_call` on the
    /// command's first attempt, so that a name whose lookup failed earlier is looked up again.
    pub fn resolve(&mut self, host: &Host, is_first_call: bool) -> Resolution {
        let shared = &mut self.shared;
        if let (Host::Name(name), true) = (host, is_first_call) {
            shared.names.forget_failure(name);
        }
        if !shared.ensure_resolved(host) {
            Resolution::Pending
        } else if shared.accepts(host) && shared.names.ip(host).is_some() {
            Resolution::Known
        } else {
            Resolution::Failed
        }
    }

    /// Starts monitoring a primary under `name`. Returns `false` if that name is already in use.
    pub fn monitor(&mut self, name: &[u8], address: Address, quorum: usize) -> bool {
        if self.groups.contains_key(name) {
            return false;
        }
        let group = Group::new(&mut self.shared, name.into(), address, quorum);
        group.announce_monitoring(&mut self.shared);
        self.groups.insert(group.name.clone(), group);
        self.shared.note_change();
        true
    }

    /// Stops monitoring the primary called `name`, and its replicas. Returns `false` if no primary
    /// has this name.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let Some(group) = self.groups.remove(name) else { return false };
        group.warn(&mut self.shared, "-monitor", Member::Primary);
        group.release_links(&mut self.shared);
        self.shared.note_change();
        true
    }

    /// `SENTINEL RESET`: forgets what was discovered about each monitored primary whose name
    /// matches `pattern`. Returns how many primaries matched.
    pub fn reset(&mut self, pattern: &[u8]) -> usize {
        let mut count = 0;
        for group in self.groups.values_mut().filter(|group| glob::matches(pattern, &group.name)) {
            // If a failover in progress has promoted a replica, the config epoch is already that
            // failover's. Keep the promoted replica as the primary, so that this sentinel never
            // announces the new epoch with the old primary's address.
            group.primary.instance.address = group.current_address().clone();
            group.reset(&mut self.shared);
            group.warn(&mut self.shared, "+reset-master", Member::Primary);
            self.shared.note_change();
            count += 1;
        }
        count
    }

    /// `SENTINEL FAILOVER`.
    pub fn request_failover(
        &mut self,
        name: &[u8],
        kind: FailoverKind,
    ) -> Result<(), FailoverRefusal> {
        let group = self.groups.get_mut(name).ok_or(FailoverRefusal::NoSuchGroup)?;
        if group.failover.is_some() {
            return Err(FailoverRefusal::InProgress);
        }
        if kind == FailoverKind::Coordinated && group.primary.is_handing_over.is_none() {
            return Err(FailoverRefusal::NoGoodPrimary);
        }
        group.best_replica(&self.shared, |_| true).ok_or(FailoverRefusal::NoGoodReplica)?;
        info!("Executing user requested FAILOVER of '{}'", name.escape_ascii());
        group.start_failover(&mut self.shared, kind);
        Ok(())
    }

    pub fn policy(&self, name: &[u8]) -> Option<&Policy> {
        Some(&self.groups.get(name)?.policy)
    }

    /// Replaces the settings of the monitored primary called `name`, and publishes a `+set` event
    /// for each entry of `changes`.
    pub fn set_policy(&mut self, name: &[u8], policy: Policy, changes: &[Vec<u8>]) {
        let (shared, Some(group)) = (&mut self.shared, self.groups.get_mut(name)) else { return };
        if std::mem::replace(&mut group.policy, policy).credentials != group.policy.credentials {
            for server in group.servers() {
                shared.reconnect(server.instance.link);
            }
        }
        for change in changes {
            let payload = [&group.label(shared, Member::Primary)[..], b" ", change].concat();
            group.emit(shared, Level::Warn, "+set", payload);
        }
        shared.note_change();
    }

    pub fn options(&self) -> &Options {
        &self.shared.options
    }

    pub fn set_options(&mut self, options: Options) {
        let shared = &mut self.shared;
        if std::mem::replace(&mut shared.options, options).credentials != shared.options.credentials
        {
            for peer in self.groups.values().flat_map(|group| &group.peers) {
                shared.reconnect(peer.instance.link);
            }
        }
        shared.note_change();
    }

    pub fn timing(&self) -> &Timing {
        &self.shared.timing
    }

    pub fn set_timing(&mut self, timing: Timing) {
        self.shared.timing = timing;
    }

    pub fn crash_points(&self) -> CrashPoints {
        self.shared.crash_points
    }

    pub fn set_crash_points(&mut self, points: CrashPoints) {
        self.shared.crash_points = points;
    }

    /// Requests a rewrite of the config file even if nothing has changed. Returns the new value of
    /// the change counter `revision`; the request is met once that value has been saved.
    pub fn request_save(&mut self) -> u64 {
        self.shared.note_change();
        self.shared.revision
    }
}
