//! What host names have resolved to.
//!
//! Nothing waits for a lookup if the name has had an answer before. The old answer serves until a
//! new one arrives, so a slow or dead name server cannot hold up a failover among known instances.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::rc::Rc;

use log::warn;

use super::machine::{Action, Local};
use super::{Address, Host};

/// Each takes a thread. A name that finds no room is asked for again later.
const MAX_LOOKUPS: usize = 64;
/// How many refused names are logged between two sweeps.
const MAX_REFUSALS: usize = 16;

#[derive(Default)]
pub struct Names {
    /// `None` for a name that has only ever failed.
    answers: BTreeMap<Rc<str>, Option<IpAddr>>,
    lookups: BTreeSet<Rc<str>>,
    /// Since the last sweep: the answers that were needed, and the names that were turned away.
    used: BTreeSet<Rc<str>>,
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

    /// A name keeps its address for as long as that is among the answers, or there are none.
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

impl Local {
    /// Whether the host can be compared with others yet. If not, it is being looked up.
    pub fn settle(&mut self, host: &Host) -> bool {
        let Host::Name(name) = host else { return true };
        let is_settled = !self.options.resolve_hostnames || self.names.answers.contains_key(name);
        if !is_settled {
            self.look_up(host);
        } else if self.options.resolve_hostnames {
            self.names.used.insert(name.clone());
        }
        is_settled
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

    /// Whether an instance at this host may be added.
    pub fn accepts(&self, host: &Host) -> bool {
        self.options.resolve_hostnames || matches!(host, Host::Ip(_))
    }

    /// Like [`accepts`](Self::accepts), for a host that was discovered. A refusal is logged.
    pub fn admits(&mut self, host: &Host) -> bool {
        let Host::Name(name) = host else { return true };
        let (is_accepted, refused) = (self.accepts(host), &mut self.names.refused);
        if !is_accepted && refused.len() < MAX_REFUSALS && refused.insert(name.clone()) {
            warn!("Failed to resolve hostname '{name}', because resolve-hostnames is off");
        }
        is_accepted
    }

    /// Keeps the names of `instances`, which are renewed at each dial. Of the others it renews those
    /// that are in use, and forgets the rest.
    pub fn sweep_names<'a>(&mut self, instances: impl Iterator<Item = &'a Host>) {
        let kept: BTreeSet<_> = instances.filter_map(Host::name).collect();
        let used = std::mem::take(&mut self.names.used);
        self.names.answers.retain(|name, _| kept.contains(name) || used.contains(name));
        self.names.refused.clear();
        for name in used.into_iter().filter(|name| !kept.contains(name)) {
            self.look_up(&Host::Name(name));
        }
    }

    /// The address as clients, instances and other sentinels are told it.
    pub fn announced(&self, address: &Address) -> Address {
        match self.names.ip(&address.host) {
            Some(ip) if !self.options.announce_hostnames => {
                Address { host: Host::Ip(ip), port: address.port }
            }
            _ => address.clone(),
        }
    }
}
