//! The event loop: poll, read and execute, run the cron when it is due, and then write.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use log::warn;

use super::accept::Acceptor;
use super::cron::Cron;
use super::receivers::Receivers;
use super::replies::Writer;
use super::requests::RequestReader;
use super::turns::Turns;
use super::{features, scrapes};
use crate::client::ClientToken;
use crate::engine::{Engine, Pressure};
use crate::net::{Event, Owner, Poller, WriteTime};

/// While the RDB file or the AOF is loading, how long the load runs before clients are served
/// again.
const LOADING_SLICE: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, PartialEq, Eq)]
enum LoopMode {
    Normal,
    /// A slow script is yielding. The iteration does not sleep and does not change the data: it
    /// answers clients, mostly with `-BUSY`, and keeps the cluster bus and the metrics port alive.
    InsideScript,
}

pub struct EventLoop {
    /// Shared between the main event loop and the inner loop that serves clients during a slow
    /// script.
    sockets: Rc<RefCell<Sockets>>,
    reader: RequestReader,
    turns: Turns,
    receivers: Receivers,
    cron: Cron,
    writer: Writer,
    /// How long the last iteration was busy.
    last_busy_time: Duration,
}

struct Sockets {
    poller: Poller,
    acceptor: Acceptor,
}

impl EventLoop {
    /// Creates the main event loop. Also gives the engine an inner loop, which serves other clients
    /// during a slow script.
    pub fn new(engine: &mut Engine, poller: Poller) -> Self {
        let sockets = Rc::new(RefCell::new(Sockets { poller, acceptor: Acceptor::default() }));
        engine.clients.configure_ring(&engine.cx.config);
        let now = engine.cx.clock.now();
        let with = |sockets| Self {
            sockets,
            reader: RequestReader::default(),
            turns: Turns::new(now),
            receivers: Receivers::default(),
            cron: Cron::new(now),
            writer: Writer::default(),
            last_busy_time: Duration::ZERO,
        };
        // The inner loop needs its own read buffer, because the main loop's buffer still holds the
        // script's request.
        let mut inner = with(Rc::clone(&sockets));
        engine.script_runner.serve_others = Some(Box::new(move |engine| {
            if let Err(problem) = inner.iterate(engine, LoopMode::InsideScript) {
                warn!("{problem}");
            }
        }));
        with(sockets)
    }

    /// Serves clients until the data has loaded, or until a shutdown.
    pub fn run_while_loading(&mut self, engine: &mut Engine) -> Result<(), String> {
        // A small file is loaded before the first client is answered.
        continue_loading(engine)?;
        self.run_while(engine, Engine::is_loading)
    }

    /// Serves clients until a shutdown.
    pub fn run(&mut self, engine: &mut Engine) -> Result<(), String> {
        self.run_while(engine, |_| true)
    }

    fn run_while(
        &mut self,
        engine: &mut Engine,
        goes_on: fn(&Engine) -> bool,
    ) -> Result<(), String> {
        while !engine.shutdown.is_stopping && goes_on(engine) {
            self.iterate(engine, LoopMode::Normal)?;
            continue_loading(engine)?;
        }
        Ok(())
    }

    fn iterate(&mut self, engine: &mut Engine, mode: LoopMode) -> Result<(), String> {
        let is_normal = mode == LoopMode::Normal;
        let timeout = if is_normal { self.sleep_time(engine) } else { Duration::ZERO };
        self.poll(engine, timeout).map_err(|error| format!("Polling failed: {error}"))?;
        engine.cx.clock.sync();
        engine.pubsub.start_iteration();
        let (woke, commands) = (engine.cx.clock.now(), engine.stats.commands_processed);
        if is_normal
            && !engine.process.is_cron_paused
            && let Some(options) = engine.shutdown.signalled.take()
        {
            engine.shut_down(options);
        }
        self.sockets.borrow_mut().acceptor.accept_clients(engine);
        match mode {
            LoopMode::Normal => engine.links.receive(None),
            // Keep reading the cluster bus during a slow script, or the other nodes would mark this
            // node as failing.
            LoopMode::InsideScript => {
                engine.links.receive(Some(Owner::Cluster));
                engine.links.receive(Some(Owner::Metrics));
            }
        }
        features::read_cluster_bus(engine);
        match mode {
            LoopMode::Normal => self.read_and_run_cron(engine),
            LoopMode::InsideScript => {
                self.turns.serve_clients_during_script(engine, &mut self.reader)
            }
        }
        if is_normal {
            run_deferred_work(engine);
        }
        let now = engine.cx.clock.tick();
        self.before_sleep(
            engine,
            mode,
            WriteTime { now, busy_for: self.last_busy_time + (now - woke) },
            woke,
        )?;
        if is_normal {
            let ended = engine.cx.clock.tick();
            self.last_busy_time = ended - woke;
            self.turns.end_iteration(ended, self.last_busy_time, ended - now);
            engine.stats.record_iteration(self.last_busy_time, commands);
        }
        Ok(())
    }

    fn read_and_run_cron(&mut self, engine: &mut Engine) {
        let started = engine.cx.clock.now();
        let is_catching_up = self.receivers.awaited_until(engine, started).is_some();
        if !is_catching_up && engine.links.has_input() {
            features::drain_links(engine, self.turns.allowance(engine));
        }
        self.turns.serve_clients(engine, &mut self.reader, is_catching_up);
        if !engine.shutdown.is_stopping && self.cron.run(engine, engine.cx.clock.now() - started) {
            self.sockets.borrow_mut().acceptor.retry();
        }
    }

