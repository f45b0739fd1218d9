//! Monitoring: connects to every instance, sends the periodic `PING`, `INFO` and hello messages,
//! and decides whether an instance is SDOWN.

use std::net::SocketAddr;

use super::group::{Group, Member};
use super::hello::{HELLO_CHANNEL, Hello};
use super::link::{Connection, Expected, InstanceLinkId, Purpose};
use super::machine::SharedState;
use super::report::Role;
use super::settings::Credentials;
use super::{Address, Host, Ms};
use crate::resp::Value;

/// The shorter `INFO` period. It applies to a server that has not answered `INFO` yet, and to a
/// replica whose link is down or whose primary is ODOWN or being failed over.
const URGENT_INFO_PERIOD: Ms = 1000;

impl Group {
    /// Does one tick's monitoring of this primary, its replicas and its other sentinels.
    pub fn watch(&mut self, shared: &mut SharedState) {
        for member in self.members() {
            self.drop_dead_connections(shared, member);
            self.connect(shared, member);
            self.send_what_is_due(shared, member);
            if shared.tilted_at.is_none() {
                self.check_sdown(shared, member);
            }
        }
    }

    /// Closes connections that have gone silent, or whose host name now resolves to another IP. A
    /// TCP connection can look open long after the other end has gone.
    fn drop_dead_connections(&self, shared: &mut SharedState, member: Member) {
        let (now, instance) = (shared.now, self.instance(member));
        let link = &shared.links[instance.link];
        let ip = shared.names.ip(&instance.address.host);
        let is_dead = |connection: &Option<Connection>, is_quiet: bool| {
            let Some(connection) = connection else { return false };
            let is_old = now - connection.dialed_at > shared.timing.min_connection_age;
            (is_old && is_quiet) || ip != Some(connection.remote_ip)
        };
        let patience = self.policy.down_after / 2;
        let is_ping_overdue = matches!(link.silent_since, Some(since) if now - since > patience)
            && now - link.answered_at > patience;
        // This sentinel receives at least its own hello messages, so a working subscription is
        // never silent for long.
        let lacks_hellos = matches!(&link.hellos, Some(hellos)
            if now - hellos.heard_at > 3 * shared.timing.hello_period);
        let (commands, hellos) =
            (is_dead(&link.commands, is_ping_overdue), is_dead(&link.hellos, lacks_hellos));
        if commands {
            shared.hang_up(instance.link, Purpose::Commands);
        }
        if hellos {
            shared.hang_up(instance.link, Purpose::Hellos);
        }
    }

    /// Opens the connections that an instance lacks. The first `PING` and `INFO` are queued at once,
    /// so that they leave as soon as the connection is established.
    pub fn connect(&mut self, shared: &mut SharedState, member: Member) {
        let instance = self.instance(member);
        let (id, link) = (instance.link, &shared.links[instance.link]);
        let lacks_commands = link.commands.is_none();
        let lacks_hellos = link.hellos.is_none() && !matches!(member, Member::Peer(_));
        if !lacks_commands && !lacks_hellos {
            return;
        }
        // Retry within half of `down-after-milliseconds`, so that a lost connection is restored
        // before the instance is marked SDOWN.
        let pause = shared.timing.ping_period.min(self.policy.down_after / 2);
        let Address { host, port } = &instance.address;
        if shared.now - link.dialed_at < pause || *port == 0 || !shared.ensure_resolved(host) {
            return;
        }
        shared.links[id].dialed_at = shared.now;
        // Refresh the DNS entry, because the instance may have come back at another IP.
        shared.look_up(host);
        let Some(ip) = shared.names.ip(host) else { return };
        let target = SocketAddr::new(ip, *port);
        if lacks_commands {
            self.open(shared, member, Purpose::Commands, target);
            self.ping(shared, id);
            // Ask after every reconnection too, because the server may have restarted.
            if self.server(member).is_some() {
                self.ask_for_info(shared, member);
            }
        }
        if lacks_hellos {
            self.open(shared, member, Purpose::Hellos, target);
            let route = (id, Purpose::Hellos);
            shared.send(self, route, &[b"SUBSCRIBE", HELLO_CHANNEL], Expected::Subscription);
        }
    }

    fn open(&self, shared: &mut SharedState, member: Member, purpose: Purpose, target: SocketAddr) {
        let route = (self.instance(member).link, purpose);
        shared.dial(route.0, purpose, target);
        let credentials = match (member, &shared.options.credentials) {
            (Member::Peer(_), Credentials { password: None, .. }) => {
                Credentials { user: None, password: shared.own_password.clone() }
            }
            (Member::Peer(_), credentials) => credentials.clone(),
            _ => self.policy.credentials.clone(),
        };
        if let Some(password) = credentials.password.as_deref() {
            let words = [Some(&b"AUTH"[..]), credentials.user.as_deref(), Some(password)];
            let command: Vec<_> = words.into_iter().flatten().collect();
            shared.send(self, route, &command, Expected::Nothing);
        }
        let suffix = if purpose == Purpose::Commands { "-cmd" } else { "-pubsub" };
        let name = [b"sentinel-", &shared.id[..8], suffix.as_bytes()].concat();
        shared.send(self, route, &[b"CLIENT", b"SETNAME", &name], Expected::Nothing);
    }

