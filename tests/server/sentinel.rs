//! Tests Sentinel mode: monitoring, failover, authentication and notification scripts.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use crate::support::Product::Herald;
use crate::support::{Authority, Deployment, Port, Server, assert_contains, wait_until};

fn monitor(port: &Port, quorum: usize) -> String {
    format!("sentinel monitor cache 127.0.0.1 {port} {quorum}\n")
}

#[test]
fn a_dead_primary_is_replaced_and_comes_back_as_a_replica() {
    Deployment::start(Herald, [Herald; 3]).check_failover();
}

#[test]
fn a_sentinel_has_a_command_table_of_its_own() {
    let sentinel = Server::sentinel(&monitor(Port::closed(), 2));
    let mut client = sentinel.client();
    client.answers("ROLE", "[sentinel [cache]]");
    client
        .answers("PUBLISH news hi", "-ERR Only HELLO messages are accepted by Sentinel instances.");
    client.answers("PUBLISH __sentinel__:hello nonsense", ":1");
    for request in ["SET a b", "CONFIG GET port", "EVAL 1 0", "CLIENT NO-TOUCH ON"] {
        assert_contains(&client.call(request).to_string(), "-ERR unknown ");
    }
    let documented = client.call("COMMAND DOCS sentinel");
    assert_eq!(documented.get("sentinel").get("subcommands").items().len(), 2 * 25);
    let info = client.info();
    info.check("redis_mode=sentinel sentinel_masters=1 sentinel_tilt_since_seconds=-1");
    assert_eq!(info.get("used_memory"), None);
    let hello = client.call("HELLO 3");
    assert_eq!((hello.get("mode").text(), hello.items().len()), ("sentinel".into(), 12));
    assert!(
        client.call("SENTINEL MASTER cache").to_string().starts_with("{name cache ip 127.0.0.1")
    );
    assert_contains(&sentinel.log(), ":X ");
    assert_contains(&Server::start().client().call("SENTINEL MYID").text(), "unknown command");
}

#[test]
fn hellos_go_out_on_the_watched_instance() {
    let primary = Server::start();
    let mut subscriber = primary.client();
    subscriber.answers("SUBSCRIBE __sentinel__:hello", "[subscribe \"__sentinel__:hello\" :1]");
    let sentinel = Server::sentinel(&monitor(&primary.port, 2));
    let id = sentinel.client().call("SENTINEL MYID").text();
    let hello = format!("127.0.0.1,{},{id},0,cache,127.0.0.1,{},0", sentinel.port, primary.port);
    subscriber.receives(&format!("[message \"__sentinel__:hello\" {hello}]"));
    sentinel.wait_for_watched("flags", "master");
    let clients = primary.client().call("CLIENT LIST").text();
    for purpose in ["cmd", "pubsub"] {
        assert_contains(&clients, &format!("name=sentinel-{}-{purpose} ", &id[..8]));
    }
}

#[test]
fn changes_are_published_and_logged_without_passwords() {
    let (sentinel, port) = (Server::sentinel(""), Port::closed());
    sentinel.hurry();
    let [mut client, mut subscriber] = sentinel.clients();
    subscriber.answers("PSUBSCRIBE *", "[psubscribe \"*\" :1]");
    client.ok(format!("SENTINEL MONITOR cache 127.0.0.1 {port} 2"));
    client.ok("SENTINEL SET cache AUTH-PASS hunter2 quorum 3");
    client.answers("SENTINEL RESET c*", ":1");
    client.ok("SENTINEL REMOVE cache");
    let events = [
        ("+monitor", " quorum 2"),
        ("+set", " AUTH-PASS ******"),
        ("+set", " quorum 3"),
        ("+reset-master", ""),
        ("-monitor", ""),
    ];
    for (name, detail) in events {
        let payload = format!("master cache 127.0.0.1 {port}{detail}");
        subscriber.receives(&format!("[pmessage \"*\" \"{name}\" \"{payload}\"]"));
        assert_contains(&sentinel.log(), &format!("# {name} {payload}\n"));
    }
}

#[test]
fn a_refused_change_changes_nothing() {
    let sentinel = Server::sentinel(&monitor(Port::closed(), 2));
    let mut client = sentinel.client();
    client.answers(
        "SENTINEL SET cache quorum 5 parallel-syncs x",
        "-ERR Invalid argument 'x' for SENTINEL SET 'parallel-syncs'",
    );
    client.answers(
        "SENTINEL CONFIG SET announce-port 5 loglevel loud",
        "-ERR Invalid value 'loud' to SENTINEL CONFIG SET 'loglevel'",
    );
    client.answers("SENTINEL CONFIG GET *port log* loglevel", "[announce-port 0 loglevel notice]");
    assert_eq!(sentinel.watched("quorum"), "2");
}

