//! The state that `SENTINEL` subcommands and `INFO` report, with Redis's field names and order.

use std::fmt::Display;

use super::failover::FailoverKind;
use super::group::{Group, Member};
use super::instance::{Peer, Reconfiguration, Server};
use super::machine::{Sentinel, SharedState};
use super::{Address, Ms};

/// The field names and values that describe one instance, as in a `SENTINEL MASTER` reply.
#[derive(Default)]
pub struct Description(pub Vec<(&'static str, Vec<u8>)>);

impl Description {
    fn add(&mut self, name: &'static str, value: impl Display) {
        self.0.push((name, value.to_string().into()));
    }

    fn add_bytes(&mut self, name: &'static str, value: &[u8]) {
        self.0.push((name, value.into()));
    }
}

/// A read-only view of one monitored primary with its replicas and sentinels, for building replies.
#[derive(Clone, Copy)]
pub struct View<'a> {
    shared: &'a SharedState,
    group: &'a Group,
}

/// The result of `SENTINEL CKQUORUM`: whether enough sentinels are up for a failover.
pub struct Headcount {
    /// The number of sentinels that are not SDOWN, including this sentinel.
    pub usable: usize,
    pub has_quorum: bool,
    pub has_majority: bool,
}

impl Sentinel {
    pub fn id(&self) -> &[u8] {
        &self.shared.id
    }

    /// How long this sentinel has been in TILT mode, or `None` if it is not in TILT mode.
    pub fn tilt_age(&self) -> Option<Ms> {
        self.shared.tilted_at.map(|since| self.shared.now - since)
    }

    pub fn group(&self, name: &[u8]) -> Option<View<'_>> {
        Some(View { shared: &self.shared, group: self.groups.get(name)? })
    }

    pub fn groups(&self) -> impl ExactSizeIterator<Item = View<'_>> {
        self.groups.values().map(|group| View { shared: &self.shared, group })
    }
}

