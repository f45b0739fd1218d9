//! Tests recovery from the AOF after `kill -9` at random moments during transactions and rewrites.

use std::io::{BufReader, Write};
use std::net::TcpStream;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use crate::support::{Request, Server, Value, seeded_rng, wait_until};

const FLAGS: &str = "--appendonly yes --appendfsync always --save '' --hz 500";
const CRASHES: usize = 15;

/// Runs transactions until the server dies. Each keeps the key `count` equal to the length of the
/// key `log`.
fn write_until_cut_off(
    mut socket: TcpStream,
    acknowledged: &AtomicI64,
    mut rng: fastrand::Rng,
) -> Option<()> {
    let mut replies = BufReader::new(socket.try_clone().ok()?);
    loop {
        let entry = format!("RPUSH log {}", "x".repeat(rng.usize(1..3000)));
        let next = if rng.u8(..8) == 0 { "BGREWRITEAOF" } else { "PING" };
        let requests = ["MULTI", "INCR count", &entry, "EXEC", next];
        socket.write_all(&requests.map(|request| request.encode()).concat()).ok()?;
        for request in requests {
            let reply = Value::read(&mut replies, &mut Vec::new()).ok()?;
            if request == "EXEC" {
                acknowledged.fetch_max(reply.items()[0].integer(), SeqCst);
            }
        }
    }
}

#[test]
fn nothing_acknowledged_is_lost_and_no_transaction_is_torn() {
    let (mut rng, acknowledged) = (seeded_rng(21), AtomicI64::new(0));
    let mut server = Server::with(FLAGS);
    for _ in 0..CRASHES {
        let fatal_count = acknowledged.load(SeqCst) + rng.i64(1..100);
        thread::scope(|scope| {
            for _ in 0..3 {
                let (socket, rng) =
                    (TcpStream::connect(server.port.address()).unwrap(), rng.fork());
                scope.spawn(|| write_until_cut_off(socket, &acknowledged, rng));
            }
            wait_until(|| acknowledged.load(SeqCst) >= fatal_count);
            server.signal(libc::SIGKILL);
        });
        server = server.restart(FLAGS);
        let mut client = server.client();
        let count = client.call("INCRBY count 0").integer();
        assert!(count >= acknowledged.load(SeqCst));
        client.answers("LLEN log", &format!(":{count}"));
    }
    let manifest = server.read_file("appendonlydir/appendonly.aof.manifest");
    assert!(!manifest.contains(".1.base."), "no rewrite ever ended:\n{manifest}");
}
