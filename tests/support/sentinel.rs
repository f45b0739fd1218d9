//! Helpers that start a single sentinel or a whole Sentinel deployment. The monitored primary is
//! always named `cache`.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::{
    Client, Launch, PATIENCE, REPLICATING, Server, Value, redis_8_path, valkey_path, wait_for,
    wait_until,
};

#[derive(Clone, Copy, PartialEq)]
pub enum Product {
    Herald,
    /// Debian's Redis 7.0.
    Redis,
    Redis8,
    Valkey,
}

impl Product {
    pub fn server(self, flags: &str) -> Launch {
        let flags = format!("{REPLICATING} {flags}");
        match self {
            Self::Herald => Launch::herald(&flags),
            Self::Redis => Launch::redis(&flags),
            Self::Redis8 => Launch::redis_8(&flags),
            Self::Valkey => Launch::valkey(&flags),
        }
    }

    /// Prepares to launch a sentinel with the config file `sentinel.conf`, which the caller must
    /// create.
    pub fn sentinel_command(self) -> Launch {
        match self {
            Self::Herald => Launch::exactly("sentinel.conf --sentinel"),
            Self::Redis => Launch::exactly("sentinel.conf").tool("redis-sentinel"),
            Self::Redis8 => Self::Herald.sentinel_command().program(redis_8_path()),
            Self::Valkey => Self::Herald.sentinel_command().program(valkey_path()),
        }
    }

    pub fn sentinel(self, lines: &str) -> Launch {
        let text = format!("{lines}\nport {{port}}\nbind 127.0.0.1\n");
        self.sentinel_command().file("sentinel.conf", &text)
    }
}

impl Server {
    /// Starts Herald in Sentinel mode, with `lines` in its config file.
    pub fn sentinel(lines: &str) -> Self {
        Product::Herald.sentinel(lines).start()
    }

    /// Shortens the sentinel's `INFO` and hello periods to speed tests up, and raises the TILT
    /// trigger so that a busy machine does not put the sentinel in TILT mode.
    pub fn hurry(&self) {
        self.client().ok("SENTINEL DEBUG info-period 200 publish-period 200 tilt-trigger 60000");
    }

    /// Returns one field of this sentinel's `SENTINEL MASTER cache` reply.
    pub fn watched(&self, field: &str) -> String {
        self.client().call("SENTINEL MASTER cache").get(field).text()
    }

    #[track_caller]
    pub fn wait_for_watched(&self, field: &str, expected: &str) {
        wait_until(|| self.watched(field) == expected);
    }

    /// Waits until this sentinel is connected to `count` instances of `kind`, which is `REPLICAS`
    /// or `SENTINELS`. A replica counts only if its link to the primary is up.
    #[track_caller]
    pub fn wait_for_members(&self, kind: &str, count: usize) {
        let is_ready = |member: &&Value| match &*member.get("flags").text() {
            "slave" => member.get("master-link-status").text() == "ok",
            flags => flags == "sentinel",
        };
        let mut client = self.client();
        let request = ["SENTINEL", kind, "cache"];
        wait_until(|| client.call(request).items().iter().filter(is_ready).count() == count);
    }

    /// Whether this server has `key`. A sentinel that reconfigures the server may kill the
    /// connection at any moment, so a connection error returns false instead of failing the test.
    pub fn has_key(&self, key: &str) -> bool {
        let mut reply = [0; 4];
        let mut ask = || {
            let mut stream = TcpStream::connect(self.port.address())?;
            stream.set_read_timeout(Some(PATIENCE))?;
            stream.write_all(format!("EXISTS {key}\r\n").as_bytes())?;
            stream.read_exact(&mut reply)
        };
        ask().is_ok() && reply == *b":1\r\n"
    }

    pub fn announced_port(&self) -> u16 {
        let address = self.client().call("SENTINEL GET-MASTER-ADDR-BY-NAME cache");
        address.items()[1].integer() as u16
    }
}

/// A primary, two replicas, and three sentinels that have discovered both replicas and each other.
pub struct Deployment {
    pub primary: Server,
    pub replicas: [Server; 2],
    pub sentinels: [Server; 3],
    servers: Product,
}

impl Deployment {
    pub fn start(servers: Product, sentinels: [Product; 3]) -> Self {
        let primary = servers.server("").start();
        let replicas = [(); 2].map(|()| servers.server("").start());
        replicas.iter().for_each(|replica| replica.follow(&primary));
        let lines = format!(
            "sentinel monitor cache 127.0.0.1 {} 2\nsentinel failover-timeout cache 2000",
            primary.port
        );
        let sentinels = sentinels.map(|product| product.sentinel(&lines).spawn());
        sentinels.iter().for_each(Server::hurry);
        for sentinel in &sentinels {
            sentinel.wait_for_members("REPLICAS", 2);
            sentinel.wait_for_members("SENTINELS", 2);
        }
        Self { primary, replicas, sentinels, servers }
    }

    pub fn set_everywhere(&self, setting: &str) {
        for sentinel in &self.sentinels {
            sentinel.client().ok(format!("SENTINEL SET cache {setting}"));
        }
    }

    /// Kills the primary and checks the whole failover: a replica is promoted, the sentinels
    /// announce it, no data is lost, and the restarted old primary becomes a replica.
    pub fn check_failover(self) {
        let old_port = self.primary.port.number;
        self.primary.client().ok("SET kept before");
        self.replicas.iter().for_each(|replica| replica.catch_up_with(&self.primary));
        let mut listener = self.sentinels[0].client();
        listener.answers("SUBSCRIBE +switch-master", "[subscribe \"+switch-master\" :1]");
        let mut subscribers = self.replicas.each_ref().map(Server::client);
        for subscriber in &mut subscribers {
            subscriber.answers("SUBSCRIBE news", "[subscribe news :1]");
        }

        // Lower `down-after-milliseconds` only during this outage, so that the sentinels do not
        // mistake a brief stall of the machine for a second outage.
        self.primary.signal(libc::SIGKILL);
        self.set_everywhere("down-after-milliseconds 1000");
        let new_port = wait_for(|| {
            let ports = self.sentinels.each_ref().map(Server::announced_port);
            (ports[0] != old_port && ports == [ports[0]; 3]).then_some(ports[0])
        });
        self.set_everywhere("down-after-milliseconds 30000");
        let switch = format!("cache 127.0.0.1 {old_port} 127.0.0.1 {new_port}");
        listener.receives(&format!("[message \"+switch-master\" \"{switch}\"]"));

        let place = self.replicas.iter().position(|one| one.port.number == new_port).unwrap();
        let (promoted, other) = (&self.replicas[place], &self.replicas[1 - place]);
        subscribers.iter_mut().for_each(Client::check_closed);
        promoted.client().ok("SET added after");
        let returned = self.servers.server("").in_place_of(self.primary).start();
        for replica in [other, &returned] {
            wait_until(|| replica.has_key("kept") && replica.has_key("added"));
        }
    }
}
