//! What an operator can change. The caller has given the time to `Sentinel::handle_time`.

use log::{Level, info};

use super::group::{Group, Member};
use super::machine::{CrashPoints, Sentinel};
use super::settings::{Options, Policy, Timing};
use super::{Address, Host};
use crate::text::glob;

#[derive(Debug, PartialEq, Eq)]
pub enum FailoverRefusal {
    NoSuchGroup,
    InProgress,
    NoGoodReplica,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Resolution {
    Known,
    /// Ask again when a lookup has ended.
    Pending,
    Failed,
}

impl Sentinel {
    /// Whether a primary at `host` could be watched. The first call for it tries a name that has
    /// failed before once more.
    pub fn resolve(&mut self, host: &Host, is_first_call: bool) -> Resolution {
        let local = &mut self.local;
        if let (Host::Name(name), true) = (host, is_first_call) {
            local.names.forget_failure(name);
        }
        if !local.settle(host) {
            Resolution::Pending
        } else if local.accepts(host) && local.names.ip(host).is_some() {
            Resolution::Known
        } else {
            Resolution::Failed
        }
    }

    /// Returns whether the name was free.
    pub fn monitor(&mut self, name: &[u8], address: Address, quorum: usize) -> bool {
        if self.groups.contains_key(name) {
            return false;
        }
        let group = Group::new(&mut self.local, name.into(), address, quorum);
        group.announce_monitoring(&mut self.local);
        self.groups.insert(group.name.clone(), group);
        self.local.note_change();
        true
    }

    /// Returns whether there was such a group.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let Some(group) = self.groups.remove(name) else { return false };
        group.warn(&mut self.local, "-monitor", Member::Primary);
        group.release_links(&mut self.local);
        self.local.note_change();
        true
    }

    /// Returns how many groups matched.
    pub fn reset(&mut self, pattern: &[u8]) -> usize {
        let mut count = 0;
        for group in self.groups.values_mut().filter(|group| glob::matches(pattern, &group.name)) {
            // The epoch is already that of the promotion, and must not be paired with the old address.
            group.primary.instance.address = group.current_address().clone();
            group.reset(&mut self.local);
            group.warn(&mut self.local, "+reset-master", Member::Primary);
            self.local.note_change();
            count += 1;
        }
        count
    }

    pub fn force_failover(&mut self, name: &[u8]) -> Result<(), FailoverRefusal> {
        let group = self.groups.get_mut(name).ok_or(FailoverRefusal::NoSuchGroup)?;
        if group.failover.is_some() {
            return Err(FailoverRefusal::InProgress);
        }
        group.best_replica(&self.local).ok_or(FailoverRefusal::NoGoodReplica)?;
        info!("Executing user requested FAILOVER of '{}'", name.escape_ascii());
        group.start_failover(&mut self.local, true);
        Ok(())
    }

    pub fn policy(&self, name: &[u8]) -> Option<&Policy> {
        Some(&self.groups.get(name)?.policy)
    }

    /// Each of `changes` is announced in a `+set` event.
    pub fn set_policy(&mut self, name: &[u8], policy: Policy, changes: &[Vec<u8>]) {
        let (local, Some(group)) = (&mut self.local, self.groups.get_mut(name)) else { return };
        if std::mem::replace(&mut group.policy, policy).credentials != group.policy.credentials {
            for server in group.servers() {
                local.reconnect(server.instance.link);
            }
        }
        for change in changes {
            let payload = [&group.label(local, Member::Primary)[..], b" ", change].concat();
            group.emit(local, Level::Warn, "+set", payload);
        }
        local.note_change();
    }

    pub fn options(&self) -> &Options {
        &self.local.options
    }

    pub fn set_options(&mut self, options: Options) {
        let local = &mut self.local;
        if std::mem::replace(&mut local.options, options).credentials != local.options.credentials {
            for peer in self.groups.values().flat_map(|group| &group.peers) {
                local.reconnect(peer.instance.link);
            }
        }
        local.note_change();
    }

    pub fn timing(&self) -> &Timing {
        &self.local.timing
    }

    pub fn set_timing(&mut self, timing: Timing) {
        self.local.timing = timing;
    }

    pub fn crash_points(&self) -> CrashPoints {
        self.local.crash_points
    }

    pub fn set_crash_points(&mut self, points: CrashPoints) {
        self.local.crash_points = points;
    }

    /// Has the config file written even if nothing in it has changed. Returns the revision.
    pub fn request_save(&mut self) -> u64 {
        self.local.note_change();
        self.local.revision
    }
}
