//! Discovery of replicas, other sentinels, role changes and newer configurations, from `INFO`
//! replies and hello messages.

use log::Level;

use super::group::{Group, Member, followed_by};
use super::hello::Hello;
use super::instance::{Instance, Peer};
use super::link::InstanceLink;
use super::machine::{Sentinel, SharedState};
use super::report::{Report, Role};
use super::{Address, LONG_AGO, Word};

/// Limit on the replicas, and on the other sentinels, discovered for one monitored primary. Without
/// a limit, anyone who can publish hello messages could add any number of fake sentinels.
const MAX_DISCOVERED: usize = 1024;
const MAX_HELLOS_AWAITING_DNS: usize = 256;

impl Group {
    pub fn handle_info(&mut self, shared: &mut SharedState, member: Member, info: &[u8]) {
        let mut report = Report::parse(info);
        let Some(role) = report.role else { return };
        let replicas = std::mem::take(&mut report.replicas);
        self.record_report(shared, member, role, report, info);
        match member {
            Member::Primary => self.discover_replicas(shared, &replicas),
            _ if shared.tilted_at.is_some() => {}
            Member::Replica(index) if self.failover.is_some() => {
                self.follow_progress(shared, index)
            }
            Member::Replica(index) => self.correct_replica(shared, index),
            Member::Peer(_) => {}
        }
    }

    fn record_report(
        &mut self,
        shared: &mut SharedState,
        member: Member,
        role: Role,
        report: Report,
        info: &[u8],
    ) {
        let Some(server) = self.server_mut(member) else { return };
        (server.info, server.info_at) = (Some(info.into()), shared.now);
        let has_rebooted = server.run_id.is_some() && server.run_id != report.run_id;
        (server.run_id, server.is_handing_over) = (report.run_id, report.is_handing_over);
        let has_new_role = std::mem::replace(&mut server.role, role) != role;
        if has_new_role {
            server.role_since = shared.now;
        }
        if has_new_role || server.replication.source != report.replication.source {
            server.source_since = shared.now;
        }
        match role {
            Role::Replica => server.replication = report.replication,
            Role::Primary => server.replication.link_down_ms = 0,
        }

        if has_rebooted {
            self.notice(shared, "+reboot", member);
            if member == Member::Primary && self.policy.reboot_down_after != 0 {
                self.rebooted_at = Some(shared.now);
            }
        }
        if has_new_role {
            let name = if role.name() == member.kind() { "+role-change" } else { "-role-change" };
            let detail = format_args!("new reported role is {}", role.name());
            self.emit(shared, Level::Debug, name, followed_by(self.label(shared, member), detail));
        }
    }

    fn discover_replicas(&mut self, shared: &mut SharedState, addresses: &[Address]) {
        for address in addresses.iter().take(MAX_DISCOVERED) {
            if !shared.ensure_resolved(&address.host) {
                // The replica's host name is still being resolved. Request `INFO` again at the next
                // tick, which is simpler than keeping the list until the lookup finishes.
                self.primary.info_asked_at = LONG_AGO;
            } else if shared.accepts_or_warn(&address.host)
                && self.replicas.len() < MAX_DISCOVERED
                && let Some(replica) = self.add_replica(shared, address)
            {
                self.notice(shared, "+slave", replica);
                shared.note_change();
                // Clients can see the replica from now on, so do not leave it undescribed until the
                // next tick.
                self.connect(shared, replica);
            }
        }
    }

    /// Reconfigures a replica that reports being a primary or replicating the wrong server. The
    /// correction is delayed, because the cause may be a failover not yet known to this sentinel.
    fn correct_replica(&mut self, shared: &mut SharedState, index: usize) {
        let (replica, primary) = (&self.replicas[index], &self.primary);
        let (event, since, patience) = match (replica.role, &replica.replication.source) {
            (Role::Primary, _) => {
                ("+convert-to-slave", replica.role_since, 4 * shared.timing.hello_period)
            }
            (Role::Replica, Some(source))
                if shared.ensure_resolved(&source.host)
                    && !shared.names.is_same(source, &primary.instance.address) =>
            {
                ("+fix-slave-config", replica.source_since, self.policy.failover_timeout)
            }
            (Role::Replica, _) => return,
        };
        let is_primary_sound = primary.role == Role::Primary
            && !primary.instance.is_sdown
            && shared.now - primary.info_at < 2 * shared.timing.info_period;
        if is_primary_sound && shared.now - since.max(replica.instance.went_down_at) > patience {
            self.send_replicaof(shared, index, Some(Member::Primary));
            self.notice(shared, event, Member::Replica(index));
        }
    }

    fn adopt_configuration(&mut self, shared: &mut SharedState, hello: Hello, sender: Member) {
        self.config_epoch = hello.config_epoch;
        shared.note_change();
        let is_news = !shared.names.is_same(&hello.primary, &self.primary.instance.address);
        if is_news || self.acting_primary() != Member::Primary {
            let from =
                if is_news { &self.primary.instance.address } else { self.current_address() };
            self.warn(shared, "+config-update-from", sender);
            self.announce_switch(shared, from, &hello.primary);
            self.reconfigure_clients(shared, "observer", from, &hello.primary);
            self.switch_primary(shared, hello.primary);
        }
        // Abandon this sentinel's own failover unless its epoch is higher than the config epoch
        // just adopted. Other sentinels accept a new primary only if it comes with a higher epoch.
        self.failover.take_if(|failover| failover.epoch <= hello.config_epoch);
    }
}

