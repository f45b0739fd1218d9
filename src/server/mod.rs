//! The loop: poll, read and execute, cron when due, then write.

mod accept;
mod busy;
mod cron;
mod launch;
mod lookahead;
mod requests;
mod setup;
mod supervisor;

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

pub use launch::run;
use log::{debug, warn};

use crate::client::{ClientHandle, ClientToken, Lifecycle, Role};
use crate::commands::{Context, Pressure};
use crate::config::{AppendFsync, ShutdownOptions};
use crate::net::{Event, Poller};

/// How long the data is loaded for between two turns.
const LOADING_SLICE: Duration = Duration::from_millis(10);

/// Where events and clients come from. A slow script needs them too.
struct Sockets {
    poller: Poller,
    acceptor: accept::Acceptor,
}

type SharedSockets = Rc<RefCell<Sockets>>;

impl Sockets {
    fn new(poller: Poller) -> SharedSockets {
        Rc::new(RefCell::new(Self { poller, acceptor: Default::default() }))
    }

    /// Only notes what is ready. No client is added or freed before all events have been read, so
    /// none can be meant for an earlier client in the same token.
    fn poll(&mut self, cx: &mut Context, timeout: Duration) -> io::Result<()> {
        self.poller.wait(timeout, |event| match event {
            Event::Incoming => self.acceptor.notify(),
            Event::Signal(signal) => handle_signal(cx, signal),
            Event::Link(id, readiness) => cx.links.set_ready(id, readiness),
            Event::Client(key, readiness) => {
                let token = ClientToken::new(key);
                cx.clients[token].connection.set_ready(readiness);
                if readiness.is_readable {
                    cx.clients.schedule_read(token);
                }
                if readiness.is_writable {
                    cx.clients.schedule_write(token);
                }
            }
        })
    }
}

struct Server {
    cx: Context,
    sockets: SharedSockets,
    reader: requests::Reader,
    cron: cron::Cron,
    /// The clients being served in this step. It is kept for its allocation.
    batch: Vec<ClientHandle>,
}

impl Server {
    fn new(cx: Context, sockets: SharedSockets) -> Self {
        let cron = cron::Cron::new(cx.clock.now());
        Self { cx, sockets, reader: Default::default(), cron, batch: Vec::new() }
    }

    /// Serves until the data has loaded, or a shutdown.
    fn run_while_loading(&mut self) -> Result<(), String> {
        // A small file is loaded before the first client is answered.
        self.load()?;
        while self.cx.loading.is_some() && !self.cx.instance.is_stopping {
            self.turn()?;
        }
        Ok(())
    }

    /// Serves until a shutdown.
    fn run_loop(&mut self) -> Result<(), String> {
        while !self.cx.instance.is_stopping {
            self.turn()?;
        }
        Ok(())
    }

    fn turn(&mut self) -> Result<(), String> {
        let timeout = self.sleep_time(self.cx.clock.now());
        self.sockets
            .borrow_mut()
            .poll(&mut self.cx, timeout)
            .map_err(|error| format!("Polling failed: {error}"))?;
        self.cx.clock.sync();
        self.cx.pubsub.start_turn();
        let (woke, commands) = (self.cx.clock.now(), self.cx.stats.commands_processed);
        if !self.cx.instance.is_cron_paused
            && let Some(options) = self.cx.instance.signalled_shutdown.take()
        {
            self.cx.shut_down(options);
        }
        self.sockets.borrow_mut().acceptor.accept_clients(&mut self.cx);
        self.cx.links.receive(None);
        self.cx.serve_cluster();
        self.serve_readers();
        if !self.cx.instance.is_stopping && self.cron.run(&mut self.cx) {
            self.sockets.borrow_mut().acceptor.retry();
        }
        self.before_sleep()?;
        self.cx.stats.record_cycle(self.cx.clock.tick() - woke, commands);
        self.load()
    }

    fn load(&mut self) -> Result<(), String> {
        self.cx
            .continue_loading(LOADING_SLICE)
            .map_err(|error| format!("Fatal error loading the DB: {error}"))
    }

    fn sleep_time(&self, now: Instant) -> Duration {
        if self.cx.clients.has_scheduled_work()
            || self.sockets.borrow().acceptor.has_work()
            || self.cx.links.has_work()
            || self.cx.has_replication_work()
            || self.cx.has_bus_work()
            || self.cx.has_readers_to_feed()
            || self.cx.loading.is_some()
            || self.cx.memory.pressure == Pressure::Evicting
        {
            return Duration::ZERO;
        }
        let timeout = self.cx.keyspace.blocked.next_deadline().map(|(deadline, _)| deadline);
        let deadlines =
            timeout.into_iter().chain(self.cx.pause.as_ref().and_then(|pause| pause.until));
        let deadlines = deadlines.chain(self.cx.sentinel.as_ref().map(|one| one.next_tick()));
        deadlines.map(|deadline| deadline - now).fold(self.cron.idle_time(now), Duration::min)
    }

