//! Blocking and unblocking clients.
//!
//! A command that finds nothing calls [`Context::block`] and writes no reply. When one of its keys
//! changes, the same handler runs again from the start, and either replies or blocks again.

use std::time::{Duration, Instant};

use super::call::{apply_reply_mode, process_command, reply_with_error};
use super::prelude::*;
use super::slowlog;
use crate::client::{ClientToken, Lifecycle};
use crate::keyspace::{Kind, Wait};
use crate::resp::RequestList;
use crate::text::float::parse_double;

impl Context {
    /// Inside a transaction, a blocking command must answer at once.
    pub fn may_block(&self) -> bool {
        !self.execution.is_nested && !self.keyspace.obeys_primary
    }

    /// Blocks the caller on `keys`. `request` is what to run when one of them changes.
    pub fn block<'a>(
        &mut self,
        keys: impl Iterator<Item = &'a [u8]>,
        wait: Wait,
        request: impl IntoIterator<Item: AsRef<[u8]>>,
    ) {
        let mut waiting = RequestList::default();
        waiting.push(request);
        self.client().blocked = Some(Box::new(waiting));
        self.keyspace.blocked.add(self.caller, self.keyspace.db().number, keys, wait);
    }

    /// Ends a blocking pop that found nothing: blocks, or where it may not, answers a null array.
    pub fn block_to_pop<'a>(
        &mut self,
        keys: impl Iterator<Item = &'a [u8]>,
        kind: Kind,
        deadline: Option<Instant>,
        args: &Args,
    ) {
        if self.may_block() {
            self.block(keys, Wait { kind, on_any_change: false, deadline }, args.request().iter());
        } else {
            self.reply.null_array();
        }
    }

    /// Reads a timeout in seconds, with fractions. Zero means none.
    pub fn deadline_in_seconds(&self, timeout: &[u8]) -> CommandResult<Option<Instant>> {
        let seconds = parse_double(timeout)
            .ok_or_else(|| Error::new("timeout is not a float or out of range"))?;
        // The cast saturates, which leaves a huge timeout out of range.
        self.deadline_after((seconds * 1000.0).ceil() as i64)
    }

    /// Reads a timeout in whole milliseconds. Zero means none.
    pub fn deadline_in_milliseconds(&self, args: &mut Args) -> CommandResult<Option<Instant>> {
        let complaint = "timeout is not an integer or out of range";
        self.deadline_after(args.integer_in(i64::MIN..=i64::MAX, complaint)?)
    }

    fn deadline_after(&self, timeout_ms: i64) -> CommandResult<Option<Instant>> {
        match timeout_ms {
            ..0 => Err(Error::new("timeout is negative")),
            0 => Ok(None),
            _ if timeout_ms > i64::MAX - self.keyspace.now_ms() => {
                Err(Error::new("timeout is out of range"))
            }
            _ => Ok(self.clock.now().checked_add(Duration::from_millis(timeout_ms as u64))),
        }
    }

    /// Tries again, first come first served, the clients whose keys have changed. It runs between
    /// two commands, so nobody else can take what they waited for.
    pub fn serve_blocked_clients(&mut self) {
        while let Some((db, key)) = self.keyspace.blocked.pop_ready_key() {
            let mut after = 0;
            loop {
                let kind = self.keyspace.within(db, |keyspace| {
                    let entry = keyspace.db().get(&key)?;
                    (!entry.is_expired(keyspace.now_ms())).then(|| entry.view().kind())
                });
                let Some((ticket, token)) =
                    self.keyspace.blocked.next_waiter(db, &key, kind, after)
                else {
                    break;
                };
                after = ticket;
                self.resume(token, |cx, waiting| {
                    cx.execution.is_retry = true;
                    waiting.iter().for_each(|request| process_command(cx, request));
                    cx.execution.is_retry = false;
                });
            }
        }
    }

    pub fn time_out_blocked_clients(&mut self) {
        while let Some((deadline, token)) = self.keyspace.blocked.next_deadline()
            && deadline <= self.clock.now()
        {
            self.give_up_waiting(token, None);
        }
    }

    /// Answers a blocked client with `error`, or else as if it had timed out.
    pub(super) fn give_up_waiting(&mut self, token: ClientToken, error: Option<Error>) {
        self.resume(token, |cx, waiting| {
            let request = waiting.iter().next().expect("a blocked client has a request");
            let row = cx.commands.lookup(request).expect("it was found when it blocked");
            cx.stats.record_call(row.id, Duration::ZERO, cx.config.latency_tracking);
            slowlog::record_if_slow(cx, row, request, Duration::ZERO);
            let reply_start = cx.reply.len();
            match error {
                Some(error) => {
                    cx.stats.command_mut(row.id).failed += 1;
                    reply_with_error(cx, error);
                }
                None => cx.reply_to_ended_wait(),
            }
            cx.end_caching_choice();
            cx.client().is_asking = false;
            apply_reply_mode(cx, reply_start, false);
        });
    }

    /// Runs `answer` as the blocked client, and lets that client go on unless it has blocked again.
    /// A client that is being closed gets no answer, so that nothing is popped for it.
    pub(super) fn resume(
        &mut self,
        token: ClientToken,
        answer: impl FnOnce(&mut Self, &RequestList),
    ) {
        let waiting = self.clients[token].blocked.take().expect("every waiter is a blocked client");
        // Once a shutdown has secured the data, nothing more may be confirmed.
        if self.clients[token].lifecycle == Lifecycle::Open && !self.instance.is_stopping {
            self.as_client(token, |cx| answer(cx, &waiting));
        }
        let client = &mut self.clients[token];
        if client.blocked.is_none() {
            client.has_requests_left = client.input.is_some();
            if client.has_requests_left {
                self.clients.schedule_read(token);
            }
            self.keyspace.blocked.remove(token);
            self.forget_wait(token);
        }
    }
}
