//! `CLIENT`.

use crate::support::{Client, Fields, Server, wait_until};

#[test]
fn a_client_is_described_by_the_fields_of_redis_in_order() {
    let server = Server::start();
    let mut client = server.client();
    let names = "id addr laddr fd name age idle flags db sub psub ssub multi qbuf qbuf-free \
                 argv-mem multi-mem rbs rbp obl oll omem tot-mem events cmd user redir resp \
                 lib-name lib-ver";
    assert_eq!(client.client_info().names().join(" "), names);
    assert_eq!(client.client_list("")[0].names().join(" "), names);
    let (id, address) = (client.id(), client.local_address());
    let fields = client.client_info();
    fields.check(&format!("id={id} addr={address} laddr={}", server.port.address()));
    fields.check("flags=N multi=-1 omem=0 events=r cmd=client|info user=default redir=-1");
}

#[test]
fn descriptions_are_verbatim_strings_in_resp3() {
    let server = Server::start();
    let mut client = server.client().resp3();
    for request in ["CLIENT INFO", "CLIENT LIST"] {
        let reply = client.call(request).to_string();
        assert!(reply.starts_with("=\"txt:id=") && reply.ends_with("lib-ver=\\n\""), "{reply}");
    }
}

#[test]
fn list_shows_subscriptions_and_filters_by_type_or_id() {
    let server = Server::start();
    let [mut subscriber, mut client] = server.clients();
    let (first, second) = (subscriber.id() as u64, client.id() as u64);
    subscriber.send_raw("SUBSCRIBE a b\r\nPSUBSCRIBE a\r\nSSUBSCRIBE a\r\n");
    subscriber.receives("[subscribe a :1] [subscribe b :2] [psubscribe a :3] [ssubscribe a :1]");
    client.client_list("")[0].check("flags=P sub=2 psub=1 ssub=1 cmd=ssubscribe");
    let mut ids = |filter: &str| -> Vec<_> {
        client.client_list(filter).iter().map(|fields: &Fields| fields.number("id")).collect()
    };
    assert_eq!(ids(""), [first, second]);
    assert_eq!(ids("TYPE pubsub"), [first]);
    assert_eq!(ids("type NORMAL"), [second]);
    assert_eq!(ids("TYPE replica"), []);
    assert_eq!(ids(&format!("ID {second} 9999 {first}")), [second, first]);
    client.answers("CLIENT LIST TYPE nope", "-ERR Unknown client type 'nope'");
    client.answers("CLIENT LIST ID x", "-ERR Invalid client ID");
    client.answers("CLIENT LIST nope", "-ERR syntax error");
}

#[test]
fn list_shows_age_idleness_and_unfinished_input() {
    let server = Server::start();
    let [mut slow, mut client] = server.clients();
    slow.send_raw("PIN");
    wait_until(|| client.client_list("")[0].number("idle") >= 1);
    let fields = &client.client_list("")[0];
    fields.check("qbuf=3 cmd=NULL");
    assert!(fields.number("age") >= fields.number("idle"));
}

#[test]
fn a_name_can_be_set_read_and_cleared() {
    let server = Server::start();
    let mut client = server.client();
    client.answers("CLIENT GETNAME", "$-1");
    client.ok("CLIENT SETNAME app");
    for name in ["a b", "a\nb", "é"] {
        let error = "-ERR Client names cannot contain spaces, newlines or special characters.";
        client.answers(["CLIENT", "SETNAME", name], error);
    }
    client.answers("CLIENT GETNAME", "app");
    client.ok("CLIENT SETNAME ''");
    client.resp3().answers("CLIENT GETNAME", "_");
}

#[test]
fn setinfo_records_the_library() {
    let server = Server::start();
    let mut client = server.client();
    client.ok("CLIENT SETINFO lib-name demo");
    client.ok("CLIENT SETINFO LIB-VER 1.2");
    client.answers("CLIENT SETINFO colour red", "-ERR Unrecognized option 'colour'");
    client.answers(
        "CLIENT SETINFO lib-ver '1 2'",
        "-ERR lib-ver cannot contain spaces, newlines or special characters.",
    );
    client.client_info().check("lib-name=demo lib-ver=1.2");
}

#[test]
fn kill_closes_the_clients_that_pass_its_filter() {
    let server = Server::start();
    let mut killer = server.client();
    let filters: [fn(&mut Client) -> String; 5] = [
        |victim| format!("ID {}", victim.id()),
        |victim| format!("ADDR {}", victim.local_address()),
        |victim| format!("LADDR {}", &victim.client_info()["laddr"]),
        |_| "USER default".into(),
        |_| "TYPE normal SKIPME yes".into(),
    ];
    for filter in filters {
        let mut victim = server.client();
        victim.check_quiet();
        let filter = filter(&mut victim);
        killer.answers(format!("CLIENT KILL {filter} TYPE pubsub ADDR nowhere"), ":0");
        killer.answers(format!("CLIENT KILL {filter}"), ":1");
        victim.check_closed();
    }
}

