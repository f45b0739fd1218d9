//! A DNS cache for the host names of instances.
//!
//! Only a name's first lookup is ever waited for. After that, the cached IP is used until a new
//! answer arrives, so a slow or dead DNS server cannot delay a failover among known instances.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::rc::Rc;

use log::warn;

use super::machine::{Action, SharedState};
use super::{Address, Host};

/// Limit on concurrent DNS lookups, each of which uses a thread. A lookup over the limit is skipped
/// and requested again later.
const MAX_LOOKUPS: usize = 64;
/// The most host names that are logged as rejected, because `resolve-hostnames` is off, between two
/// DNS cache clean-ups (`sweep_names`).
const MAX_REFUSALS: usize = 16;

#[derive(Default)]
pub struct Names {
    /// The cached IP of each name. `None` if every lookup of the name has failed.
    answers: BTreeMap<Rc<str>, Option<IpAddr>>,
    lookups: BTreeSet<Rc<str>>,
    /// The host names whose cached result has been needed since the last `sweep_names`.
    used: BTreeSet<Rc<str>>,
    /// The host names logged as rejected since the last `sweep_names`.
    refused: BTreeSet<Rc<str>>,
}

impl Names {
    pub fn ip(&self, host: &Host) -> Option<IpAddr> {
        match host {
            Host::Ip(ip) => Some(*ip),
            Host::Name(name) => *self.answers.get(name)?,
        }
    }

    pub fn is_same(&self, one: &Address, other: &Address) -> bool {
        one.port == other.port
            && match (&one.host, &other.host) {
                (Host::Name(one), Host::Name(other)) if one.eq_ignore_ascii_case(other) => true,
                (one, other) => self.ip(one).is_some_and(|ip| Some(ip) == self.ip(other)),
            }
    }

    /// Stores the result of a lookup. The cached IP is replaced only if the lookup succeeded and no
    /// longer includes that IP.
    pub fn record(&mut self, name: &str, ips: &[IpAddr]) {
        let Some(name) = self.lookups.take(name) else { return };
        if ips.is_empty() && self.answers.get(&name) != Some(&None) {
            warn!("Failed to resolve hostname '{name}'");
        }
        let current = self.answers.entry(name).or_default();
        if !ips.is_empty() && current.is_none_or(|ip| !ips.contains(&ip)) {
            *current = Some(ips[0]);
        }
    }

    pub fn forget_failure(&mut self, name: &str) {
        if self.answers.get(name) == Some(&None) {
            self.answers.remove(name);
        }
    }
}

impl SharedState {
    /// Returns `false` if `host` is a name whose first lookup has not finished, and starts that
    /// lookup if needed. Until then, the host cannot be compared with other addresses.
    pub fn ensure_resolved(&mut self, host: &Host) -> bool {
        let Host::Name(name) = host else { return true };
        let is_resolved = !self.options.resolve_hostnames || self.names.answers.contains_key(name);
        if !is_resolved {
            self.look_up(host);
        } else if self.options.resolve_hostnames {
            self.names.used.insert(name.clone());
        }
        is_resolved
    }

    pub fn look_up(&mut self, host: &Host) {
        if let Host::Name(name) = host
            && self.options.resolve_hostnames
            && self.names.lookups.len() < MAX_LOOKUPS
            && self.names.lookups.insert(name.clone())
        {
            self.actions.push_back(Action::Resolve(name.clone()));
        }
    }

    /// Whether an instance at this host may be added. Host names need `resolve-hostnames yes`.
    pub fn accepts(&self, host: &Host) -> bool {
        self.options.resolve_hostnames || matches!(host, Host::Ip(_))
    }

    /// Like [`accepts`](Self::accepts), but logs a rejection. Used for hosts discovered from `INFO`
    /// or from hello messages.
    pub fn accepts_or_warn(&mut self, host: &Host) -> bool {
        let Host::Name(name) = host else { return true };
        let (is_accepted, refused) = (self.accepts(host), &mut self.names.refused);
        if !is_accepted && refused.len() < MAX_REFUSALS && refused.insert(name.clone()) {
            warn!("Failed to resolve hostname '{name}', because resolve-hostnames is off");
        }
        is_accepted
    }

    /// Cleans up the DNS cache. The names of `instances` stay, and are looked up again on each
    /// connection attempt. Other names are looked up again now if they were used since the last
    /// sweep, and are otherwise dropped.
    pub fn sweep_names<'a>(&mut self, instances: impl Iterator<Item = &'a Host>) {
        let kept: BTreeSet<_> = instances.filter_map(Host::name).collect();
        let used = std::mem::take(&mut self.names.used);
        self.names.answers.retain(|name, _| kept.contains(name) || used.contains(name));
        self.names.refused.clear();
        for name in used.into_iter().filter(|name| !kept.contains(name)) {
            self.look_up(&Host::Name(name));
        }
    }

    /// Returns the address in the form given to clients, servers and other sentinels: a resolved
    /// host name is replaced by its IP unless `announce-hostnames` is on.
    pub fn announced(&self, address: &Address) -> Address {
        match self.names.ip(&address.host) {
            Some(ip) if !self.options.announce_hostnames => {
                Address { host: Host::Ip(ip), port: address.port }
            }
            _ => address.clone(),
        }
    }
}
