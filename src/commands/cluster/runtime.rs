//! Keeps the server in step with the state machine: its role, its keys, its clients and its file.

use std::ffi::OsStr;
use std::io;
use std::mem::take;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

use log::{error, info};

use super::bus::Bus;
use super::nodes_file::NodesFile;
use crate::cluster::{BUS_PORT_OFFSET, Cluster, Ms, NodeId, Progress, Settings, Topology};
use crate::commands::prelude::*;
use crate::config::files;
use crate::keyspace::PropagateTo;
use crate::net::{Address, Owner};
use crate::os::random_id;
use crate::text::slot::{HashSlot, SLOT_COUNT};

/// A little under the cron's usual period, so that no tick is missed by a hair.
const TICK_INTERVAL: Duration = Duration::from_millis(95);

pub struct ClusterNode {
    pub machine: Cluster,
    pub(super) bus: Bus,
    file: NodesFile,
    bus_port: u16,
    /// One moment by both clocks. The machine's time runs on from it, whatever the wall clock does.
    origin: (Instant, Ms),
    last_tick: Instant,
    /// The shard whose data this server holds.
    data_shard: NodeId,
}

impl ClusterNode {
    pub(super) fn save(&mut self) -> io::Result<()> {
        self.file.save(&self.machine.file_text()).inspect(|()| self.machine.is_unsaved = false)
    }
}

impl Context {
    /// Reads the file of nodes and opens the bus, if this is to be a cluster node.
    pub fn start_cluster(&mut self) -> Result<(), String> {
        let config = &self.config;
        if !config.cluster_enabled {
            return Ok(());
        }
        let bus_port = match (config.cluster_port, if config.tls_cluster { config.tls_port } else { config.port }) {
            (0, 0) => return Err("The cluster bus needs a 'port', or 'tls-cluster yes' and a 'tls-port'.".into()),
            (0, port) => port.checked_add(BUS_PORT_OFFSET).ok_or(
                "The cluster bus listens 10,000 above the port, so the port must be 55535 or less. Or set 'cluster-port'.",
            )?,
            (port, _) => port,
        };
        let path = config.dir.join(OsStr::from_bytes(&config.cluster_config_file));
        let unusable = |problem: String| {
            format!("Can't use the cluster config file {}: {problem}", path.display())
        };
        let (file, text) =
            NodesFile::open(&path).map_err(|error| unusable(files::describe(&error)))?;
        let seed = u64::from_str_radix(&random_id()[..16], 16).expect("an id is hexadecimal");
        let (mut rng, now) = (fastrand::Rng::with_seed(seed), self.clock.unix_ms());
        let topology = if text.is_empty() {
            Topology::lone(&mut rng)
        } else {
            Topology::parse(&text, config.tls_cluster, &mut rng, now).map_err(unusable)?
        };
        let found = if text.is_empty() {
            "No cluster configuration found"
        } else {
            "Node configuration loaded"
        };
        info!("{found}, I'm {}", topology.me().id);
        self.listeners.listen_for(Owner::Cluster, bus_port, config).map_err(|error| {
            format!("Failed listening on port {bus_port} (cluster), aborting: {error}")
        })?;
        let mut node = ClusterNode {
            data_shard: topology.shard_of(topology.myself),
            machine: Cluster::new(topology, Settings::new(config, bus_port), rng, now),
            bus: Bus::default(),
            file,
            bus_port,
            origin: (self.clock.now(), now),
            last_tick: self.clock.now(),
        };
        node.save().map_err(|error| unusable(files::describe(&error)))?;
        self.cluster = Some(node.into());
        self.take_cluster_role();
        self.replication.stream.is_shared = false;
        Ok(())
    }

    /// Once the data has loaded.
    pub fn match_slots_to_keys(&mut self) {
        let Some(node) = &mut self.cluster else { return };
        let slots =
            (0..SLOT_COUNT as HashSlot).filter(|&slot| self.keyspace.db().count_in_slot(slot) > 0);
        slots.for_each(|slot| node.machine.account_for_keys_in(slot));
        self.settle_cluster();
    }

    pub(in crate::commands) fn configure_cluster(&mut self) {
        if let Some(node) = &mut self.cluster {
            node.machine.configure(Settings::new(&self.config, node.bus_port));
        }
    }