#[test]
fn a_peer_that_moves_is_followed_in_every_group() {
    let (primary, first, second) = (Port::reserve(), Port::reserve(), Port::reserve());
    let lines = format!("{}sentinel monitor other 127.0.0.2 {primary} 2", monitor(&primary, 2));
    let sentinel = Server::sentinel(&lines);
    let mut client = sentinel.client();
    for (port, group) in [(&first, "cache"), (&first, "other"), (&second, "other")] {
        let hello = format!("127.0.0.1,{port},peer,0,{group},127.0.0.1,{primary},0");
        client.answers(["PUBLISH", "__sentinel__:hello", &hello], ":1");
    }
    let peers = client.call("SENTINEL SENTINELS cache");
    let [peer] = peers.items() else { panic!("{peers}") };
    assert_eq!(
        [peer.get("port"), peer.get("link-refcount")].map(|one| one.text()),
        [&second.to_string(), "2"]
    );
    sentinel.wait_for_log(" 1 additional matching instances");
}

#[test]
fn a_forced_failover_uses_the_given_user_and_the_renamed_commands() {
    let flags = "--requirepass other --masterauth other --rename-command SLAVEOF follow \
                 --user watcher on >secret +@all allchannels";
    let primary = Herald.server(flags).start();
    let replica = Herald.server(&format!("{flags} --replicaof 127.0.0.1 {}", primary.port)).start();
    let sentinel = Server::sentinel(&monitor(&primary.port, 2));
    sentinel.hurry();
    let mut client = sentinel.client();
    client.answers("SENTINEL FAILOVER cache", "-NOGOODSLAVE No suitable replica to promote");
    assert_eq!(sentinel.watched("flags"), "master,disconnected");
    client
        .ok("SENTINEL SET cache auth-user watcher auth-pass secret rename-command slaveof follow");
    sentinel.wait_for_members("REPLICAS", 1);
    client.ok("SENTINEL FAILOVER cache");
    sentinel.wait_for_watched("port", &replica.port.to_string());
    let cached = client.call("SENTINEL INFO-CACHE cache unknown");
    assert_eq!((cached.items()[0].text(), cached.items()[1].items().len()), ("cache".into(), 2));
}

#[test]
fn sentinels_log_in_to_each_other() {
    let primary = Server::start();
    let lines = monitor(&primary.port, 2) + "sentinel down-after-milliseconds cache 1000\n";
    let guarded = Server::sentinel(&format!("{lines}requirepass secret"));
    let other = Server::sentinel(&lines);
    other.hurry();
    guarded.client().answers("SENTINEL MYID", "-NOAUTH Authentication required.");
    let mut client = other.client();
    other.wait_for_log("+sdown sentinel");
    assert_contains(&client.call("SENTINEL CKQUORUM cache").text(), "NOQUORUM 1 usable Sentinels.");
    client.ok("SENTINEL CONFIG SET sentinel-user default sentinel-pass secret");
    wait_until(|| client.call("SENTINEL CKQUORUM cache").text().starts_with("OK 2 usable"));
}

#[test]
fn instances_and_peers_are_reached_over_tls() {
    let (authority, tls_ports) = (Authority::generate(), [(); 3].map(|()| Port::reserve()));
    let _primary = authority.launch(&tls_ports[0], "").start();
    let sentinels = [1, 2].map(|place| {
        let identity = authority.issue();
        let lines = format!(
            "{}tls-port {}\ntls-replication yes\ntls-cert-file own.crt\ntls-key-file own.key\n\
             tls-ca-cert-file ca.crt",
            monitor(&tls_ports[0], 2),
            tls_ports[place]
        );
        (Herald.sentinel(&lines).file("ca.crt", &authority.pem()))
            .file("own.crt", &identity.certificate_pem())
            .file("own.key", &identity.key.serialize_pem())
            .start()
    });
    sentinels[0].wait_for_members("SENTINELS", 1);
    let peers = sentinels[0].client().call("SENTINEL SENTINELS cache");
    assert_eq!(peers.items()[0].get("port").text(), tls_ports[2].to_string());
}

