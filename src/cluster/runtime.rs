//! Connects the cluster's state machine to the clock, the bus and `nodes.conf`, and tells the
//! server which role and slots it should have.

use std::ffi::OsStr;
use std::io;
use std::mem::{replace, take};
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

use log::{error, info};

use super::bus::Bus;
use super::nodes_file::NodesFile;
use super::{BUS_PORT_OFFSET, Cluster, Ms, NodeId, ReplicationProgress, Settings, Topology};
use crate::clock::Clock;
use crate::config::{Config, files};
use crate::keyspace::Database;
use crate::net::{Address, Links, Listeners, Owner};
use crate::os::random_id;
use crate::replication::{Replication, Resync, RoleChange};
use crate::text::slot::{HashSlot, SLOT_COUNT};

/// The minimum time between two ticks of the state machine. It is a little under the cron's default
/// period of 100 ms, so that a cron run that comes slightly early still ticks.
const TICK_INTERVAL: Duration = Duration::from_millis(95);

pub struct ClusterNode {
    pub machine: Cluster,
    pub bus: Bus,
    file: NodesFile,
    bus_port: u16,
    /// The start-up time on the monotonic clock and as a Unix time. The state machine's time is
    /// counted from here, so setting the system clock does not affect it.
    started: (Instant, Ms),
    last_tick: Instant,
    /// The ID of the shard whose data this server holds. If the node becomes a replica in a
    /// different shard, it needs a full resync.
    data_shard: NodeId,
}

impl ClusterNode {
    /// Reads `nodes.conf`, or creates it, and listens on the bus port.
    pub fn start(
        config: &Config,
        listeners: &mut Listeners,
        clock: &Clock,
    ) -> Result<Self, String> {
        let bus_port = bus_port(config)?;
        let path = config.dir.join(OsStr::from_bytes(&config.cluster_config_file));
        let unusable = |problem: String| {
            format!("Can't use the cluster config file {}: {problem}", path.display())
        };
        let (file, text) =
            NodesFile::open(&path).map_err(|error| unusable(files::describe(&error)))?;
        let seed = u64::from_str_radix(&random_id()[..16], 16).expect("an id is hexadecimal");
        let (mut rng, now) = (fastrand::Rng::with_seed(seed), clock.unix_ms());
        let (topology, found) = if text.is_empty() {
            (Topology::lone(&mut rng), "No cluster configuration found")
        } else {
            let parsed = Topology::parse(&text, config.tls_cluster, &mut rng, now);
            (parsed.map_err(unusable)?, "Node configuration loaded")
        };
        info!("{found}, I'm {}", topology.me().id);
        listeners.listen_for(Owner::Cluster, bus_port, config).map_err(|error| {
            format!("Failed listening on port {bus_port} (cluster), aborting: {error}")
        })?;
        let mut node = Self {
            data_shard: topology.shard_of(topology.myself),
            machine: Cluster::new(topology, Settings::new(config, bus_port), rng, now),
            bus: Bus::default(),
            file,
            bus_port,
            started: (clock.now(), now),
            last_tick: clock.now(),
        };
        node.save().map_err(|error| unusable(files::describe(&error)))?;
        Ok(node)
    }

    pub fn save(&mut self) -> io::Result<()> {
        self.file.save(&self.machine.file_text()).inspect(|()| self.machine.is_unsaved = false)
    }

    pub fn configure(&mut self, config: &Config) {
        self.machine.configure(Settings::new(config, self.bus_port));
    }

    /// Tells the state machine which slots have keys in the data that has just been loaded.
    pub fn check_slots_of_loaded_keys(&mut self, db: &Database) {
        let slots = (0..SLOT_COUNT as HashSlot).filter(|&slot| db.count_in_slot(slot) > 0);
        slots.for_each(|slot| self.machine.account_for_keys_in(slot));
    }

