//! The turn that the loop takes from inside a slow script.

use std::rc::Rc;
use std::time::Duration;

use log::warn;

use super::requests::Reader;
use super::{SharedSockets, append_effects, write_to_clients};
use crate::commands::{Context, ServeOthers};
use crate::net::Owner;

/// It has a reader of its own, because the script's request is still in the loop's. The script's
/// caller is taken off the queues unserved, and rejoins them when its batch ends.
pub fn serve_others(sockets: &SharedSockets) -> ServeOthers {
    let (sockets, mut reader, mut batch) = (Rc::clone(sockets), None::<Reader>, Vec::new());
    Box::new(move |cx: &mut Context| {
        if let Err(error) = sockets.borrow_mut().poll(cx, Duration::ZERO) {
            warn!("Polling failed: {error}");
        }
        cx.clock.tick();
        cx.pubsub.start_turn();
        sockets.borrow_mut().acceptor.accept_clients(cx);
        // Or the other nodes would take this one for dead.
        cx.links.receive(Some(Owner::Cluster));
        cx.serve_cluster();
        cx.links.receive(Some(Owner::Metrics));
        cx.serve_scrapes();
        cx.links.flush();
        cx.clients.take_read_queue(&mut batch);
        for handle in batch.drain(..) {
            if let Some(token) =
                cx.clients.dequeue_read(handle).filter(|token| !cx.interrupted.contains(token))
            {
                reader.get_or_insert_default().serve(cx, token);
            }
        }
        // Replies must wait for the file. If it keeps failing, the loop ends the process.
        if append_effects(cx).is_ok() {
            cx.feed_replicas();
            write_to_clients(cx, &mut batch);
        }
    })
}
