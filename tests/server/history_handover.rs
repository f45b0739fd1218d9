//! Tests that a gap notice comes whenever a loss cannot be ruled out, and at no other time, while
//! histories pass from one server to the next.

use std::fs;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::time::UNIX_EPOCH;

use fastrand::Rng;

use crate::history::{KEY, NEWS};
use crate::support::{
    Feed, Launch, REPLICATING, Resumer, Server, assert_contains, publish_all, seeded_rng,
    wait_until,
};

const USERS: &str = "--pubsub-history user.* 10000";
const ALWAYS: &str = "--appendonly yes --appendfsync always";
const IDS_FILE: &str = "dump.rdb.history-ids";

pub fn stop(mut server: Server) -> Server {
    server.wait_for_background_work();
    server.signal(libc::SIGTERM);
    server.wait_for_exit().check(0, &[]);
    server
}

/// A launch in a new directory, which has copies of the server's data files.
fn copy_of(server: &Server, flags: &str) -> Launch {
    let launch = Launch::herald(flags).with_files_of(server);
    fs::read(server.path(IDS_FILE))
        .into_iter()
        .fold(launch, |launch, ids| launch.bytes(IDS_FILE, &ids))
}

fn position(server: &Server) -> String {
    server.client().call("PUBSUB POSITION news").text()
}

/// A primary and its replica, with a feed that goes through whatever happens to them.
struct Deployment {
    primary: Server,
    replica: Server,
    flags: String,
    feed: Feed,
    rng: Rng,
}

impl Deployment {
    fn start(seed: u64, flags: &str) -> Self {
        let flags = format!("{REPLICATING} {USERS} {flags}");
        let primary = Server::with(&flags);
        let replica = Server::with(&flags);
        replica.follow(&primary);
        Self { feed: Feed::new(&replica, 30), primary, replica, flags, rng: seeded_rng(seed) }
    }

    /// Publishes while the subscriber is away, and then while it is connected to either server.
    fn traffic(&mut self) {
        self.feed.publish(&self.primary, &mut self.rng, 10);
        self.replica.catch_up_with(&self.primary);
        self.feed.connect(if self.rng.bool() { &self.primary } else { &self.replica });
        self.feed.publish(&self.primary, &mut self.rng, 10);
        self.feed.catch_up(&self.primary);
        self.replica.wait_for_background_work();
    }

    fn lossless_event(mut self) -> Self {
        let event = self.rng.u8(..7);
        println!("lossless event {event}");
        let restart = |server| Launch::herald(&self.flags).in_place_of(server).start();
        match event {
            0 => self.primary = restart(stop(self.primary)),
            1 if self.flags.contains(ALWAYS) => self.primary = restart(self.primary),
            1 | 2 => {
                let flags = format!("{} --replicaof 127.0.0.1 {}", self.flags, self.primary.port);
                self.replica = Launch::herald(&flags).in_place_of(stop(self.replica)).start();
            }
            3 => {
                let moved = copy_of(&stop(self.primary), &self.flags);
                self.primary = moved.start();
            }
            4 => {
                self.primary.client().ok("FAILOVER");
                self.primary.wait_for_info("role=slave master_failover_state=no-failover");
                std::mem::swap(&mut self.primary, &mut self.replica);
                // The subscriber has stayed connected.
                self.feed.publish(&self.primary, &mut self.rng, 10);
                self.feed.catch_up(&self.primary);
            }
            5 => {
                let mut client = self.primary.client();
                client.call("BGREWRITEAOF");
                self.primary.wait_for_background_work();
            }
            _ => self.expire_a_history(),
        }
        self.repoint_replica()
    }

    fn repoint_replica(self) -> Self {
        self.replica.client().call(format!("REPLICAOF 127.0.0.1 {}", self.primary.port));
        self
    }

    fn expire_a_history(&mut self) {
        self.primary
            .client()
            .call(format!("PEXPIREAT __history__:{{user.{}}} 1", self.rng.u8(..4)));
    }

    fn lossy_event(mut self) -> Self {
        let event = self.rng.u8(..5);
        println!("lossy event {event}");
        if event == 0 {
            self.replica.client().ok("REPLICAOF NO ONE");
        }
        if event == 1 {
            self.primary.client().ok("CONFIG SET maxmemory 1");
        }
        self.feed.publish(&self.primary, &mut self.rng, 20);
        match event {
            0 => std::mem::swap(&mut self.primary, &mut self.replica),
            1 => self.primary.client().ok("CONFIG SET maxmemory 0"),
            2 => self.primary = Launch::herald(&self.flags).in_place_of(self.primary).start(),
            3 => self.primary.client().ok("FLUSHALL"),
            _ => self.expire_a_history(),
        }
        self.repoint_replica()
    }
}

#[test]
fn where_nothing_is_lost_there_is_no_notice() {
    for flags in ["", ALWAYS, &format!("{ALWAYS} --aof-use-rdb-preamble no")] {
        let mut deployment = Deployment::start(20, flags);
        for _ in 0..14 {
            deployment.traffic();
            deployment = deployment.lossless_event();
        }
        deployment.traffic();
        deployment.feed.check_lossless();
    }
}