    /// The state machine, after telling it the time and how far the data is.
    pub(super) fn cluster_now(&mut self) -> CommandResult<&mut Cluster> {
        let (now, link) = (self.clock.now(), self.primary_link());
        let has_stream = link.is_none_or(|link| link.is_up() || self.replication.stream.is_shared)
            && self.visible_load().is_none_or(|load| load.is_async);
        let last_heard = link
            .and_then(|link| if link.is_up() { Some(link.last_heard) } else { link.down_since });
        let progress = Progress {
            offset: if has_stream { self.replication_offset() } else { 0 },
            data_age: last_heard.map(|time| (now - time).as_millis() as Ms),
            is_busy: self.scripting.is_busy() || self.keyspace.is_loading(),
        };
        let node = self.cluster.as_mut().ok_or(super::DISABLED)?;
        node.machine.observe(node.origin.1 + (now - node.origin.0).as_millis() as Ms, progress);
        Ok(&mut node.machine)
    }

    /// The first step of a turn. The bus is read before the tick, so that after a stall of this
    /// server the answers that have been waiting are not taken for silence.
    #[inline]
    pub fn serve_cluster(&mut self) {
        if self.cluster.is_none() || self.cluster_now().is_err() {
            return;
        }
        let Some(node) = self.cluster.as_deref_mut() else { return };
        node.bus.receive(&mut node.machine, &mut self.links, |message| {
            let (channel, payload) = (message.channel, message.payload);
            if !message.is_sharded {
                self.pubsub.history.note_stray_message(channel);
            }
            match message.is_sharded {
                true => self.pubsub.publish_to_shard(&mut self.clients, channel, payload),
                false => self.pubsub.publish(&mut self.clients, channel, payload),
            };
        });
        if self.clock.now() - node.last_tick >= TICK_INTERVAL && !self.instance.is_cron_paused {
            node.last_tick = self.clock.now();
            node.bus.tick(&mut node.machine, &self.links, &self.config, self.clock.now());
            node.machine.handle_tick();
        }
        self.settle_cluster();
    }

    /// Does what follows from the state machine's last inputs.
    pub fn settle_cluster(&mut self) {
        let Ok(machine) = self.cluster_now() else { return };
        machine.settle();
        let Some(node) = self.cluster.as_deref_mut() else { return };
        if node.machine.is_unsaved
            && let Err(error) = node.save()
        {
            // To go on would be to make promises, such as a vote, that a restart would break.
            error!("Fatal: can't update cluster config file: {error}");
            std::process::exit(1);
        }
        node.bus.forget_recipients();
        while let Some(action) = node.machine.next_action() {
            node.bus.act(action, &mut self.links, &self.config);
        }
        if node.machine.is_paused_for_failover() {
            self.hold_writes();
        }
        // In the middle of a script or a load, the data and the role stay as they are.
        if !self.scripting.is_busy() && !self.keyspace.is_loading() {
            self.follow_routes();
        }
    }

    fn follow_routes(&mut self) {
        let Some(node) = self.cluster.as_deref_mut() else { return };
        if !take(&mut node.machine.has_new_routes) {
            return;
        }
        let topology = &node.machine.topology;
        let mut lost = take(&mut node.bus.lost_slots);
        lost.retain(|&slot| {
            topology.me().is_primary() && topology.owner(slot) != Some(topology.myself)
        });
        self.take_cluster_role();
        lost.into_iter().for_each(|slot| self.drop_keys_in(slot));
        self.release_shard_subscribers();
        self.release_histories();
        self.redirect_blocked_clients();
    }

    fn take_cluster_role(&mut self) {
        let Some(node) = self.cluster.as_deref_mut() else { return };
        let topology = &node.machine.topology;
        let shard = topology.shard_of(topology.myself);
        if topology.me().is_primary() {
            node.data_shard = shard;
            return self.become_primary();
        }
        let Some(primary) = topology.me().primary().map(|key| &topology[key].endpoint) else {
            return;
        };
        let address =
            Address { host: primary.ip.clone(), port: primary.port(self.config.tls_replication) };
        if address.host.is_empty()
            || self.replication.upstream.as_ref().is_some_and(|one| one.link.primary == address)
        {
            node.data_shard = shard;
            return;
        }
        let has_changed_shard = std::mem::replace(&mut node.data_shard, shard) != shard;
        self.become_replica(address);
        if has_changed_shard {
            // Until it has synced, it must not pass for a replica that could take over.
            self.replication.stream.is_shared = false;
            self.replication
                .upstream
                .iter_mut()
                .for_each(|upstream| upstream.link.down_since = None);
        }
    }

    fn drop_keys_in(&mut self, slot: HashSlot) {
        let keys: Vec<_> = self.keyspace.db().keys_in_slot(slot).map(<[u8]>::to_vec).collect();
        let freeing = self.keyspace.lazy_free.on_overwrite;
        for key in keys {
            if self.keyspace.delete(&key, freeing) {
                self.keyspace.key_changed(&key, Event::NONE, 1);
                self.keyspace.propagation.record(PropagateTo::all(), 0, [freeing.command(), &key]);
            }
            self.keyspace.propagation.end_unit();
        }
        self.publish_notifications();
    }
}
