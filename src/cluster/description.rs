//! One line for each node, as `CLUSTER NODES` gives it and `nodes.conf` stores it:
//!
//! ```text
//! id ip:port@bus-port[,hostname[,field=value...]] flags primary ping pong epoch link slot...
//! ```

use std::fmt::Write;

use super::machine::Cluster;
use super::node::{Endpoint, Flags, Node, NodeId, NodeKey, Role};
use super::topology::{SlotMigration, Topology};
use super::{BUS_PORT_OFFSET, Ms};
use crate::config::files;
use crate::text::slot::{HashSlot, SLOT_COUNT};
use crate::text::words::is_plain_name;

const FLAG_NAMES: [(Flags, &str); 8] = [
    (Flags::MYSELF, "myself"),
    (Flags::PRIMARY, "master"),
    (Flags::REPLICA, "slave"),
    (Flags::PFAIL, "fail?"),
    (Flags::FAILED, "fail"),
    (Flags::HANDSHAKE, "handshake"),
    (Flags::NO_ADDRESS, "noaddr"),
    (Flags::NO_FAILOVER, "nofailover"),
];

impl Cluster {
    /// Returns a node's `CLUSTER NODES` line. `uses_tls` says whether the asking client uses TLS,
    /// and so whether the line shows the TLS port or the plain TCP port.
    pub fn describe(&self, key: NodeKey, uses_tls: bool) -> String {
        let hostname = &self.topology[key].hostname;
        self.line(
            key,
            uses_tls,
            if hostname.is_empty() { String::new() } else { format!(",{hostname}") },
        )
    }

    /// Returns the contents to write to `nodes.conf`.
    pub fn file_text(&self) -> String {
        let (topology, mut text) = (&self.topology, String::new());
        for (key, node) in topology.nodes().filter(|(_, node)| node.handshake.is_none()) {
            let mut fields = format!(",{},tls-port={}", node.hostname, node.endpoint.tls_port);
            if !node.human_nodename.is_empty() {
                fields += &format!(",nodename={}", node.human_nodename);
            }
            fields += &format!(",shard-id={}", topology.shard_of(key));
            text += &(self.line(key, false, fields) + "\n");
        }
        text + &format!(
            "vars currentEpoch {} lastVoteEpoch {}\n",
            topology.current_epoch, topology.last_vote_epoch
        )
    }

    fn line(&self, key: NodeKey, uses_tls: bool, after_address: String) -> String {
        let (topology, node) = (&self.topology, &self.topology[key]);
        let is_myself = key == topology.myself;
        let flags = if is_myself { node.flags() | Flags::MYSELF } else { node.flags() };
        let names: Vec<_> =
            FLAG_NAMES.iter().filter(|row| flags.contains(row.0)).map(|row| row.1).collect();
        let mut line = format!(
            "{} {}:{}@{}{after_address} {} {} {} {} {} {}",
            node.id,
            node.endpoint.ip,
            node.endpoint.port(uses_tls),
            node.endpoint.bus_port,
            if names.is_empty() { "noflags".into() } else { names.join(",") },
            node.primary().map_or("-".into(), |primary| topology[primary].id.to_string()),
            node.ping_sent.unwrap_or(0),
            node.pong_received,
            topology[topology.primary_or_self(key)].config_epoch,
            if is_myself || self.is_connected_to(key) { "connected" } else { "disconnected" },
        );
        for range in node.slot_ranges() {
            let _ = match range.into_inner() {
                (first, last) if first == last => write!(line, " {first}"),
                (first, last) => write!(line, " {first}-{last}"),
            };
        }
        for (slot, change) in topology.migrations.iter().filter(|_| is_myself) {
            let _ = match *change {
                SlotMigration::MigratingTo(other) => {
                    write!(line, " [{slot}->-{}]", topology[other].id)
                }
                SlotMigration::ImportingFrom(other) => {
                    write!(line, " [{slot}-<-{}]", topology[other].id)
                }
            };
        }
        line
    }
}

