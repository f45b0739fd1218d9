//! Tests how the server parses incoming bytes into requests.

use std::io::Write;
use std::thread;

use crate::support::{Client, Request, Server, random_bytes, seeded_rng, wait_until};

/// Sends each piece only after the server has read the previous one, so that the server gets each
/// piece in a separate read.
fn send_in_pieces<'a>(
    server: &Server,
    client: &mut Client,
    pieces: impl Iterator<Item = &'a [u8]>,
) {
    let mut observer = server.client();
    for piece in pieces {
        client.send_raw(piece);
        // The server reads the piece no later than the event loop iteration that answers the first
        // `PING`. The reply to the second `PING` shows that this iteration has ended.
        observer.check_quiet();
        observer.check_quiet();
    }
}

#[test]
fn a_pipeline_may_be_split_at_any_byte() {
    let server = Server::start();
    let mut client = server.client();
    let bytes =
        b"*2\r\n$4\r\nECHO\r\n$12\r\nhello\r\nworld\r\nECHO \"a b\"\r\n*0\r\n*1\r\n$4\r\nPING\r\n";
    let replies = "$12\r\nhello\r\nworld\r\n$3\r\na b\r\n+PONG\r\n";
    for offset in 1..bytes.len() {
        send_in_pieces(&server, &mut client, [&bytes[..offset], &bytes[offset..]].into_iter());
        client.check_next(replies);
    }
    send_in_pieces(&server, &mut client, bytes.chunks(1));
    client.check_next(replies);
    client.check_quiet();
}

#[test]
fn a_pipeline_longer_than_one_read_is_answered_in_order() {
    let server = Server::start();
    let mut client = server.client();
    let numbers = 0..100_000;
    let requests = numbers.clone().flat_map(|number| format!("ECHO {number}").encode());
    client.send_raw(requests.collect::<Vec<_>>());
    for number in numbers {
        assert_eq!(client.read().integer(), number);
    }
    client.check_quiet();
}

#[test]
fn an_endless_pipeline_does_not_starve_another_client() {
    let server = Server::start();
    let [mut flooder, mut other] = server.clients();
    flooder.send("CLIENT REPLY OFF");
    let id = flooder.local_address();
    let batch = "PING".encode().repeat(10_000);
    let flood = thread::spawn(move || while flooder.socket().write_all(&batch).is_ok() {});
    wait_until(|| other.info().number("total_commands_processed") > 50_000);
    other.ok(format!("CLIENT KILL {id}"));
    flood.join().unwrap();
}

#[test]
fn requests_sent_before_a_half_close_are_answered() {
    let server = Server::start();
    let mut client = server.client();
    client.send_raw("PING\r\nECHO last\r\n*2\r\n$4\r\nECHO\r\n$9\r\nunfin");
    client.close_writing();
    client.receives("+PONG last");
    client.check_closed();
}

#[test]
fn requests_sent_just_before_a_disconnect_all_run() {
    let server = Server::start();
    let [mut subscriber, mut publisher] = server.clients();
    subscriber.answers("SUBSCRIBE ch", "[subscribe ch :1]");
    publisher.send("CLIENT REPLY OFF");
    let requests = (0..20_000).flat_map(|number| format!("PUBLISH ch {number}").encode());
    publisher.send_raw(requests.collect::<Vec<_>>());
    drop(publisher);
    for number in 0..20_000 {
        subscriber.receives(&format!("[message ch {number}]"));
    }
}

#[test]
fn arguments_are_binary_safe() {
    let server = Server::start();
    let mut client = server.client();
    let every_byte: Vec<u8> = (0..=255).collect();
    client.check([b"ECHO", &every_byte[..]], [b"$256\r\n", &every_byte[..], b"\r\n"].concat());
    client.check("ECHO ''", "$0\r\n\r\n");
    client.check("ECHO '\r\n*1\r\n'", "$6\r\n\r\n*1\r\n\r\n");
}

#[test]
fn a_large_request_may_arrive_in_pieces() {
    let server = Server::start();
    let mut client = server.client();
    let payload = random_bytes(&mut seeded_rng(1), 4_000_000);
    let request = [b"ECHO", &payload[..]].encode();
    send_in_pieces(&server, &mut client, request.chunks(9973));
    client.check_next([b"$4000000\r\n", &payload[..], b"\r\n"].concat());
}

#[test]
fn a_request_of_many_arguments_may_arrive_in_pieces() {
    let server = Server::start();
    let mut client = server.client();
    let channels: Vec<_> = (0..100_000).map(|number| number.to_string()).collect();
    let request = format!("PUBSUB NUMSUB {}", channels.join(" ")).encode();
    send_in_pieces(&server, &mut client, request.chunks(4099));
    let reply = client.read();
    assert!(reply.items().iter().step_by(2).map(|name| name.text()).eq(channels));
}