    fn sleep_time(&mut self, engine: &Engine) -> Duration {
        if engine.clients.has_scheduled_work()
            || self.sockets.borrow().acceptor.has_work()
            || engine.links.has_work()
            || features::have_work(engine)
            || engine.is_loading()
            || engine.memory.pressure == Pressure::Evicting
        {
            return Duration::ZERO;
        }
        let now = engine.cx.clock.now();
        let deadlines = [
            self.turns.next_turn(engine, || self.receivers.awaited_until(engine, now)),
            engine.clients.next_timeout().map(|(deadline, _)| deadline),
            engine.clients.next_delayed_write(),
            engine.pause.as_ref().and_then(|pause| pause.until),
            engine.sentinel.as_ref().map(|sentinel| sentinel.next_tick()),
        ];
        let mut time = self.cron.idle_time(now);
        for deadline in deadlines.iter().flatten() {
            time = time.min(*deadline - now);
        }
        time
    }

    /// Waits for socket events, and only records which sockets are ready. No client is added or
    /// freed until all events have been read, so an event cannot be meant for an earlier client
    /// that had the same token.
    fn poll(&mut self, engine: &mut Engine, timeout: Duration) -> io::Result<()> {
        let Sockets { poller, acceptor } = &mut *self.sockets.borrow_mut();
        poller.wait(timeout, |event| match event {
            Event::Incoming => acceptor.notify(),
            Event::Signal(signal) => handle_signal(engine, signal),
            Event::Link(id, readiness) => engine.links.set_ready(id, readiness),
            Event::Client(index, readiness) => {
                let token = ClientToken::new(index);
                engine.clients[token].connection.set_ready(readiness);
                if readiness.is_readable {
                    engine.clients.schedule_read(token);
                }
                if readiness.is_writable {
                    engine.clients.schedule_write(token);
                }
            }
        })
    }

    /// Clients are written to last. That way all of a client's output from one iteration leaves in
    /// one system call, and no reply leaves before its command is in the AOF.
    fn before_sleep(
        &mut self,
        engine: &mut Engine,
        mode: LoopMode,
        time: WriteTime,
        woke: Instant,
    ) -> Result<(), String> {
        match (features::write_aof(engine), mode) {
            (Ok(()), LoopMode::Normal) => features::finish_replication(engine),
            (Ok(()), LoopMode::InsideScript) => features::feed_replicas(engine),
            (Err(error), LoopMode::Normal) => {
                return Err(format!(
                    "Can't recover from AOF write error when the AOF fsync policy is 'always': {error}. Exiting..."
                ));
            }
            // No reply may be sent until the AOF write succeeds. If it still fails after the
            // script, the main loop ends the process.
            (Err(_), LoopMode::InsideScript) => {
                write_to_links(engine, mode, time);
                return Ok(());
            }
        }
        engine.stats.note_memory(engine.used_memory());
        write_to_links(engine, mode, time);
        self.writer.write_to_clients(engine, &mut self.receivers, time, woke);
        Ok(())
    }
}

/// The work that may change the data or run commands, and so must not happen inside a script.
fn run_deferred_work(engine: &mut Engine) {
    let is_serving = |engine: &Engine| !engine.shutdown.is_stopping && !engine.is_loading();
    if is_serving(engine) {
        features::advance_replication(engine);
        engine.shut_down_if_due();
    }
    if is_serving(engine) {
        // A replica may have just reached the offset at which a manual failover can go on.
        engine.apply_cluster_changes();
        engine.end_pause_if_due();
        features::run_sentinel(engine);
        engine.serve_blocked_clients();
        if engine.memory.pressure == Pressure::Evicting {
            engine.evict_keys();
        }
    }
    engine.time_out_blocked_clients();
    engine.continue_unsubscribing();
    if engine.pubsub.presence.has_work() && !engine.shutdown.is_stopping {
        engine.publish_presence();
    }
    if engine.tracking.client_count() > 0 {
        engine.tracking_io().before_sleep();
    }
    engine.run_histories();
    engine.evict_clients();
}

fn write_to_links(engine: &mut Engine, mode: LoopMode, time: WriteTime) {
    scrapes::serve(engine);
    engine.links.flush();
    // The messages that a slow script publishes reach the other nodes only when the script has
    // ended.
    if let (Some(node), LoopMode::Normal) = (engine.cluster.as_deref_mut(), mode) {
        node.bus.send_messages(&node.machine, &mut engine.links, &engine.cx.config, time);
    }
}

fn continue_loading(engine: &mut Engine) -> Result<(), String> {
    let result = engine.continue_loading(LOADING_SLICE);
    result.map_err(|error| format!("Fatal error loading the DB: {error}"))
}

fn handle_signal(engine: &mut Engine, signal: libc::c_int) {
    let (name, mut options) = match signal {
        libc::SIGTERM => ("SIGTERM", engine.cx.config.shutdown_on_sigterm),
        libc::SIGINT => ("SIGINT", engine.cx.config.shutdown_on_sigint),
        _ => return,
    };
    warn!("Received {name} scheduling shutdown...");
    // A `SIGINT` during a shutdown means: stop waiting for the replicas.
    options.now |= signal == libc::SIGINT && engine.shutdown.waiting.is_some();
    engine.shutdown.signalled = Some(options);
}