#[test]
fn every_loss_has_its_notice_and_no_notice_comes_again() {
    for (seed, flags) in [(21, ""), (22, ALWAYS)] {
        let mut deployment = Deployment::start(seed, flags);
        for _ in 0..8 {
            deployment = deployment.lossy_event();
            deployment.traffic();
            let gaps = deployment.feed.gaps;
            deployment = deployment.lossless_event();
            deployment.traffic();
            assert_eq!(deployment.feed.gaps, gaps);
        }
        assert!(deployment.feed.gaps > 0);
    }
}

#[test]
fn a_copy_is_not_believed_once_the_original_has_been_started() {
    let server = stop(Server::with(NEWS));
    let copy = copy_of(&server, NEWS);
    let original = server.restart(NEWS);
    let place = position(&original);
    publish_all(&mut original.client(), "lost");
    let copy = copy.start();
    copy.wait_for_log("a server may have been started from the original");
    Resumer::at(copy.client(), &place).gets("!");
}

#[test]
fn the_ids_are_not_believed_with_other_data() {
    let server = Server::with(NEWS);
    publish_all(&mut server.client(), "a");
    server.client().ok("SAVE");
    let (older, place) = (fs::read(server.path("dump.rdb")).unwrap(), position(&server));
    publish_all(&mut server.client(), "lost");
    let server = stop(server);
    fs::write(server.path("dump.rdb"), older).unwrap();
    let server = server.restart(NEWS);
    publish_all(&mut server.client(), "b");
    Resumer::at(server.client(), &place).gets("! b");
    server.client().info().check("herald_resume_gaps_certain=0 herald_resume_gaps_possible=1");
}

#[test]
fn after_a_crash_the_aof_is_believed_only_if_it_was_always_synced() {
    for (change, expected) in [
        ("PING", "a"),
        ("CONFIG SET appendfsync everysec", "! a"),
        ("CONFIG SET no-appendfsync-on-rewrite yes", "! a"),
        ("CONFIG SET appendonly no", "! a"),
        ("REPLICAOF 127.0.0.1 1", "! a"),
    ] {
        let flags = format!("{NEWS} {ALWAYS}");
        let server = Server::with(&flags);
        let place = position(&server);
        server.client().call(change);
        let server = server.restart(&flags);
        publish_all(&mut server.client(), "a");
        Resumer::at(server.client(), &place).gets(expected);
    }
}

#[test]
fn a_backup_of_a_running_server_is_not_believed() {
    let flags = format!("{NEWS} {ALWAYS}");
    let server = Server::with(&flags);
    let place = position(&server);
    Resumer::at(copy_of(&server, &flags).start().client(), &place).gets("!");
}

#[test]
fn a_rule_that_was_gone_for_a_while_is_a_gap_only_in_its_channels() {
    let both = "--pubsub-history news 9 other 9";
    let server = Server::with(both);
    server.client().answers("PUBLISH other a", ":0");
    let places =
        ["news", "other"].map(|name| server.client().call(["PUBSUB", "POSITION", name]).text());
    let server = stop(stop(server).restart("--pubsub-history other 9")).restart(both);
    Resumer::at(server.client(), &places[0]).gets("!");
    server.client().answers("PUBSUB POSITION other", &format!("\"{}\"", places[1]));
}

#[test]
fn a_forced_failover_that_leaves_writes_behind_is_a_gap() {
    let primary = Server::replicating(NEWS);
    let replica = primary.replica(NEWS);
    let mut resumer = Resumer::from(&replica, "$");
    replica.client().ok("CLIENT PAUSE 100000 WRITE");
    publish_all(&mut primary.client(), "lost");
    primary.client().ok(format!("FAILOVER TO 127.0.0.1 {} TIMEOUT 1 FORCE", replica.port));
    replica.wait_for_info("role=master");
    resumer.gets("!");
}

#[test]
fn a_coordinated_sentinel_failover_brings_no_notice() {
    let Deployment { primary, replica, mut feed, mut rng, .. } = Deployment::start(23, "");
    let sentinel =
        Server::sentinel(&format!("sentinel monitor cache 127.0.0.1 {} 1", primary.port));
    sentinel.hurry();
    sentinel.wait_for_members("REPLICAS", 1);
    feed.publish(&primary, &mut rng, 50);
    sentinel.client().ok("SENTINEL FAILOVER cache COORDINATED");
    sentinel.wait_for_log("+switch-master");
    feed.publish(&replica, &mut rng, 50);
    feed.connect(&replica);
    feed.catch_up(&replica);
    feed.check_lossless();
}