    /// Tells the state machine the time, and how up to date this server's data is. `offset` is the
    /// replication offset, and `is_busy` says that the server is loading or running a slow script.
    pub fn observe(&mut self, replication: &Replication, offset: u64, is_busy: bool, now: Instant) {
        let link = replication.primary_link();
        let has_primarys_data = link
            .is_none_or(|link| link.is_up() || replication.stream.can_try_partial_resync)
            && replication.visible_load(now).is_none_or(|load| load.is_async);
        let last_heard = link
            .and_then(|link| if link.is_up() { Some(link.last_heard) } else { link.down_since });
        let progress = ReplicationProgress {
            offset: if has_primarys_data { offset } else { 0 },
            data_age: last_heard.map(|time| (now - time).as_millis() as Ms),
            is_busy,
            has_diverged: replication.divergence().is_some(),
        };
        self.machine.observe(self.started.1 + (now - self.started.0).as_millis() as Ms, progress);
    }

    pub fn tick_if_due(&mut self, links: &Links, config: &Config, now: Instant) {
        if now - self.last_tick >= TICK_INTERVAL {
            self.last_tick = now;
            self.bus.tick(&mut self.machine, links, config, now);
            self.machine.handle_tick();
        }
    }

    /// Saves `nodes.conf` if it has changed, and only then carries out the state machine's actions.
    pub fn run_actions(&mut self, links: &mut Links, config: &Config) {
        self.machine.settle();
        if self.machine.is_unsaved
            && let Err(error) = self.save()
        {
            // Exit rather than run the actions, which may send a failover vote. A vote that is not
            // saved is forgotten at a restart, so the node could vote twice in one epoch.
            error!("Fatal: can't update cluster config file: {error}");
            std::process::exit(1);
        }
        self.bus.forget_recipients();
        while let Some(action) = self.machine.next_action() {
            self.bus.act(action, links, config);
        }
    }

    /// If slots or roles have changed since the last call, returns the slots whose keys this node
    /// must delete.
    pub fn take_route_change(&mut self) -> Option<Vec<HashSlot>> {
        if !take(&mut self.machine.has_new_routes) {
            return None;
        }
        let topology = &self.machine.topology;
        let mut lost = take(&mut self.bus.lost_slots);
        lost.retain(|&slot| {
            topology.me().is_primary() && topology.owner(slot) != Some(topology.myself)
        });
        Some(lost)
    }

    /// The replication role that this server should take according to the cluster topology. Returns
    /// `None` for a replica that already replicates the right primary, or that does not know its
    /// primary's address yet.
    pub fn wanted_role(
        &mut self,
        replication: &Replication,
        config: &Config,
    ) -> Option<RoleChange> {
        let topology = &self.machine.topology;
        let shard = topology.shard_of(topology.myself);
        if topology.me().is_primary() {
            self.data_shard = shard;
            let has_every_write = take(&mut self.machine.has_inherited_every_write);
            return Some(RoleChange::ToPrimary { has_every_write });
        }
        let primary = &topology[topology.me().primary()?].endpoint;
        let address =
            Address { host: primary.ip.clone(), port: primary.port(config.tls_replication) };
        let is_same_shard = replace(&mut self.data_shard, shard) == shard;
        let is_followed = replication.primary_link().is_some_and(|link| link.primary == address);
        if address.host.is_empty() || is_followed {
            return None;
        }
        let resync = if is_same_shard { Resync::Partial } else { Resync::Full };
        Some(RoleChange::ToReplica(address, resync))
    }
}

fn bus_port(config: &Config) -> Result<u16, &'static str> {
    let client_port = if config.tls_cluster { config.tls_port } else { config.port };
    match (config.cluster_port, client_port) {
        (0, 0) => Err("The cluster bus needs a 'port', or 'tls-cluster yes' and a 'tls-port'."),
        (0, port) => port.checked_add(BUS_PORT_OFFSET).ok_or(
            "The cluster bus listens 10,000 above the port, so the port must be 55535 or less. Or set 'cluster-port'.",
        ),
        (port, _) => Ok(port),
    }
}