#[test]
fn inline_commands_take_quotes_escapes_and_bare_newlines() {
    let server = Server::start();
    let mut client = server.client();
    for (line, reply) in [
        ("ping\n", "+PONG\r\n"),
        ("  EcHo \t word  \r\n", "$4\r\nword\r\n"),
        ("ECHO \"a\\x41\\n\\\"\"\r\n", "$4\r\naA\n\"\r\n"),
        ("ECHO 'a\\n\\'b'\r\n", "$5\r\na\\n'b\r\n"),
        ("ECHO \"\"\r\n", "$0\r\n\r\n"),
    ] {
        client.send_raw(line);
        client.check_next(reply);
    }
}

#[test]
fn empty_requests_get_no_reply() {
    let server = Server::start();
    let mut client = server.client();
    client.send_raw("\r\n\n   \r\n*0\r\n*-1\r\n*-10\r\n");
    client.check_quiet();
}

#[test]
fn a_protocol_error_closes_that_client_alone() {
    let server = Server::start();
    let mut bystander = server.client();
    for (bytes, error) in [
        ("*x\r\n", "invalid multibulk length"),
        ("*\r\n", "invalid multibulk length"),
        ("*01\r\n", "invalid multibulk length"),
        ("*2147483648\r\n", "invalid multibulk length"),
        ("*99999999999999999999\r\n", "invalid multibulk length"),
        ("*1\r\n:1\r\n", "expected '$', got ':'"),
        ("*1\r\n$-1\r\n", "invalid bulk length"),
        ("*1\r\n$x\r\n", "invalid bulk length"),
        ("*1\r\n$+4\r\n", "invalid bulk length"),
        ("*1\r\n$536870913\r\n", "invalid bulk length"),
        ("ECHO \"open\r\n", "unbalanced quotes in request"),
        ("ECHO 'a'b\r\n", "unbalanced quotes in request"),
    ] {
        let mut client = server.client();
        client.send_raw(format!("PING\r\n{bytes}PING\r\n"));
        client.check_next(format!("+PONG\r\n-ERR Protocol error: {error}\r\n"));
        client.check_closed();
        bystander.check_quiet();
    }
}

#[test]
fn damaged_requests_never_bring_the_server_down() {
    let server = Server::start();
    let mut rng = seeded_rng(2);
    let requests = ["PSUBSCRIBE a* [b", "PUBLISH abc hi", "HELLO 3", "PUBSUB NUMSUB a", "PING x"];
    for _ in 0..300 {
        let mut bytes: Vec<_> =
            (0..4).flat_map(|_| rng.choice(requests).unwrap().encode()).collect();
        for _ in 0..rng.usize(1..4) {
            let offset = rng.usize(..bytes.len());
            bytes[offset] = *rng.choice(b"*$\r\n\0\xff\"'-09 ").unwrap();
        }
        let mut client = server.client();
        client.send_raw(bytes);
        // Ignore an error, because the server may have closed the connection already.
        let _ = client.socket().shutdown(std::net::Shutdown::Write);
        client.read_to_end();
    }
    server.client().info().check("connected_clients=1 pubsub_patterns=0");
}

#[test]
fn an_http_request_is_dropped_before_its_body_runs() {
    let server = Server::start();
    let mut subscriber = server.client();
    subscriber.answers("SUBSCRIBE ch", "[subscribe ch :1]");
    for head in ["POST / HTTP/1.1", "PUT / HTTP/1.1\r\nHost: localhost"] {
        let mut browser = server.client();
        browser.send_raw(format!("{head}\r\n\r\nPUBLISH ch body\r\n"));
        browser.check_closed();
    }
    subscriber.check_quiet();
    server.wait_for_log("Possible SECURITY ATTACK detected");
}

#[test]
fn unknown_commands_and_wrong_counts_leave_the_connection_open() {
    let server = Server::start();
    let mut client = server.client();
    client.answers("NOPE", "-ERR unknown command 'NOPE', with args beginning with: ");
    client.answers("no a b", "-ERR unknown command 'no', with args beginning with: 'a' 'b' ");
    client.answers("'a\r\nb'", "-ERR unknown command 'a  b', with args beginning with: ");
    client.answers("ECHO", "-ERR wrong number of arguments for 'echo' command");
    client.answers("CLIENT", "-ERR wrong number of arguments for 'client' command");
    client.answers("CLIENT ID 1", "-ERR wrong number of arguments for 'client|id' command");
    client.answers("client nope", "-ERR unknown subcommand 'nope'. Try CLIENT HELP.");
    let (long, cut) = ("x".repeat(200), "x".repeat(128));
    let error = format!("-ERR unknown command '{cut}', with args beginning with: '{cut}' ");
    client.answers([&long, &long, &long], &error);
    client.check_quiet();
}

#[test]
fn urgent_data_does_not_hide_the_requests_after_it() {
    let server = Server::with("--enable-debug-command yes");
    let [mut sleeper, mut client] = server.clients();
    sleeper.send("DEBUG SLEEP 0.1");
    client.send("PING");
    client.socket().send_out_of_band(b"!").unwrap();
    client.send("PING");
    client.check_next("+PONG\r\n+PONG\r\n");
}
