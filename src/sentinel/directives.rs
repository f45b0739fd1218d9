//! Reads and writes the config file's `sentinel` lines, which store both settings and state.

use std::borrow::Cow;
use std::path::Path;

use super::group::{Group, Member};
use super::machine::{Sentinel, SharedState};
use super::settings::{Invalid, yes_if};
use super::{Address, Host, Word, parse, parse_epoch};

const ID_LEN: usize = 40;

type Reason = Cow<'static, str>;

const UNRECOGNIZED: Reason = Cow::Borrowed("Unrecognized sentinel configuration statement.");
const NO_SUCH_GROUP: Reason = Cow::Borrowed("No such master with specified name.");

/// The arguments of one `sentinel` line, without the word `sentinel` itself.
pub type Directive = Vec<Vec<u8>>;

impl Sentinel {
    /// Applies the config file's `sentinel` lines, which may be in any order. Returns the index of
    /// each invalid line with the reason.
    pub fn configure(&mut self, directives: &[&Directive], dir: &Path) -> Vec<(usize, Reason)> {
        let mut order: Vec<_> = directives.iter().enumerate().collect();
        // Apply global options first, then `monitor` lines, then the lines that refer to a
        // monitored primary by name.
        order.sort_by_key(|(_, words)| match &words[..] {
            [_, _] => 0,
            [name, ..] if name.eq_ignore_ascii_case(b"monitor") => 1,
            _ => 2,
        });
        let mut problems = Vec::new();
        for (place, words) in order {
            let words: Vec<_> = words.iter().map(Vec::as_slice).collect();
            if let Err(reason) = self.apply(&words, dir) {
                problems.push((place, reason));
            }
        }
        problems.sort();
        for group in self.groups.values() {
            let epoch = group.config_epoch.max(group.vote.epoch);
            self.shared.current_epoch = self.shared.current_epoch.max(epoch);
            group.announce_monitoring(&mut self.shared);
        }
        problems
    }

    fn apply(&mut self, words: &[&[u8]], dir: &Path) -> Result<(), Reason> {
        let [name, arguments @ ..] = words else { return Err(UNRECOGNIZED) };
        let shared = &mut self.shared;
        match (&name.to_ascii_lowercase()[..], arguments) {
            (b"myid", [id]) if id.len() == ID_LEN => shared.id = Word::from(*id),
            (b"myid", [_]) => return Err("Malformed Sentinel id in myid option.".into()),
            (b"current-epoch", [text]) => {
                shared.current_epoch = shared.current_epoch.max(epoch(text)?)
            }
            (name, [value]) => shared.options.set(name, value).map_err(explain)?,
            (b"monitor", [name, host, port, quorum]) => {
                let quorum = parse::<i32>(quorum).filter(|&quorum| quorum > 0);
                let quorum = quorum.ok_or("Quorum must be 1 or greater.")? as usize;
                let address = address(shared, host, port)?;
                if self.groups.contains_key(*name) {
                    return Err("Duplicate master name.".into());
                }
                let group = Group::new(shared, Word::from(*name), address, quorum);
                self.groups.insert(group.name.clone(), group);
            }
            (b"known-sentinel", [name, host, port, id]) => {
                let (id, address) = (Word::from(*id), address(shared, host, port)?);
                let group = self.groups.get_mut(*name).ok_or(NO_SUCH_GROUP)?;
                group.remove_peer(shared, &id);
                if id != shared.id {
                    self.add_peer(name, &id, &address);
                }
            }
            // Old Redis versions wrote this line without an ID. Skip it, because the sentinel will
            // be discovered again from its hello messages.
            (b"known-sentinel", [_, _, _]) => {}
            (b"monitor" | b"quorum", _) | (_, []) => return Err(UNRECOGNIZED),
            (name, [group, values @ ..]) => {
                self.groups
                    .get_mut(*group)
                    .ok_or(NO_SUCH_GROUP)?
                    .apply(shared, name, values, dir)?;
            }
        }
        Ok(())
    }