#[test]
fn a_host_name_is_taken_only_when_names_are_resolved() {
    let (sentinel, port) = (Server::sentinel(""), Port::closed());
    let mut client = sentinel.client();
    let request = format!("SENTINEL MONITOR cache localhost {port} 2");
    client.answers(&request, "-ERR Invalid IP address or hostname specified");
    client.ok("SENTINEL CONFIG SET resolve-hostnames yes");
    client.send_raw(format!("{request}\r\nPING\r\n"));
    client.receives("+OK +PONG");
    assert!(sentinel.watched("ip").parse::<std::net::IpAddr>().unwrap().is_loopback());
    client.ok("SENTINEL CONFIG SET announce-hostnames yes");
    client.answers("SENTINEL GET-MASTER-ADDR-BY-NAME cache", &format!("[localhost {port}]"));
}

#[test]
fn a_process_that_was_stopped_enters_tilt() {
    let sentinel = Server::sentinel("");
    sentinel.client().ok("SENTINEL DEBUG tilt-trigger 150");
    wait_until(|| {
        sentinel.signal(libc::SIGSTOP);
        // This sleep is the injected fault: the sentinel must stay stopped for longer than
        // `tilt-trigger`.
        std::thread::sleep(std::time::Duration::from_millis(200));
        sentinel.signal(libc::SIGCONT);
        sentinel.client().info().number("sentinel_tilt") == 1
    });
    sentinel.client().ok("SENTINEL DEBUG tilt-trigger 60000 tilt-period 1");
    sentinel.wait_for_log("-tilt #tilt mode exited");
}

#[test]
fn a_simulated_crash_comes_after_the_promotion_is_saved() {
    let primary = Server::replicating("");
    let replica = primary.replica("");
    let mut sentinel = Server::sentinel(&monitor(&primary.port, 2));
    sentinel.hurry();
    sentinel.wait_for_members("REPLICAS", 1);
    sentinel.client().ok("SENTINEL SIMULATE-FAILURE crash-after-promotion");
    sentinel.client().ok("SENTINEL FAILOVER cache");
    sentinel.wait_for_exit().check(99, &["+promoted-slave"]);
    assert_contains(&sentinel.read_file("sentinel.conf"), &monitor(&replica.port, 2));
}

/// Starts a sentinel whose notification script runs the shell commands in `script`. The script runs
/// once at start-up, for the `+monitor` event.
fn notifying(script: &str, port: &Port) -> Server {
    let launch =
        Herald.sentinel(&format!("{}sentinel notification-script cache notify", monitor(port, 2)));
    // Let the shell make the executable copy. If this process wrote it, a child forked by another
    // test could inherit the open descriptor, and running the script would fail with `ETXTBSY`.
    let launch = launch.file("script", &format!("#!/bin/sh\n{script}\n"));
    fs::set_permissions(launch.path("script"), Permissions::from_mode(0o755)).unwrap();
    launch.after_shell("cp script notify").start()
}

#[test]
fn a_script_gets_the_event_and_is_retried_while_it_exits_with_one() {
    let port = Port::reserve();
    let sentinel = notifying("[ -e go ] || exit 0; echo \"$1|$2\" >>calls; exit 1", &port);
    let mut client = sentinel.client();
    client.ok("SENTINEL DEBUG script-retry-delay 1 tilt-trigger 60000");
    wait_until(|| client.call("SENTINEL PENDING-SCRIPTS").items().is_empty());
    fs::write(sentinel.path("go"), "").unwrap();
    client.answers("SENTINEL RESET *", ":1");
    sentinel.wait_for_log("-script-error notify 0 1");
    let call = format!("+reset-master|master cache 127.0.0.1 {port}\n");
    assert_eq!(sentinel.read_file("calls"), call.repeat(10));
}

#[test]
fn a_script_that_hangs_is_killed_and_scheduled_again() {
    let sentinel = notifying("exec sleep 60", Port::closed());
    let mut client = sentinel.client();
    wait_until(|| client.info().number("sentinel_running_scripts") == 1);
    let pid = client.call("SENTINEL PENDING-SCRIPTS").items()[0].get("pid").text();
    client.ok("SENTINEL DEBUG script-max-runtime 1");
    sentinel.wait_for_log(&format!("-script-timeout notify {pid}\n"));
    wait_until(|| client.info().number("sentinel_running_scripts") == 0);
    let scripts = client.call("SENTINEL PENDING-SCRIPTS");
    let state = ["flags", "retry-num"].map(|field| scripts.items()[0].get(field).text());
    assert_eq!(state, ["scheduled", "1"]);
    let refusal = client.call("SENTINEL SET cache notification-script /bin/true").text();
    assert_contains(&refusal, "Reconfiguration of scripts path is denied");
}