impl Sentinel {
    /// Handles a message from the hello channel. A message is ignored if it is malformed, names a
    /// primary that this sentinel does not monitor, or comes from this sentinel.
    pub fn handle_hello(&mut self, text: &[u8]) {
        if let Some(hello) = Hello::parse(text)
            && hello.sender_id != self.shared.id
        {
            self.learn_from(hello);
        }
    }

    pub(super) fn learn_from(&mut self, hello: Hello) {
        let Some(group) = self.groups.get(&hello.group) else { return };
        let is_newer = hello.config_epoch > group.config_epoch;
        // Resolve the primary's host name even if the hello's config epoch is not newer, because
        // the sender will identify the primary by this host name in `IS-MASTER-DOWN-BY-ADDR`.
        let is_primary_resolved = self.shared.ensure_resolved(&hello.primary.host);
        if !self.shared.ensure_resolved(&hello.sender.host) || (is_newer && !is_primary_resolved) {
            if self.hellos_awaiting_dns.len() < MAX_HELLOS_AWAITING_DNS {
                self.hellos_awaiting_dns.push_back(hello);
            }
            return;
        }
        let sender = self.meet(&hello);
        let (shared, Some(group)) = (&mut self.shared, self.groups.get_mut(&hello.group)) else {
            return;
        };
        group.raise_epoch(shared, hello.current_epoch.max(hello.config_epoch));
        if let Some(sender) = sender {
            group.peers[sender].hello_at = shared.now;
            if is_newer && shared.accepts_or_warn(&hello.primary.host) {
                group.adopt_configuration(shared, hello, Member::Peer(sender));
            }
        }
    }

    /// Returns the index of the hello's sender in `Group::peers`, the other sentinels that monitor
    /// the hello's primary. Adds the sender or updates its address as needed. Returns `None` if the
    /// sender cannot be added.
    fn meet(&mut self, hello: &Hello) -> Option<usize> {
        let (shared, group) = (&mut self.shared, self.groups.get(&hello.group)?);
        let is_there = |peer: &Peer| shared.names.is_same(&peer.instance.address, &hello.sender);
        let known = group.peers.iter().position(|peer| peer.id == hello.sender_id);
        if known.is_some_and(|index| is_there(&group.peers[index])) {
            return known;
        }
        let occupant = group.peers.iter().position(is_there);
        if !shared.accepts_or_warn(&hello.sender.host) {
            return None;
        }
        if let Some(index) = known {
            self.move_peer(hello, Member::Peer(index));
            return known;
        }
        // A different ID is known at this address. A sentinel that lost its config file restarts
        // with a new ID, so remove the old entry to avoid counting that sentinel twice.
        if let Some(index) = occupant {
            group.notice(shared, "+sentinel-invalid-addr", Member::Peer(index));
            let id = group.peers[index].id.clone();
            self.groups.values_mut().for_each(|group| group.remove_peer(shared, &id));
        } else if group.peers.len() >= MAX_DISCOVERED {
            return None;
        }
        let index = self.add_peer(&hello.group, &hello.sender_id, &hello.sender)?;
        self.groups[&hello.group].notice(&mut self.shared, "+sentinel", Member::Peer(index));
        self.shared.note_change();
        Some(index)
    }

    /// Records that another sentinel also monitors the primary called `group`, and returns that
    /// sentinel's index in `Group::peers`. It must not be listed there yet. If it is already known
    /// for another primary, the existing link to it is shared.
    pub(super) fn add_peer(&mut self, group: &[u8], id: &Word, address: &Address) -> Option<usize> {
        let shared = &mut self.shared;
        let mut all_peers = self.groups.values().flat_map(|group| &group.peers);
        let existing_link = all_peers
            .find(|peer| peer.id == *id && shared.names.is_same(&peer.instance.address, address))
            .map(|peer| peer.instance.link);
        let peers = &mut self.groups.get_mut(group)?.peers;
        let link = match existing_link {
            Some(link) => {
                shared.links[link].users += 1;
                link
            }
            None => shared.links.insert(InstanceLink::new(shared.now)),
        };
        peers.push(Peer::new(Instance::new(address.clone(), link), id.clone(), shared.now));
        Some(peers.len() - 1)
    }

    /// Updates the address of the sentinel that sent `hello`, under every monitored primary that
    /// lists the sender. `sender` is its entry under the primary that the hello is about.
    fn move_peer(&mut self, hello: &Hello, sender: Member) {
        let shared = &mut self.shared;
        let mut others = 0;
        for group in self.groups.values_mut() {
            let Some(index) = group.peers.iter().position(|peer| peer.id == hello.sender_id) else {
                continue;
            };
            let instance = &mut group.peers[index].instance;
            instance.address = hello.sender.clone();
            shared.reconnect(instance.link);
            if group.name != hello.group {
                others += 1;
            }
        }
        let (group, Address { host, port }) = (&self.groups[&hello.group], &hello.sender);
        let detail = format_args!("ip {host} port {port} for ");
        let mut payload = followed_by(group.label(shared, Member::Primary), detail);
        payload.extend_from_slice(&hello.sender_id);
        group.emit(shared, Level::Info, "+sentinel-address-switch", payload);
        if others > 0 {
            let detail = format_args!("{others} additional matching instances");
            let payload = followed_by(group.label(shared, sender), detail);
            group.emit(shared, Level::Info, "+sentinel-address-update", payload);
        }
        shared.note_change();
    }
}
