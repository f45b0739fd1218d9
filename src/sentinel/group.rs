//! A group is a monitored primary, its replicas, and the other sentinels that monitor it. Redis's
//! `SENTINEL` commands call a group a master.

use std::fmt::Display;

use log::Level;

use super::failover::Failover;
use super::instance::{Instance, Peer, Server, Vote};
use super::link::{InstanceLink, InstanceLinkId};
use super::machine::{Action, Event, SharedState};
use super::report::Role;
use super::settings::Policy;
use super::{Address, LONG_AGO, Ms, Word};

pub struct Group {
    pub name: Word,
    pub policy: Policy,
    /// The epoch of the failover that chose the current primary. When sentinels disagree about the
    /// primary, the highest config epoch wins.
    pub config_epoch: u64,
    pub primary: Server,
    /// Replicas are only ever removed all at once, which also ends any failover. The indexes that a
    /// failover stores therefore stay valid.
    pub replicas: Vec<Server>,
    pub peers: Vec<Peer>,
    /// When the primary became ODOWN, meaning that a quorum of sentinels sees it as down.
    pub objectively_down_since: Option<Ms>,
    /// When a restart of the primary was noticed. Cleared once the primary has loaded its data and
    /// answers `PONG`. Set only if `master-reboot-down-after-period` is non-zero.
    pub rebooted_at: Option<Ms>,
    pub vote: Vote,
    /// The value of the change counter `SharedState::revision` just after `vote` was cast. The vote
    /// counts only once the config file has been saved up to that value.
    pub vote_revision: u64,
    pub voted_at: Ms,
    pub failover: Option<Failover>,
    /// When this sentinel last started a failover or voted for a candidate, plus a random delay.
    pub attempted_at: Ms,
    pub has_logged_delay: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Member {
    Primary,
    Replica(usize),
    Peer(usize),
}

impl Member {
    pub fn kind(self) -> &'static str {
        match self {
            Self::Primary => "master",
            Self::Replica(_) => "slave",
            Self::Peer(_) => "sentinel",
        }
    }
}

impl Group {
    pub fn new(shared: &mut SharedState, name: Word, address: Address, quorum: usize) -> Self {
        Self {
            name,
            policy: Policy::new(quorum, &shared.timing),
            config_epoch: 0,
            primary: new_server(shared, address, Role::Primary),
            replicas: Vec::new(),
            peers: Vec::new(),
            objectively_down_since: None,
            rebooted_at: None,
            vote: Vote::default(),
            vote_revision: 0,
            voted_at: LONG_AGO,
            failover: None,
            attempted_at: LONG_AGO,
            has_logged_delay: false,
        }
    }

    /// Iterates over the primary, the replicas and then the other sentinels. The iterator does not
    /// borrow the group, so the caller may modify the group in the loop.
    pub fn members(&self) -> impl Iterator<Item = Member> + use<> {
        let replicas = self.replicas.len();
        (0..1 + replicas + self.peers.len()).map(move |place| match place {
            0 => Member::Primary,
            _ if place <= replicas => Member::Replica(place - 1),
            _ => Member::Peer(place - 1 - replicas),
        })
    }

    /// Iterates over the primary and then the replicas.
    pub fn servers(&self) -> impl Iterator<Item = &Server> {
        std::iter::once(&self.primary).chain(&self.replicas)
    }

    pub fn member_on(&self, link: InstanceLinkId) -> Option<Member> {
        self.members().find(|&member| self.instance(member).link == link)
    }

    pub fn instance(&self, member: Member) -> &Instance {
        match member {
            Member::Primary => &self.primary.instance,
            Member::Replica(index) => &self.replicas[index].instance,
            Member::Peer(index) => &self.peers[index].instance,
        }
    }

    pub fn instance_mut(&mut self, member: Member) -> &mut Instance {
        match member {
            Member::Primary => &mut self.primary.instance,
            Member::Replica(index) => &mut self.replicas[index].instance,
            Member::Peer(index) => &mut self.peers[index].instance,
        }
    }

    pub fn server(&self, member: Member) -> Option<&Server> {
        match member {
            Member::Primary => Some(&self.primary),
            Member::Replica(index) => Some(&self.replicas[index]),
            Member::Peer(_) => None,
        }
    }

    pub fn server_mut(&mut self, member: Member) -> Option<&mut Server> {
        match member {
            Member::Primary => Some(&mut self.primary),
            Member::Replica(index) => Some(&mut self.replicas[index]),
            Member::Peer(_) => None,
        }
    }

    /// Returns the server that accepts writes. This is the primary, except between a replica's
    /// promotion and the end of the failover, when it is the promoted replica.
    pub fn acting_primary(&self) -> Member {
        self.failover.as_ref().and_then(Failover::promoted).map_or(Member::Primary, Member::Replica)
    }

    pub fn current_address(&self) -> &Address {
        &self.instance(self.acting_primary()).address
    }

    /// Adds a replica and returns it. Returns `None` if the primary or a replica has this address.
    pub fn add_replica(&mut self, shared: &mut SharedState, address: &Address) -> Option<Member> {
        if self.servers().any(|server| shared.names.is_same(&server.instance.address, address)) {
            return None;
        }
        self.replicas.push(new_server(shared, address.clone(), Role::Replica));
        Some(Member::Replica(self.replicas.len() - 1))
    }