impl<'a> View<'a> {
    pub fn name(self) -> &'a [u8] {
        &self.group.name
    }

    /// The primary's address as given to clients. During a failover, this is the promoted replica's
    /// address as soon as the promotion is confirmed.
    pub fn address(self) -> Address {
        self.shared.announced(self.group.current_address())
    }

    /// The text that follows the primary's name on its line in `INFO sentinel`.
    pub fn summary(self) -> String {
        let Group { primary, replicas, peers, objectively_down_since, .. } = self.group;
        let status = match objectively_down_since {
            Some(_) => "odown",
            None if primary.instance.is_sdown => "sdown",
            None => "ok",
        };
        let Address { host, port } = self.shared.announced(&primary.instance.address);
        let (replicas, sentinels) = (replicas.len(), peers.len() + 1);
        format!("status={status},address={host}:{port},slaves={replicas},sentinels={sentinels}")
    }

    pub fn headcount(self) -> Headcount {
        let usable = 1 + self.group.peers.iter().filter(|peer| !peer.instance.is_sdown).count();
        let has_quorum = usable >= self.group.policy.quorum;
        Headcount { usable, has_quorum, has_majority: usable >= self.group.majority() }
    }

    /// The age and text of the last `INFO` reply from the primary and from each replica.
    pub fn cached_info(self) -> Vec<(Ms, Option<&'a [u8]>)> {
        self.group.servers().map(|server| (self.info_age(server), server.info.as_deref())).collect()
    }

    pub fn primary(self) -> Description {
        let Group { policy, primary, replicas, peers, config_epoch, .. } = self.group;
        let mut fields = self.server(Member::Primary, primary);
        fields.add("config-epoch", config_epoch);
        fields.add("num-slaves", replicas.len());
        fields.add("num-other-sentinels", peers.len());
        fields.add("quorum", policy.quorum);
        fields.add("failover-timeout", policy.failover_timeout);
        fields.add("parallel-syncs", policy.parallel_syncs);
        if let Some(path) = &policy.notification_script {
            fields.add_bytes("notification-script", path);
        }
        if let Some(path) = &policy.reconfiguration_script {
            fields.add_bytes("client-reconfig-script", path);
        }
        fields
    }

    /// Describes the primary's replicas, except those configured with `replica-announced no`.
    pub fn replicas(self) -> Vec<Description> {
        let replicas = self.group.replicas.iter().enumerate();
        let announced = replicas.filter(|(_, replica)| replica.replication.is_announced);
        announced.map(|(index, replica)| self.replica(index, replica)).collect()
    }

    pub fn peers(self) -> Vec<Description> {
        self.group.peers.iter().enumerate().map(|(index, peer)| self.peer(index, peer)).collect()
    }

    fn replica(self, index: usize, replica: &Server) -> Description {
        let mut fields = self.server(Member::Replica(index), replica);
        let (replication, source) = (&replica.replication, replica.replication.source.as_ref());
        fields.add("master-link-down-time", replication.link_down_ms);
        fields.add("master-link-status", if replication.is_link_up { "ok" } else { "err" });
        fields.add("master-host", source.map_or("?".into(), |source| source.host.to_string()));
        fields.add("master-port", source.map_or(0, |source| source.port));
        fields.add("slave-priority", replication.priority);
        fields.add("slave-repl-offset", replication.offset);
        fields.add("replica-announced", u8::from(replication.is_announced));
        fields
    }

    fn peer(self, index: usize, peer: &Peer) -> Description {
        let mut fields = self.instance(Member::Peer(index), &peer.id);
        fields.add("last-hello-message", self.shared.now - peer.hello_at);
        fields.add_bytes("voted-leader", peer.vote.leader.as_deref().unwrap_or(b"?"));
        fields.add("voted-leader-epoch", peer.vote.epoch);
        fields
    }

    fn server(self, member: Member, server: &Server) -> Description {
        let mut fields = self.instance(member, server.run_id.as_deref().unwrap_or_default());
        fields.add("info-refresh", self.info_age(server));
        fields.add("role-reported", server.role.name());
        fields.add("role-reported-time", self.shared.now - server.role_since);
        fields
    }

    fn info_age(self, server: &Server) -> Ms {
        if server.info.is_some() { self.shared.now - server.info_at } else { 0 }
    }

    fn instance(self, member: Member, run_id: &[u8]) -> Description {
        let Self { shared, group } = self;
        let (now, instance) = (shared.now, group.instance(member));
        let (link, address) = (&shared.links[instance.link], shared.announced(&instance.address));
        let mut fields = Description::default();
        fields.add_bytes("name", &group.name_of(shared, member));
        fields.add("ip", address.host);
        fields.add("port", address.port);
        fields.add_bytes("runid", run_id);
        fields.add("flags", self.flags(member).join(","));
        fields.add("link-pending-commands", link.pending_count());
        fields.add("link-refcount", link.users);
        if let (Member::Primary, Some(failover)) = (member, &group.failover) {
            fields.add("failover-state", failover.stage.name());
        }
        fields.add("last-ping-sent", link.silent_since.map_or(0, |since| now - since));
        fields.add("last-ok-ping-reply", now - link.healthy_at);
        fields.add("last-ping-reply", now - link.answered_at);
        if instance.is_sdown {
            fields.add("s-down-time", now - instance.went_down_at);
        }
        if let (Member::Primary, Some(since)) = (member, group.objectively_down_since) {
            fields.add("o-down-time", now - since);
        }
        fields.add("down-after-milliseconds", group.policy.down_after);
        fields
    }

    fn flags(self, member: Member) -> Vec<&'static str> {
        let (group, instance) = (self.group, self.group.instance(member));
        let (link, server) = (&self.shared.links[instance.link], group.server(member));
        let (is_primary, failover) = (member == Member::Primary, group.failover.as_ref());
        let chosen = failover.and_then(|failover| failover.chosen()).map(Member::Replica);
        let reconfiguration = server.map(|server| server.reconfiguration);
        let kind = failover.filter(|_| is_primary).map(|failover| failover.kind);
        let flags = [
            ("s_down", instance.is_sdown),
            ("o_down", is_primary && group.objectively_down_since.is_some()),
            (member.kind(), true),
            ("disconnected", !link.takes_commands() || (server.is_some() && !link.is_subscribed())),
            ("master_down", matches!(member, Member::Peer(index) if group.peers[index].says_down)),
            ("failover_in_progress", is_primary && failover.is_some()),
            ("promoted", chosen == Some(member)),
            ("reconf_sent", matches!(reconfiguration, Some(Reconfiguration::SentAt(_)))),
            ("reconf_inprog", reconfiguration == Some(Reconfiguration::Syncing)),
            ("reconf_done", reconfiguration == Some(Reconfiguration::Done)),
            ("force_failover", kind == Some(FailoverKind::Forced)),
            ("coordinated_failover", kind == Some(FailoverKind::Coordinated)),
            ("script_kill_sent", server.is_some_and(|server| server.was_told_to_kill_script)),
            ("master_reboot", is_primary && group.rebooted_at.is_some()),
        ];
        flags.into_iter().filter_map(|(name, is_set)| is_set.then_some(name)).collect()
    }
}