impl Topology {
    /// Parses `nodes.conf`. Files from before Redis 7.2 have only one client port per node, which
    /// is read as the TLS port if the cluster bus uses TLS (`uses_tls`).
    pub fn parse(
        text: &[u8],
        uses_tls: bool,
        rng: &mut fastrand::Rng,
        now: Ms,
    ) -> Result<Self, String> {
        let mut reader = Reader {
            topology: Self::empty(),
            myself: None,
            described: Vec::new(),
            uses_tls,
            rng,
            now,
        };
        for (line, number) in files::lines(text).zip(1..) {
            let words =
                str::from_utf8(line).map(|line| line.split_ascii_whitespace().collect::<Vec<_>>());
            let result = words.or(Err("it is not text")).and_then(|words| reader.read_line(&words));
            result.map_err(|problem| format!("line {number}: {problem}"))?;
        }
        let mut topology = reader.topology;
        topology.myself = reader.myself.ok_or("no node is marked 'myself'")?;
        topology.current_epoch = topology.highest_epoch();
        for primary in topology.nodes().filter_map(|(_, node)| node.primary()).collect::<Vec<_>>() {
            topology[primary].is_migration_target = true;
        }
        Ok(topology)
    }
}

type Parsed<T = ()> = Result<T, &'static str>;

struct Reader<'a> {
    topology: Topology,
    myself: Option<NodeKey>,
    /// Whether each node's own line has been read yet, indexed by `NodeKey`.
    described: Vec<bool>,
    uses_tls: bool,
    rng: &'a mut fastrand::Rng,
    now: Ms,
}