    fn send_what_is_due(&mut self, shared: &mut SharedState, member: Member) {
        let (now, instance) = (shared.now, self.instance(member));
        let link = &shared.links[instance.link];
        if !link.is_ready() {
            return;
        }
        let ping_period = shared.timing.ping_period.min(self.policy.down_after);
        let is_hello_due = now - instance.hello_sent_at > shared.timing.hello_period;
        if now - link.answered_at > ping_period && now - link.pinged_at > ping_period / 2 {
            self.ping(shared, instance.link);
        }
        if self.is_info_due(shared, member) {
            self.ask_for_info(shared, member);
        }
        if is_hello_due {
            self.say_hello(shared, member);
        }
    }

    fn ping(&self, shared: &mut SharedState, id: InstanceLinkId) {
        shared.send(self, (id, Purpose::Commands), &[b"PING"], Expected::Pong(self.name.clone()));
        let link = &mut shared.links[id];
        link.pinged_at = shared.now;
        link.silent_since.get_or_insert(shared.now);
    }

    fn is_info_due(&self, shared: &SharedState, member: Member) -> bool {
        let Some(server) = self.server(member) else { return false };
        // Writers are waiting during a handover, so follow its progress at every tick.
        if self.handover().is_some() && shared.links[server.instance.link].pending_count() == 0 {
            return true;
        }
        let is_urgent = server.info.is_none()
            || (member != Member::Primary
                && (self.objectively_down_since.is_some()
                    || self.failover.is_some()
                    || server.replication.link_down_ms != 0));
        let period = shared.timing.info_period;
        let period = if is_urgent { period.min(URGENT_INFO_PERIOD) } else { period };
        shared.now - server.info_asked_at > period
    }

    pub fn ask_for_info(&mut self, shared: &mut SharedState, member: Member) {
        let route = (self.instance(member).link, Purpose::Commands);
        shared.send(self, route, &[b"INFO"], Expected::Info(self.name.clone()));
        if let Some(server) = self.server_mut(member) {
            server.info_asked_at = shared.now;
        }
    }

    /// Sends a hello message to one instance with `PUBLISH`. The instance may be another sentinel,
    /// so that sentinels hear from each other even when all servers are down.
    pub fn say_hello(&mut self, shared: &mut SharedState, member: Member) {
        // A paused primary would hold the `PUBLISH`, and with it the commands that end the pause.
        if member == Member::Primary && self.handover().is_some() {
            return;
        }
        let link = self.instance(member).link;
        let Some(Connection { local_ip: Some(own_ip), .. }) = shared.links[link].commands else {
            return;
        };
        let options = &shared.options;
        let hello = Hello {
            sender: Address {
                host: options.announce_ip.clone().unwrap_or(Host::Ip(own_ip)),
                port: if options.announce_port == 0 { shared.port } else { options.announce_port },
            },
            sender_id: shared.id.clone(),
            current_epoch: shared.current_epoch,
            group: self.name.clone(),
            primary: shared.announced(self.current_address()),
            config_epoch: self.config_epoch,
        };
        let command: [&[u8]; _] = [b"PUBLISH", HELLO_CHANNEL, &hello.to_bytes()];
        shared.send(self, (link, Purpose::Commands), &command, Expected::Nothing);
        self.instance_mut(member).hello_sent_at = shared.now;
    }

    pub fn handle_pong(&mut self, shared: &mut SharedState, member: Member, reply: &Value) {
        match reply {
            Value::Status(b"PONG") if member == Member::Primary => self.rebooted_at = None,
            // Try `SCRIPT KILL` once on an SDOWN server that is busy with a script. Killing a
            // script that has not written is less disruptive than a failover.
            Value::Error(error) if error.starts_with(b"BUSY") => {
                if let Some(server) = self.server_mut(member)
                    && server.instance.is_sdown
                    && !std::mem::replace(&mut server.was_told_to_kill_script, true)
                {
                    let route = (server.instance.link, Purpose::Commands);
                    shared.send(self, route, &[b"SCRIPT", b"KILL"], Expected::Nothing);
                }
            }
            _ => {}
        }
    }

    fn check_sdown(&mut self, shared: &mut SharedState, member: Member) {
        let (now, instance) = (shared.now, self.instance(member));
        let silent_since = shared.links[instance.link].silent_since;
        let is_sdown = matches!(silent_since, Some(since) if now - since > self.policy.down_after)
            || (matches!(member, Member::Primary) && self.is_primary_unfit(shared));
        if is_sdown == instance.is_sdown {
            return;
        }
        self.warn(shared, if is_sdown { "+sdown" } else { "-sdown" }, member);
        let instance = self.instance_mut(member);
        instance.is_sdown = is_sdown;
        if is_sdown {
            instance.went_down_at = now;
        } else if let Some(server) = self.server_mut(member) {
            server.was_told_to_kill_script = false;
        }
    }

    /// Whether the primary counts as SDOWN even though it answers pings: it has reported being a
    /// replica for too long, or has been loading for too long after a restart.
    fn is_primary_unfit(&self, shared: &SharedState) -> bool {
        let (primary, policy) = (&self.primary, &self.policy);
        let patience = policy.down_after + 2 * shared.timing.info_period;
        (primary.role == Role::Replica && shared.now - primary.role_since > patience)
            || self.rebooted_at.is_some_and(|time| shared.now - time > policy.reboot_down_after)
    }
}

impl SharedState {
    pub fn note_pong(&mut self, link: InstanceLinkId, reply: &Value) {
        let link = &mut self.links[link];
        link.answered_at = self.now;
        if let Value::Status(text) | Value::Error(text) = reply
            && [&b"PONG"[..], b"LOADING", b"MASTERDOWN"].iter().any(|word| text.starts_with(word))
        {
            (link.healthy_at, link.silent_since) = (self.now, None);
        }
    }
}