    /// Gives one turn to each client with input.
    fn serve_readers(&mut self) {
        self.cx.clients.take_read_queue(&mut self.batch);
        for handle in self.batch.drain(..) {
            if let Some(token) = self.cx.clients.dequeue_read(handle) {
                self.reader.serve(&mut self.cx, token);
                self.cx.evict_clients();
            }
        }
    }

    /// Writes last, so that everything that a turn produced for a client leaves in one system call,
    /// and only after the append-only file has it.
    fn before_sleep(&mut self) -> Result<(), String> {
        let cx = &mut self.cx;
        if !cx.instance.is_stopping && !cx.keyspace.is_loading() {
            cx.advance_replication();
            cx.shut_down_if_due();
        }
        if !cx.instance.is_stopping && !cx.keyspace.is_loading() {
            // The stream may have brought this node to where it can take over.
            cx.settle_cluster();
            cx.end_pause_if_due();
            cx.run_sentinel();
            cx.serve_blocked_clients();
            if cx.memory.pressure == Pressure::Evicting {
                cx.evict_keys();
            }
        }
        cx.time_out_blocked_clients();
        cx.tracking_before_sleep();
        cx.feed_readers();
        cx.evict_clients();
        append_effects(cx).map_err(|error| {
            format!("Can't recover from AOF write error when the AOF fsync policy is 'always': {error}. Exiting...")
        })?;
        self.cx.finish_replication_turn();
        self.cx.stats.note_memory(self.cx.used_memory());
        self.cx.serve_scrapes();
        self.cx.links.flush();
        self.cx.send_bus_messages();
        write_to_clients(&mut self.cx, &mut self.batch);
        Ok(())
    }
}

fn append_effects(cx: &mut Context) -> io::Result<()> {
    let started = cx.keyspace.propagation.aof.is_on().then(|| cx.clock.tick());
    let offset = cx.replication_offset();
    let result = cx.persistence.before_sleep(
        &mut cx.keyspace.propagation.aof,
        offset,
        &cx.config,
        cx.clock.now(),
    );
    if let Some(started) = started {
        let time = cx.clock.tick() - started;
        cx.stats.aof_time += time;
        cx.note_latency(
            if cx.config.appendfsync == AppendFsync::Always {
                "aof-fsync-always"
            } else {
                "aof-write"
            },
            time,
        );
    }
    if let Some(time) = cx.persistence.unreported_fork_time.take() {
        cx.note_latency("fork", time);
    }
    result
}

fn handle_signal(cx: &mut Context, signal: libc::c_int) {
    let (name, options) = match signal {
        libc::SIGTERM => ("SIGTERM", cx.config.shutdown_on_sigterm),
        libc::SIGINT => ("SIGINT", cx.config.shutdown_on_sigint),
        _ => return,
    };
    warn!("Received {name} scheduling shutdown...");
    let is_insisting = signal == libc::SIGINT && cx.instance.waiting_shutdown.is_some();
    cx.instance.signalled_shutdown =
        Some(ShutdownOptions { now: options.now || is_insisting, ..options });
}

/// Gives one turn to each client that is owed something, unless its command has been set aside.
fn write_to_clients(cx: &mut Context, batch: &mut Vec<ClientHandle>) {
    cx.clients.take_write_queue(batch);
    for handle in batch.drain(..) {
        if let Some(token) = cx.clients.dequeue_write(handle)
            && !cx.interrupted.contains(&token)
        {
            write_to_client(cx, token);
        }
    }
    cx.clients.finish_writes();
}

fn write_to_client(cx: &mut Context, token: ClientToken) {
    let could_be_limited = cx.clients[token].limited_output_len() > 0;
    if could_be_limited {
        cx.enforce_output_limit(token);
    }
    let client = &cx.clients[token];
    if client.lifecycle != Lifecycle::CloseNow
        && client.has_unsent()
        && client.connection.is_writable()
    {
        match cx.clients.write(token) {
            Ok(len) => note_written(cx, token, len),
            Err(error) => {
                debug!("Error writing to client: {error}");
                return cx.close_client(token);
            }
        }
        if could_be_limited {
            // If the output has drained, this resets the soft limit's timer.
            cx.enforce_output_limit(token);
        }
    }
    if std::mem::take(&mut cx.clients[token].is_cut_off) {
        cx.report_cut_off(token);
    }
    let client = &cx.clients[token];
    match (client.lifecycle, client.has_unsent()) {
        (Lifecycle::CloseNow, _) | (Lifecycle::CloseAfterReply, false) => cx.close_client(token),
        (_, true) if client.connection.is_writable() => cx.clients.schedule_write(token),
        _ => {}
    }
}

fn note_written(cx: &mut Context, token: ClientToken, len: usize) {
    cx.stats.writes += 1;
    cx.stats.net_output_bytes += len as u64;
    if cx.clients[token].role == Role::Replica {
        cx.stats.replication_output_bytes += len as u64;
    }
    if cx.pubsub.history.is_on() {
        cx.pubsub.history.readers.note_drained(token, cx.clients[token].output.len());
    }
    if len > 0 {
        cx.clients[token].last_interaction = cx.clock.now();
    }
}
