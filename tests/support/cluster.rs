//! Helpers that start cluster nodes and form them into a cluster.

use std::ops::Deref;

use super::{Client, Fields, Launch, Port, REPLICATING, Server, Value, wait_until};

/// Selects which server a node runs: `Launch::herald` or `Launch::redis`.
pub type Program = fn(&str) -> Launch;

pub struct Node {
    pub server: Server,
    pub bus: Port,
}

impl Deref for Node {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

impl Node {
    pub fn flags(bus: &Port, flags: &str) -> String {
        format!(
            "{REPLICATING} --repl-ping-replica-period 1 --cluster-enabled yes --cluster-port {bus} {flags}"
        )
    }

    pub fn start(program: impl Fn(&str) -> Launch, flags: &str) -> Self {
        let bus = Port::reserve();
        Self { server: program(&Self::flags(&bus, flags)).start(), bus }
    }

    /// Kills this node, and starts `program` in the same directory and on the same ports.
    pub fn restart_as(self, program: Program, flags: &str) -> Self {
        let launch = program(&Self::flags(&self.bus, flags));
        Self { server: launch.in_place_of(self.server).start(), bus: self.bus }
    }

    pub fn id(&self) -> String {
        self.client().call("CLUSTER MYID").text()
    }

    pub fn address(&self) -> String {
        self.port.address().to_string()
    }

    pub fn cluster_info(&self) -> Fields {
        Fields::of_info(&self.client().call("CLUSTER INFO").text())
    }

    pub fn meet(&self, other: &Self) {
        self.client().ok(format!("CLUSTER MEET 127.0.0.1 {} {}", other.port, other.bus));
    }

    /// This node's view of the cluster: a sorted line for each node, with its id, flags, primary,
    /// link state and slots.
    fn view(&self) -> Vec<String> {
        let summary = |line: &str| {
            let words: Vec<_> = line.split(' ').collect();
            let flags = words[2].trim_start_matches("myself,");
            let slots = words[8..].iter().filter(|word| !word.starts_with('['));
            [words[0], flags, words[3], words[7]]
                .iter()
                .chain(slots)
                .copied()
                .collect::<Vec<_>>()
                .join(" ")
        };
        let mut lines: Vec<_> =
            self.client().call("CLUSTER NODES").text().lines().map(summary).collect();
        lines.sort();
        lines
    }
}

/// Waits until every node reports `cluster_state:ok`, and all have the same view of a cluster that
/// consists of exactly `nodes`.
#[track_caller]
pub fn wait_for_agreement(nodes: &[Node]) {
    wait_until(|| {
        let view = nodes[0].view();
        let agrees =
            |node: &Node| node.view() == view && &node.cluster_info()["cluster_state"] == "ok";
        view.len() == nodes.len() && nodes.iter().all(agrees)
    });
}

/// Forms a cluster. The first `primaries` nodes share the slots evenly, and the remaining nodes are
/// assigned to them as replicas, round-robin.
#[track_caller]
pub fn form_cluster(nodes: &[Node], primaries: usize) {
    for (index, node) in nodes.iter().enumerate() {
        let (first, end) = (16_384 * index / primaries, 16_384 * (index + 1) / primaries);
        node.client().ok(format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
        if index < primaries {
            node.client().ok(format!("CLUSTER ADDSLOTSRANGE {first} {}", end - 1));
        }
    }
    for (index, node) in nodes.iter().enumerate() {
        nodes[..index].iter().for_each(|earlier| node.meet(earlier));
    }
    wait_for_agreement(nodes);
    for (index, node) in nodes.iter().enumerate().skip(primaries) {
        node.client().ok(format!("CLUSTER REPLICATE {}", nodes[index % primaries].id()));
        node.wait_for_info("master_link_status=up");
    }
    wait_for_agreement(nodes);
}

/// Sends a request, and follows redirections as a cluster client does.
pub fn call_following(first: &mut Client, request: &str) -> Value {
    let mut reply = first.call(request);
    wait_until(|| {
        let text = reply.to_string();
        let [code @ ("-MOVED" | "-ASK"), _, address] = text.split(' ').collect::<Vec<_>>()[..]
        else {
            return true;
        };
        let mut next = Client::connect(address.parse::<std::net::SocketAddr>().unwrap()).unwrap();
        if code == "-ASK" {
            next.ok("ASKING");
        }
        reply = next.call(request);
        false
    });
    reply
}

/// Moves a slot as `redis-cli --cluster reshard` does, and calls `between` after each step.
pub fn migrate_slot(slot: i64, source: &Node, target: &Node, mut between: impl FnMut()) {
    let [mut from, mut to] = [source.client(), target.client()];
    to.ok(format!("CLUSTER SETSLOT {slot} IMPORTING {}", source.id()));
    between();
    from.ok(format!("CLUSTER SETSLOT {slot} MIGRATING {}", target.id()));
    between();
    for key in from.call(format!("CLUSTER GETKEYSINSLOT {slot} 100")).items() {
        from.ok(format!("MIGRATE 127.0.0.1 {} {} 0 20000", target.port, key.text()));
        between();
    }
    for client in [&mut to, &mut from] {
        client.ok(format!("CLUSTER SETSLOT {slot} NODE {}", target.id()));
        between();
    }
}