#[test]
fn a_killed_subscriber_is_gone_for_the_next_command() {
    let server = Server::start();
    let [mut victim, mut killer] = server.clients();
    victim.call("SUBSCRIBE ch");
    killer.send_raw("CLIENT KILL TYPE pubsub\r\nPUBLISH ch hi\r\n");
    killer.receives(":1 :0");
    victim.check_closed();
}

#[test]
fn a_client_that_kills_itself_gets_the_reply_first() {
    let server = Server::start();
    let mut client = server.client();
    client.ok(format!("CLIENT KILL {}", client.local_address()));
    client.check_closed();
    let mut client = server.client();
    client.answers("CLIENT KILL TYPE normal SKIPME no", ":1");
    client.check_closed();
}

#[test]
fn malformed_kills_are_refused() {
    let server = Server::start();
    let mut client = server.client();
    client.answers("CLIENT KILL 127.0.0.1:1", "-ERR No such client");
    client.answers("CLIENT KILL ID 0", "-ERR client-id should be greater than 0");
    client.answers("CLIENT KILL TYPE nope", "-ERR Unknown client type 'nope'");
    client.answers("CLIENT KILL USER bob", "-ERR No such user 'bob'");
    client.answers("CLIENT KILL SKIPME maybe", "-ERR syntax error");
    client.answers("CLIENT KILL ID 1 TYPE", "-ERR syntax error");
}

#[test]
fn reply_off_and_skip_silence_replies() {
    let server = Server::start();
    let mut client = server.client();
    client.send_raw("CLIENT REPLY OFF\r\nPING\r\nNOPE\r\nCLIENT REPLY SKIP\r\nPING\r\nPING\r\n");
    client.ok("CLIENT REPLY ON");
    client.send_raw("CLIENT REPLY SKIP\r\nECHO skipped\r\n");
    client.answers("ECHO heard", "heard");
    client.answers("CLIENT REPLY maybe", "-ERR syntax error");
}

#[test]
fn reply_off_does_not_silence_pushes() {
    let server = Server::start();
    let mut client = server.client().resp3();
    client.send("CLIENT REPLY OFF");
    client.answers("SUBSCRIBE ch", ">[subscribe ch :1]");
    client.answers("PUBLISH ch own", ">[message ch own]");
    server.client().answers("PUBLISH ch other", ":1");
    client.receives(">[message ch other]");
}

#[test]
fn list_and_kill_take_valkeys_filters() {
    let server = Server::start();
    let [mut admin, mut worker, mut subscriber] = server.clients();
    for (client, name) in [(&mut admin, "admin"), (&mut worker, "worker"), (&mut subscriber, "sub")]
    {
        client.ok(["CLIENT", "SETNAME", name]);
    }
    worker.ok("CLIENT SETINFO LIB-NAME lib");
    worker.ok("CLIENT CAPA unknown redirect");
    worker.ok("SELECT 2");
    subscriber.call("SUBSCRIBE ch");
    let ids = format!("ID {} {}", admin.id(), worker.id());
    for (filter, expected) in [
        ("NAME worker", "worker"),
        ("LIB-NAME lib DB 2 CAPA r", "worker"),
        ("FLAGS P", "sub"),
        ("NOT-TYPE pubsub SKIPME yes", "worker"),
        ("IP 127.0.0.1 NOT-FLAGS N", "sub"),
        (&format!("{ids} NOT-DB 2"), "admin"),
        (&format!("NOT-{ids}"), "sub"),
        ("MAXAGE 1000", ""),
        ("IDLE 1000", ""),
    ] {
        let listed = admin.client_list(filter);
        assert_eq!(
            listed.iter().map(|client| &client["name"]).collect::<String>(),
            expected,
            "{filter}"
        );
    }
    admin.answers("CLIENT LIST FLAGS ?", "-ERR Unknown flags found in the provided filter: ?");
    admin.answers("CLIENT KILL MAXAGE 0", "-ERR maxage should be greater than 0");
    admin.answers("CLIENT KILL NOT-NAME sub", ":1");
    worker.check_closed();
}

#[test]
fn a_replica_redirects_only_the_clients_that_can_follow() {
    let primary = Server::replicating("");
    let replica = primary.replica("");
    let (mut client, redirect) =
        (replica.client(), format!("-REDIRECT 127.0.0.1:{}", primary.port));
    client.answers("GET k", "$-1");
    client.ok("CLIENT CAPA redirect");
    client.answers("GET k", &redirect);
    client.answers("PING", "+PONG");
    client.ok("READONLY");
    client.answers("GET k", "$-1");
    client.answers("SET k v", &redirect);
}