    /// Returns the `sentinel` lines from which a restart restores the current settings and state.
    pub fn directives(&self) -> Vec<Directive> {
        let shared = &self.shared;
        let denies_script_changes = yes_if(!shared.options.allows_script_changes);
        let mut settings = vec![
            ("myid", shared.id.to_vec()),
            ("current-epoch", shared.current_epoch.to_string().into()),
            ("deny-scripts-reconfig", denies_script_changes.into()),
        ];
        let is_set = |(name, value): &(&str, Vec<u8>)| {
            !value.is_empty() && (*name != "announce-port" || value != b"0")
        };
        settings.extend(shared.options.changeable().into_iter().filter(is_set));
        let settings = settings.into_iter().map(|(name, value)| vec![name.into(), value]);
        settings.chain(self.groups.values().flat_map(|group| group.directives(shared))).collect()
    }
}

impl Group {
    fn apply(
        &mut self,
        shared: &mut SharedState,
        name: &[u8],
        values: &[&[u8]],
        dir: &Path,
    ) -> Result<(), Reason> {
        match (name, values) {
            (b"config-epoch", [text]) => self.config_epoch = self.config_epoch.max(epoch(text)?),
            (b"leader-epoch", [text]) => self.vote.epoch = self.vote.epoch.max(epoch(text)?),
            (b"known-replica" | b"known-slave", [host, port]) => {
                let address = address(shared, host, port)?;
                self.add_replica(shared, &address);
            }
            _ => self.policy.set(name, values, dir).map_err(explain)?,
        }
        Ok(())
    }

    fn directives(&self, shared: &SharedState) -> Vec<Directive> {
        let (policy, acting_primary) = (&self.policy, self.acting_primary());
        let mut lines = Vec::new();
        let mut add = |name: &str, values: &[Vec<u8>]| {
            lines.push([&[name.into(), self.name.to_vec()], values].concat());
        };
        let text = |value: &dyn ToString| value.to_string().into_bytes();
        let place = |member| {
            let mut address = shared.announced(&self.instance(member).address);
            // With `resolve-hostnames` off, a restart would reject a host name, so save the IP.
            if let Some(ip) =
                shared.names.ip(&address.host).filter(|_| !shared.accepts(&address.host))
            {
                address.host = Host::Ip(ip);
            }
            [text(&address.host), text(&address.port)]
        };

        let [host, port] = place(acting_primary);
        add("monitor", &[host, port, text(&policy.quorum)]);
        add("down-after-milliseconds", &[text(&policy.down_after)]);
        add("failover-timeout", &[text(&policy.failover_timeout)]);
        add("parallel-syncs", &[text(&policy.parallel_syncs)]);
        if policy.reboot_down_after != 0 {
            add("master-reboot-down-after-period", &[text(&policy.reboot_down_after)]);
        }
        for (name, value) in [
            ("notification-script", &policy.notification_script),
            ("client-reconfig-script", &policy.reconfiguration_script),
            ("auth-user", &policy.credentials.user),
            ("auth-pass", &policy.credentials.password),
        ] {
            value.iter().for_each(|value| add(name, &[value.to_vec()]));
        }
        for (from, to) in &policy.renamed_commands {
            add("rename-command", &[from.clone(), to.to_vec()]);
        }
        add("config-epoch", &[text(&self.config_epoch)]);
        add("leader-epoch", &[text(&self.vote.epoch)]);
        for member in self.members().filter(|&member| member != acting_primary) {
            let [host, port] = place(member);
            match member {
                Member::Peer(index) => {
                    add("known-sentinel", &[host, port, self.peers[index].id.to_vec()]);
                }
                _ => add("known-replica", &[host, port]),
            }
        }
        lines
    }
}

fn address(shared: &SharedState, host: &[u8], port: &[u8]) -> Result<Address, Reason> {
    let port = parse(port).ok_or("Invalid port number.")?;
    match Host::parse(host) {
        Some(host) if shared.accepts(&host) => Ok(Address { host, port }),
        Some(_) => {
            Err("Can't resolve instance hostname. Names need 'sentinel resolve-hostnames yes'."
                .into())
        }
        None => Err("Can't resolve instance hostname.".into()),
    }
}

fn epoch(text: &[u8]) -> Result<u64, Reason> {
    parse_epoch(text).ok_or_else(|| explain(Invalid::Value(0, "an epoch")))
}

fn explain(invalid: Invalid) -> Reason {
    match invalid {
        Invalid::Name => UNRECOGNIZED,
        Invalid::Value(_, expected) => format!("Invalid value: expected {expected}.").into(),
        Invalid::Script(kind) => {
            format!("{kind} script seems non existing or non executable.").into()
        }
    }
}
