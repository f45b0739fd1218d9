//! One client's turn: read once, then parse and execute.

use log::{debug, warn};

use super::lookahead::look_ahead;
use crate::client::{ClientToken, Lifecycle, Role};
use crate::commands::{self, Context, Error};
use crate::keyspace::Entry;
use crate::net::{Chunk, Input, Received};
use crate::resp::{Limits, Parsed, Parser, ProtocolError};

/// A turn ends after this many requests,
const REQUEST_BUDGET: usize = 1024;
/// or once this much input has been executed, which is also the size of one read,
const INPUT_BUDGET: usize = 256 * 1024;
/// or once its replies are this long, so that they can leave before more are made.
const OUTPUT_BUDGET: usize = 1024 * 1024;

/// The buffer and parser that all clients use in turn.
pub struct Reader {
    buffer: Box<[u8]>,
    parser: Parser,
}

impl Default for Reader {
    fn default() -> Self {
        Self { buffer: vec![0; INPUT_BUDGET].into(), parser: Parser::default() }
    }
}

impl Reader {
    pub fn serve(&mut self, cx: &mut Context, token: ClientToken) {
        let role = cx.clients[token].role;
        if role == Role::Primary && cx.is_primary_held() {
            return;
        }
        // What has arrived already is executed before more is read, so TCP holds the sender back.
        let client = &mut cx.clients[token];
        let mut len = 0;
        if !client.has_requests_left && client.connection.is_readable() {
            match client.connection.read(&mut self.buffer) {
                Ok(Received::Bytes(received)) => len = received,
                Ok(Received::Nothing) => return,
                Ok(Received::EndOfStream) => {
                    debug!("Client closed connection {}", cx.describe_client(token));
                    return cx.close_client(token);
                }
                Err(error) => {
                    debug!("Reading from client: {error}");
                    return cx.close_client(token);
                }
            }
            cx.stats.reads += 1;
            cx.stats.net_input_bytes += len as u64;
        }
        client.last_interaction = cx.clock.tick();
        match role {
            Role::User => {}
            Role::Replica => cx.note_replica_input(token),
            Role::Primary => cx.note_primary_input(len),
        }
        self.execute_input(cx, token, len);
        cx.account_for(token);

        let client = &cx.clients[token];
        if client.has_requests_left || client.connection.is_readable() {
            cx.clients.schedule_read(token);
        }
        if cx.clients[token].connection.has_unsent() {
            cx.clients.schedule_write(token);
        }
    }

    /// Executes what the client had left over, followed by the first `len` bytes of the buffer.
    fn execute_input(&mut self, cx: &mut Context, token: ClientToken, len: usize) {
        let received = &self.buffer[..len];
        let left_over = match cx.clients[token].input.take() {
            None => {
                let consumed = execute(cx, token, &mut self.parser, received);
                let rest = &received[consumed..];
                (!rest.is_empty())
                    .then(|| Box::new(Input::new(rest, std::mem::take(&mut self.parser))))
            }
            Some(mut input) => {
                input.extend(received, cx.config.client_query_buffer_limit);
                if input.len() > cx.config.client_query_buffer_limit
                    && cx.clients[token].role != Role::Primary
                {
                    cx.clients[token].input = Some(input);
                    warn!(
                        "Closing client that reached max query buffer length: {}",
                        cx.describe_client(token)
                    );
                    return cx.close_soon(token);
                }
                input.consume(|parser, bytes, shared| {
                    cx.pubsub.offer_input(shared);
                    let consumed = execute(cx, token, parser, bytes);
                    cx.pubsub.offer_input(None);
                    consumed
                });
                (input.len() > 0).then_some(input)
            }
        };
        let client = &mut cx.clients[token];
        client.input = left_over.filter(|_| client.lifecycle == Lifecycle::Open);
        client.has_requests_left &= client.input.is_some();
    }
}

/// Executes requests from the start of `bytes`, and returns how many bytes they took.
fn execute(cx: &mut Context, token: ClientToken, parser: &mut Parser, bytes: &[u8]) -> usize {
    cx.begin_batch(token);
    cx.client().has_requests_left = false;
    let output_limit = cx.client().output.len() + OUTPUT_BUDGET;
    let (mut requests, mut consumed, mut prefetched) = (0, 0, 0);
    let is_stream = cx.client().role == Role::Primary;
    while consumed < bytes.len() && can_execute(cx) {
        if requests == REQUEST_BUDGET
            || consumed >= INPUT_BUDGET
            || cx.client().output.len() >= output_limit
        {
            cx.client().has_requests_left = true;
            break;
        }
        let max_bulk_len = if is_stream { usize::MAX } else { cx.config.proto_max_bulk_len };
        let limits = Limits {
            max_bulk_len: max_bulk_len.min(Entry::MAX_KEY_LEN),
            authenticated: !cx.must_authenticate(),
        };
        match parser.parse(&bytes[consumed..], limits) {
            Ok(Parsed::Complete { request, len }) => {
                (requests, consumed) = (requests + 1, consumed + len);
                if consumed >= prefetched && consumed < bytes.len() {
                    prefetched = consumed + look_ahead(cx, request, &bytes[consumed..]);
                }
                if !request.is_empty() {
                    commands::process_command(cx, request);
                }
                if is_stream {
                    cx.note_applied(&bytes[consumed - len..consumed]);
                }
            }
            Ok(Parsed::Incomplete) => break,
            Err(error) => refuse_protocol_error(cx, error),
        }
        if cx.reply.len() >= Chunk::FULL_LEN {
            cx.commit_replies();
            cx.enforce_output_limit(token);
        }
        if cx.keyspace.blocked.has_ready_keys() && !cx.scripting.is_busy() {
            cx.commit_replies();
            cx.serve_blocked_clients();
        }
    }
    cx.end_batch();
    consumed
}

#[inline]
fn can_execute(cx: &Context) -> bool {
    let client = &cx.clients[cx.caller];
    client.lifecycle == Lifecycle::Open && client.blocked.is_none() && !cx.instance.is_stopping
}

#[cold]
fn refuse_protocol_error(cx: &mut Context, error: ProtocolError) {
    debug!("{error}, from client: {}", cx.describe_client(cx.caller));
    commands::reply_with_error(cx, Error::new(error.message()));
    let is_user = cx.client().role == Role::User;
    cx.client().lifecycle = if is_user { Lifecycle::CloseAfterReply } else { Lifecycle::CloseNow };
}