    pub fn remove_peer(&mut self, shared: &mut SharedState, id: &Word) {
        for peer in self.peers.extract_if(.., |peer| peer.id == *id) {
            shared.release(peer.instance.link);
        }
    }

    /// Makes the server at `address` the primary, and all other servers replicas. Their `INFO` data
    /// and timers are reset, so that no server is judged on what it reported before the switch.
    pub fn switch_primary(&mut self, shared: &mut SharedState, address: Address) {
        let new_primary = new_server(shared, address.clone(), Role::Primary);
        let old_primary = std::mem::replace(&mut self.primary, new_primary);
        for server in std::mem::take(&mut self.replicas).into_iter().chain([old_primary]) {
            let Instance { address: own_address, link, .. } = server.instance;
            if shared.names.is_same(&own_address, &address) {
                shared.release(link);
                continue;
            }
            if let Some(since) = &mut shared.links[link].silent_since {
                *since = shared.now;
            }
            let instance = Instance::new(own_address, link);
            self.replicas.push(Server::new(instance, Role::Replica, shared.now));
            self.notice(shared, "+slave", Member::Replica(self.replicas.len() - 1));
        }
        for peer in &mut self.peers {
            peer.says_down = false;
        }
        self.forget_outage();
        shared.note_change();
    }

    /// Forgets the discovered replicas and sentinels, the primary's state, and any failover.
    pub fn reset(&mut self, shared: &mut SharedState) {
        self.release_links(shared);
        self.primary = new_server(shared, self.primary.instance.address.clone(), Role::Primary);
        self.replicas.clear();
        self.peers.clear();
        self.forget_outage();
    }

    pub fn release_links(&self, shared: &mut SharedState) {
        self.members().for_each(|member| shared.release(self.instance(member).link));
    }

    fn forget_outage(&mut self) {
        (self.objectively_down_since, self.rebooted_at, self.failover) = (None, None, None);
        self.attempted_at = LONG_AGO;
    }

    pub fn name_of(&self, shared: &SharedState, member: Member) -> Vec<u8> {
        match member {
            Member::Primary => self.name.to_vec(),
            Member::Replica(_) => shared.announced(&self.instance(member).address).as_name().into(),
            Member::Peer(index) => self.peers[index].id.to_vec(),
        }
    }

    /// Formats an instance for an event as `kind name ip port`. For a replica or a sentinel, the
    /// primary follows as `@ name ip port`.
    pub fn label(&self, shared: &SharedState, member: Member) -> Vec<u8> {
        let place = |member| {
            let address = shared.announced(&self.instance(member).address);
            followed_by(self.name_of(shared, member), address)
        };
        let label = [member.kind().as_bytes(), b" ", &place(member)].concat();
        match member {
            Member::Primary => label,
            _ => [&label[..], b" @ ", &place(Member::Primary)].concat(),
        }
    }

    pub fn notice(&self, shared: &mut SharedState, name: &'static str, member: Member) {
        self.emit(shared, Level::Info, name, self.label(shared, member));
    }

    pub fn warn(&self, shared: &mut SharedState, name: &'static str, member: Member) {
        self.emit(shared, Level::Warn, name, self.label(shared, member));
    }

    /// Logs and publishes an event. A warning-level event also runs the notification script.
    pub fn emit(
        &self,
        shared: &mut SharedState,
        level: Level,
        name: &'static str,
        payload: Vec<u8>,
    ) {
        if let (Level::Warn, Some(script)) = (level, &self.policy.notification_script) {
            let command = vec![script.to_vec(), name.into(), payload.clone()];
            shared.actions.push_back(Action::RunScript(command));
        }
        shared.actions.push_back(Action::Publish(Event { level, name, payload }));
    }

    pub fn announce_monitoring(&self, shared: &mut SharedState) {
        let detail = format_args!("quorum {}", self.policy.quorum);
        let payload = followed_by(self.label(shared, Member::Primary), detail);
        self.emit(shared, Level::Warn, "+monitor", payload);
    }

    /// Publishes `+switch-master`, the event from which clients learn the new primary's address.
    pub fn announce_switch(&self, shared: &mut SharedState, from: &Address, to: &Address) {
        let addresses = format!("{} {}", shared.announced(from), shared.announced(to));
        self.emit(
            shared,
            Level::Warn,
            "+switch-master",
            followed_by(self.name.to_vec(), addresses),
        );
    }

    /// Runs the `client-reconfig-script`, if one is set. `role` is `leader` on the sentinel that
    /// led the failover and `observer` on the others.
    pub fn reconfigure_clients(
        &self,
        shared: &mut SharedState,
        role: &str,
        from: &Address,
        to: &Address,
    ) {
        let Some(script) = &self.policy.reconfiguration_script else { return };
        let mut command = vec![script.to_vec(), self.name.to_vec(), role.into(), "start".into()];
        for address in [shared.announced(from), shared.announced(to)] {
            command.extend([address.host.to_string().into(), address.port.to_string().into()]);
        }
        shared.actions.push_back(Action::RunScript(command));
    }
}

fn new_server(shared: &mut SharedState, address: Address, role: Role) -> Server {
    let link = shared.links.insert(InstanceLink::new(shared.now));
    Server::new(Instance::new(address, link), role, shared.now)
}

/// Appends a space and `more` to an event's payload.
pub fn followed_by(mut payload: Vec<u8>, more: impl Display) -> Vec<u8> {
    payload.extend_from_slice(format!(" {more}").as_bytes());
    payload
}
