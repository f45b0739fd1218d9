//! Checks `SENTINEL FAILOVER cache COORDINATED` under traffic.

use std::collections::HashSet;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::sync::{Arc, Mutex, Weak};
use std::thread;

use super::{Deployment, PATIENCE, Server, wait_for, wait_until};

/// The numbers of the requests that a server has acknowledged, each with that server's port.
type Acknowledged = Mutex<Vec<(u64, u16)>>;

/// A client that sends numbered requests until it is dropped. Like redis-py, it finds the primary
/// with `SENTINEL MASTER`, does not check the server's role, and asks again only after an error.
struct Sender(Arc<Acknowledged>);

impl Sender {
    fn start(sentinel: &Server, command: &'static str) -> Self {
        let acknowledged = Arc::default();
        let (record, mut sentinel) = (Arc::downgrade(&acknowledged), sentinel.client());
        thread::spawn(move || {
            let mut number = 0;
            while record.strong_count() > 0 {
                let port = sentinel.call("SENTINEL MASTER cache").get("port").integer() as u16;
                send_until_error(port, command, &mut number, &record);
            }
        });
        Self(acknowledged)
    }

    /// Waits until `server` has acknowledged some more requests. Returns all acknowledged numbers.
    #[track_caller]
    fn wait_for_progress_on(&self, server: &Server) -> Vec<u64> {
        let before = self.0.lock().unwrap().len();
        wait_for(|| {
            let all = self.0.lock().unwrap();
            let there = all[before..].iter().filter(|(_, port)| *port == server.port.number);
            (there.count() >= 50).then(|| all.iter().map(|(number, _)| *number).collect())
        })
    }
}

fn send_until_error(
    port: u16,
    command: &str,
    number: &mut u64,
    record: &Weak<Acknowledged>,
) -> Option<()> {
    let mut stream = BufReader::new(TcpStream::connect(("127.0.0.1", port)).ok()?);
    stream.get_ref().set_read_timeout(Some(PATIENCE)).ok()?;
    loop {
        *number += 1;
        stream.get_mut().write_all(format!("{command} {number}\r\n").as_bytes()).ok()?;
        let mut reply = String::new();
        stream.read_line(&mut reply).ok()?;
        reply.strip_prefix(':')?;
        record.upgrade()?.lock().unwrap().push((*number, port));
    }
}

/// A writer and a publisher.
pub struct Traffic([Sender; 2]);

impl Traffic {
    pub fn start(deployment: &Deployment) -> Self {
        // The publisher uses `SPUBLISH`, so that its messages are counted apart from hello messages.
        let commands = ["RPUSH log", "SPUBLISH news"];
        let traffic =
            Self(commands.map(|command| Sender::start(&deployment.sentinels[0], command)));
        traffic.check_nothing_lost_on(&deployment.primary);
        traffic
    }

    /// Checks that the traffic now goes to `primary`, and that every acknowledged write and message
    /// has reached that server.
    #[track_caller]
    pub fn check_nothing_lost_on(&self, primary: &Server) {
        let [writes, messages] = self.0.each_ref().map(|one| one.wait_for_progress_on(primary));
        let mut client = primary.client();
        let log = client.call("LRANGE log 0 -1");
        let stored: HashSet<_> = log.items().iter().map(|item| item.integer() as u64).collect();
        assert_eq!(writes.iter().filter(|number| !stored.contains(number)).count(), 0);
        let statistics = client.call("INFO commandstats").text();
        let calls = statistics.split_once("cmdstat_spublish:calls=").unwrap().1;
        let published: usize = calls.split_once(',').unwrap().0.parse().unwrap();
        assert!(published >= messages.len(), "{published} of {} messages", messages.len());
    }
}

impl Deployment {
    /// Has the first sentinel lead a coordinated failover under traffic, and checks that nothing is
    /// lost and that the other servers follow the new primary.
    pub fn check_coordinated_failover(&self) {
        self.set_everywhere("failover-timeout 20000");
        let traffic = Traffic::start(self);
        self.sentinels[0].client().ok("SENTINEL FAILOVER cache COORDINATED");
        let promoted = wait_for(|| {
            let ports = self.sentinels.each_ref().map(|sentinel| sentinel.watched("port"));
            self.replicas.iter().find(|one| ports.iter().all(|port| *port == one.port.to_string()))
        });
        traffic.check_nothing_lost_on(promoted);
        drop(traffic);
        promoted.client().ok("SET added after");
        for server in self.replicas.iter().chain([&self.primary]) {
            wait_until(|| server.has_key("added"));
        }
    }
}
