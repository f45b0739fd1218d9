//! Tests that subscribers can resume from a channel's history after restarts, crashes and
//! failovers.

use std::fs;

use fastrand::Rng;

use crate::history::NEWS;
use crate::history_handover::stop;
use crate::support::{
    Delivery, Launch, MessageId, REPLICATING, Resumer, Server, publish_all, seeded_rng, wait_until,
};

#[test]
fn ids_go_on_after_a_clean_restart_but_only_once() {
    let server = Server::with(NEWS);
    let mut resumer = Resumer::from(&server, "0");
    publish_all(&mut server.client(), "a");
    resumer.gets("a");
    let epoch = resumer.id().0;
    let server = stop(server);
    let (path, backup) = (server.path("dump.rdb.history-ids"), server.path("backup"));
    fs::copy(&path, &backup).unwrap();

    let server = server.restart(NEWS);
    publish_all(&mut server.client(), "b");
    let mut resumer = resumer.move_to(&server);
    resumer.gets("b");
    assert_eq!(resumer.id(), (epoch, 2));

    // Kill the server and restore the old `history-ids` file, as restoring a backup of the
    // directory would. The server reloads the same snapshot and loses `b`, so it must report a gap.
    assert!(!path.exists());
    fs::rename(backup, path).unwrap();
    let server = server.restart(NEWS);
    publish_all(&mut server.client(), "c d");
    resumer.move_to(&server).gets("! c d");
}

/// A resuming subscriber that checks that every message is either delivered or covered by a gap
/// notice. The payloads are consecutive numbers from 1.
struct Ledger {
    place: String,
    last: Option<MessageId>,
    accounted: u64,
    /// Whether a gap notice has arrived since the last message, which allows the next one to skip.
    is_warned: bool,
    delivered: u64,
    gaps: u64,
}

impl Ledger {
    /// Resumes on `server`, calls `meanwhile`, and reads until it reaches message number `until`.
    /// It then disconnects, discarding any unread messages.
    fn read(&mut self, server: &Server, until: u64, meanwhile: impl FnOnce()) {
        let mut resumer = Resumer::at(server.client(), &self.place);
        meanwhile();
        while self.accounted < until {
            match resumer.read() {
                Delivery::Gap => (self.is_warned, self.gaps) = (true, self.gaps + 1),
                Delivery::Message(id, payload) => self.check(id, payload.parse().unwrap()),
            }
            self.place.clone_from(&resumer.place);
        }
    }

    fn check(&mut self, id: MessageId, number: u64) {
        assert!(number > self.accounted && Some(id) > self.last, "{number} is out of order");
        if !std::mem::take(&mut self.is_warned) {
            assert_eq!(number, self.accounted + 1, "a silent gap");
            assert!(self.last.is_none_or(|last| id == (last.0, last.1 + 1)), "{id:?} is a jump");
        }
        (self.accounted, self.last, self.delivered) = (number, Some(id), self.delivered + 1);
    }
}

struct Run {
    rng: Rng,
    ledger: Ledger,
    published: u64,
}

impl Run {
    fn next_words(&mut self, at_most: u64) -> String {
        let first = self.published + 1;
        self.published += self.rng.u64(1..=at_most);
        (first..=self.published).map(|number| format!("{number} ")).collect()
    }

    /// Publishes to `primary` both while the subscriber is disconnected and while it is connected
    /// to `source`. The subscriber reads only some of the messages each time it connects.
    fn traffic(&mut self, primary: &Server, source: &Server, at_most: u64) {
        let mut publisher = primary.client();
        for _ in 0..4 {
            publish_all(&mut publisher, &self.next_words(at_most));
            let (words, until) = (self.next_words(at_most), self.published);
            let until = self.rng.u64(until.saturating_sub(at_most)..=until);
            self.ledger.read(source, until, || publish_all(&mut publisher, &words));
        }
    }

    fn catch_up(&mut self, primary: &Server) {
        publish_all(&mut primary.client(), &self.next_words(1));
        self.ledger.read(primary, self.published, || {});
    }
}

#[test]
fn every_message_is_delivered_or_reported_missing() {
    let flags = format!("{REPLICATING} {NEWS}");
    let restart = |server| Launch::herald(&flags).in_place_of(server).start();
    let place = "__from__:0:news".into();
    let ledger =
        Ledger { place, last: None, accounted: 0, is_warned: false, delivered: 0, gaps: 0 };
    let mut run = Run { rng: seeded_rng(10), ledger, published: 0 };
    let mut primary = Launch::herald(&flags).start();
    for _ in 0..3 {
        run.traffic(&primary, &primary, 20);
        primary = restart(stop(primary));
    }
    run.catch_up(&primary);
    assert_eq!((run.ledger.delivered, run.ledger.gaps), (run.published, 0));

    for _ in 0..12 {
        run.traffic(&primary, &primary, 80);
        match run.rng.u32(..4) {
            0 => primary = restart(stop(primary)),
            1 => primary = restart(primary),
            2 => primary.client().ok("SAVE"),
            _ => primary.client().ok("FLUSHALL"),
        }
    }
    run.catch_up(&primary);

    let replica = primary.replica(NEWS);
    let sentinel =
        Server::sentinel(&format!("sentinel monitor cache 127.0.0.1 {} 1", primary.port));
    sentinel.hurry();
    sentinel.wait_for_members("REPLICAS", 1);
    run.traffic(&primary, &replica, 20);
    // Break replication, so that the messages published from here on are lost when the primary
    // dies.
    replica.client().ok("CONFIG SET masteruser nobody masterauth wrong");
    primary.client().answers("CLIENT KILL TYPE replica", ":1");
    run.traffic(&primary, &primary, 20);
    publish_all(&mut primary.client(), &run.next_words(20));
    primary.signal(libc::SIGKILL);
    sentinel.client().ok("SENTINEL SET cache down-after-milliseconds 1000");
    wait_until(|| sentinel.announced_port() == replica.port.number);
    let gaps = run.ledger.gaps;
    run.traffic(&replica, &replica, 20);
    run.catch_up(&replica);
    assert!(run.ledger.gaps > gaps && run.ledger.accounted == run.published);
    assert!((run.published / 2..run.published).contains(&run.ledger.delivered));
}