#[test]
fn a_channel_that_expired_gives_one_notice_at_most() {
    let server = Server::with(NEWS);
    let (mut client, start) = (server.client(), position(&server));
    publish_all(&mut client, "a");
    let end = position(&server);
    client.answers(["PEXPIRE", KEY, "1"], ":1");
    wait_until(|| client.call("DBSIZE").integer() == 0);
    Resumer::at(server.client(), &end).gets("");
    let mut behind = Resumer::at(server.client(), &start);
    behind.gets("!");
    behind.move_to(&server).gets("");
    client.info().check("herald_resume_gaps_certain=1 herald_resume_gaps_possible=0");

    // With no memory for idle channels, the last id is forgotten.
    server.wait_for_info("herald_resume_subscriptions=0");
    client.ok("CONFIG SET pubsub-history-idle-memory 0");
    let mut resumer = Resumer::at(server.client(), &end);
    resumer.gets("!");
    let mut resumer = resumer.move_to(&server);
    publish_all(&mut client, "b");
    resumer.gets("b");
}

/// Herald 0.1.0 listed the ids in the file itself, under the file's own inode number and creation time.
#[test]
fn the_ids_file_of_0_1_0_is_believed_with_its_data() {
    for is_data_newer in [false, true] {
        let server = Server::start();
        server.client().call(["XADD", KEY, "5-2", "message", "a"]);
        let server = stop(server);
        let mut file = fs::File::create(server.path(IDS_FILE)).unwrap();
        let metadata = file.metadata().unwrap();
        let born = metadata
            .created()
            .map_or(0, |time| time.duration_since(UNIX_EPOCH).unwrap().as_nanos());
        write!(file, "herald-history-ids 1 {} {born}\n5-2 5-2 \"news\"\n", metadata.ino()).unwrap();
        if is_data_newer {
            file.set_modified(UNIX_EPOCH).unwrap();
        }
        let server = server.restart(NEWS);
        publish_all(&mut server.client(), "b");
        Resumer::from(&server, "5-2").gets(if is_data_newer { "! b" } else { "b" });
    }
}

/// A replica that ran Redis or Herald 0.1.0 has saved its replication offset, but no ids.
#[test]
fn a_replica_that_resumes_from_a_snapshot_without_ids_gets_them() {
    let primary = Server::replicating(NEWS);
    let (replica, sibling) = (primary.replica(NEWS), primary.replica(NEWS));
    let mut staying = Resumer::from(&sibling, "0");
    publish_all(&mut primary.client(), "a");
    let place = position(&primary);
    replica.catch_up_with(&primary);
    let replica = stop(replica);
    let mut snapshot = fs::read(replica.path("dump.rdb")).unwrap();
    let note = memchr::memmem::find(&snapshot, b"herald-note").unwrap();
    snapshot[note] = b'x';
    // A checksum of zero is not verified.
    snapshot.last_chunk_mut::<8>().unwrap().fill(0);
    fs::write(replica.path("dump.rdb"), snapshot).unwrap();

    let replica =
        replica.restart(&format!("{REPLICATING} {NEWS} --replicaof 127.0.0.1 {}", primary.port));
    replica.catch_up_with(&primary);
    primary.client().info().check("sync_full=2 sync_partial_ok=1");
    primary.client().ok(format!("FAILOVER TO 127.0.0.1 {}", replica.port));
    primary.wait_for_info("role=slave master_failover_state=no-failover");
    publish_all(&mut replica.client(), "b");
    Resumer::at(replica.client(), &place).gets("b");
    staying.gets("a b");
}

#[test]
fn an_aof_that_was_cut_back_after_a_crash_is_not_believed() {
    let (flags, file) = (format!("{NEWS} {ALWAYS}"), "appendonlydir/appendonly.aof.1.incr.aof");
    let mut server = Server::with(&flags);
    publish_all(&mut server.client(), "a");
    let shorter = fs::read(server.path(file)).unwrap();
    publish_all(&mut server.client(), "b");
    let place = position(&server);
    server.signal(libc::SIGKILL);
    server.wait_for_exit();
    fs::write(server.path(file), shorter).unwrap();
    let server = server.restart(&flags);
    publish_all(&mut server.client(), "c d");
    Resumer::at(server.client(), &place).gets("! c d");
}

#[test]
fn a_replica_that_has_not_synced_yet_gives_no_notice() {
    let primary = Server::replicating(NEWS);
    let place = position(&primary);
    primary.client().ok("CONFIG SET repl-diskless-sync-delay 1000");
    let from_start = Server::with(&format!("{NEWS} --replicaof 127.0.0.1 {}", primary.port));
    assert_contains(&position(&from_start), "LOADING");
    let later = Server::with(NEWS);
    later.client().ok(format!("REPLICAOF 127.0.0.1 {}", primary.port));
    let mut resumers = [&from_start, &later].map(|replica| Resumer::at(replica.client(), &place));
    resumers.iter_mut().for_each(|resumer| resumer.gets(""));
    let mut stranger = Resumer::from(&from_start, "5-5");
    publish_all(&mut primary.client(), "a");
    primary.client().ok("CONFIG SET repl-diskless-sync-delay 0");
    resumers.iter_mut().for_each(|resumer| resumer.gets("a"));
    stranger.gets("! a");
}
