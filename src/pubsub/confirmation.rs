//! The replies that confirm a subscribe or an unsubscribe.

use crate::client::{ClientToken, Clients};
use crate::resp::Reply;

/// Writes one confirmation. `action` is `subscribe`, `punsubscribe` or the like, and `count` is the
/// number of subscriptions that the client has afterwards.
pub fn write_confirmation(reply: &mut Reply, action: &str, name: Option<&[u8]>, count: usize) {
    reply.push(3);
    reply.bulk(action);
    reply.bulk_or_null(name);
    reply.count(count);
}

/// Tells a client that the server has ended one of its subscriptions.
pub fn push_confirmation(
    clients: &mut Clients,
    token: ClientToken,
    action: &str,
    name: &[u8],
    count: usize,
) {
    clients.push(&[token], None, |protocol| {
        let mut frame = Reply::default();
        frame.protocol = protocol;
        write_confirmation(&mut frame, action, Some(name), count);
        [std::mem::take(frame.buffer()).into()]
    });
}