impl Reader<'_> {
    fn read_line(&mut self, words: &[&str]) -> Parsed {
        match words {
            [] => Ok(()),
            [first, pairs @ ..] if first.eq_ignore_ascii_case("vars") => self.read_variables(pairs),
            [id, address, flags, primary, _ping, _pong, epoch, _link, slots @ ..] => {
                let key = self.node(id)?;
                if std::mem::replace(&mut self.described[key], true) {
                    return Err("the node has been described already");
                }
                self.read_flags(key, flags)?;
                self.read_address(key, address)?;
                // A Valkey replica lists its primary's migrating and importing slots, in brackets.
                // As in Redis, a Herald replica does not track them.
                let is_kept = |word: &&&str| *primary == "-" || !word.starts_with('[');
                let mut slots = slots.iter().filter(is_kept).peekable();
                match *primary {
                    "-" => self.topology[key].config_epoch = number(epoch)?,
                    _ if primary == id || slots.peek().is_some() => {
                        return Err("it cannot be a replica");
                    }
                    _ => self.topology[key].role = Role::Replica(Some(self.node(primary)?)),
                }
                slots.try_for_each(|word| self.read_slots(key, word))
            }
            _ => Err("it has too few fields"),
        }
    }

    fn read_variables(&mut self, words: &[&str]) -> Parsed {
        let (pairs, []) = words.as_chunks() else { return Err("a variable has no value") };
        for [name, value] in pairs {
            match name.to_ascii_lowercase().as_str() {
                "currentepoch" => self.topology.current_epoch = number(value)?,
                "lastvoteepoch" => self.topology.last_vote_epoch = number(value)?,
                _ => {}
            }
        }
        Ok(())
    }

    /// Finds the node with this ID, or adds it with no address. A line can refer to a node whose
    /// own line comes later in the file.
    fn node(&mut self, id: &str) -> Parsed<NodeKey> {
        let id = NodeId::parse(id.as_bytes()).ok_or("a node id is invalid")?;
        Ok(self.topology.find(&id.0).unwrap_or_else(|| {
            self.described.push(false);
            self.topology.add(Node {
                has_lost_address: true,
                ..Node::new(id, NodeId::random(self.rng), self.now)
            })
        }))
    }

    fn read_flags(&mut self, key: NodeKey, names: &str) -> Parsed {
        let mut flags = Flags::empty();
        for name in names.split(',').filter(|name| *name != "noflags") {
            flags |= FLAG_NAMES
                .iter()
                .find(|row| name.eq_ignore_ascii_case(row.1))
                .ok_or("a flag is unknown")?
                .0;
        }
        if flags.contains(Flags::MYSELF) && self.myself.replace(key).is_some() {
            return Err("a second node is marked 'myself'");
        }
        self.topology[key].adopt_flags(flags, self.now);
        Ok(())
    }

    /// Parses `ip:port@bus-port,hostname,field=value...`. Unknown fields are ignored, so that files
    /// from newer Redis versions load.
    fn read_address(&mut self, key: NodeKey, word: &str) -> Parsed {
        let name = |text: &str| {
            is_plain_name(text.as_bytes()).then(|| text.to_owned()).ok_or("a name is invalid")
        };
        let mut parts = word.split(',');
        let (ip, ports) =
            parts.next().and_then(|part| part.rsplit_once(':')).ok_or("the address has no port")?;
        let (port, bus_port) = match ports.split_once('@') {
            Some((port, bus_port)) => (number(port)?, number(bus_port)?),
            None => number(ports).map(|port: u16| (port, port.saturating_add(BUS_PORT_OFFSET)))?,
        };
        let (node, mut tcp_port, mut tls_port) = (&mut self.topology[key], None, None);
        node.hostname = name(parts.next().unwrap_or_default())?;
        for part in parts {
            match part.split_once('=').ok_or("a field has no value")? {
                ("tcp-port", value) => tcp_port = Some(number(value)?),
                ("tls-port", value) => tls_port = Some(number(value)?),
                ("nodename", value) => node.human_nodename = name(value).unwrap_or_default(),
                ("shard-id", value) => {
                    node.shard_id =
                        NodeId::parse(value.as_bytes()).ok_or("the shard id is invalid")?
                }
                _ => {}
            }
        }
        node.endpoint = match (tcp_port, tls_port) {
            (None, None) => Endpoint::from_bus(&name(ip)?, [port, 0, bus_port], self.uses_tls),
            _ => Endpoint {
                ip: name(ip)?,
                tcp_port: tcp_port.unwrap_or(port),
                tls_port: tls_port.unwrap_or(port),
                bus_port,
            },
        };
        Ok(())
    }

    fn read_slots(&mut self, key: NodeKey, word: &str) -> Parsed {
        if let Some(inner) = word.strip_prefix('[').and_then(|word| word.strip_suffix(']')) {
            if self.myself != Some(key) {
                return Err("a slot's move is not on the line of 'myself'");
            }
            let (slot, change) = match (inner.split_once("->-"), inner.split_once("-<-")) {
                (Some((slot, other)), _) => (slot, SlotMigration::MigratingTo(self.node(other)?)),
                (_, Some((slot, other))) => (slot, SlotMigration::ImportingFrom(self.node(other)?)),
                _ => return Err("a slot's move has no direction"),
            };
            self.topology.migrations.insert(slot_number(slot)?, change);
            return Ok(());
        }
        let (first, last) = word.split_once('-').unwrap_or((word, word));
        for slot in slot_number(first)?..=slot_number(last)? {
            if self.topology.owner(slot).is_some() {
                return Err("a slot has two owners");
            }
            self.topology.assign(slot, Some(key));
        }
        Ok(())
    }
}

fn number<T: std::str::FromStr>(word: &str) -> Parsed<T> {
    word.parse().or(Err("a number is invalid"))
}

fn slot_number(word: &str) -> Parsed<HashSlot> {
    number(word).ok().filter(|&slot| usize::from(slot) < SLOT_COUNT).ok_or("a slot is out of range")
}
