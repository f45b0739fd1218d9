//! Start-up and exit: from the command line to a running event loop, and the clean-up after it.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{env, fs, process};

use log::{error, info, warn};

use super::check::check;
use super::event_loop::EventLoop;
use super::setup::{Setup, load, note_ignored_directives, note_ignored_password};
use super::supervisor;
use crate::cluster::ClusterNode;
use crate::config::{self, Config, Invocation, Supervised};
use crate::engine::Engine;
use crate::net::{self, Address, Listeners, Owner, Poller, TlsClient, TlsContext, Transport};
use crate::os::title::Title;
use crate::os::{self, allocator};
use crate::replication::{Resync, RoleChange};
use crate::sentinel::{SentinelRuntime, save_sentinel_now};
use crate::{HERALD_VERSION, REDIS_VERSION, logging, rescue};

const DEFAULT_PID_FILE: &str = "/var/run/redis.pid";

/// Runs `herald-server` with these command-line arguments, the program's name left out.
///
/// It takes over the process: the logger, signals, the working directory and, with `daemonize`, a
/// fork. Call it once, from `main`.
pub fn run(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    allocator::claim_thread();
    let program = PathBuf::from(env::args_os().next().unwrap_or_default());
    let result = match config::parse_arguments(&program, arguments) {
        Invocation::Help => print(config::USAGE.trim_end()),
        Invocation::Version => print(&format!(
            "Redis server v={REDIS_VERSION} sha=00000000:0 malloc={} bits={} build=0 herald={HERALD_VERSION}",
            allocator::name(),
            usize::BITS
        )),
        Invocation::Check(sources) => {
            load(sources).and_then(check).and_then(|report| print(&report))
        }
        Invocation::Ping(sources) => rescue::ping(&sources).and_then(|()| print("PONG")),
        Invocation::CheckRdb(arguments) => return rescue::check_rdb(&arguments),
        Invocation::CheckAof(arguments) => return rescue::check_aof(&arguments),
        Invocation::Serve(sources) => load(sources)
            .map_err(|problems| format!("\n{}\n{problems}", config::FATAL_BANNER))
            .and_then(serve),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            let _ = writeln!(io::stderr(), "{message}");
            ExitCode::FAILURE
        }
    }
}

fn print(text: &str) -> Result<(), String> {
    writeln!(io::stdout(), "{text}").map_err(|error| error.to_string())
}

fn serve(setup: Setup) -> Result<(), String> {
    let config = &setup.config;
    let executable = env::current_exe().unwrap_or_default();
    env::set_current_dir(&config.dir)
        .map_err(|error| format!("Can't chdir to '{}': {error}", config.dir.display()))?;
    logging::init(config).map_err(|error| {
        format!(
            "Can't open the log file '{}': {error}",
            config.logfile.clone().unwrap_or_default().display()
        )
    })?;
    let log_failure = |message: String| {
        error!("{message}");
        message
    };
    let (mut engine, mut event_loop) = init_server(setup, executable).map_err(log_failure)?;
    let pid_file = write_pid_file(&engine);
    announce_start(&engine);
    let result = load_and_serve(&mut engine, &mut event_loop);
    clean_up(&engine, pid_file.as_deref());
    // The listeners close first, so that a client that sees its connection end cannot reconnect.
    engine.listeners.close_all();
    // Freeing every client and subscription one by one would only delay the exit.
    std::mem::forget((engine, event_loop));
    result.map_err(log_failure)?;
    warn!("Redis is now ready to exit, bye bye...");
    Ok(())
}

fn load_and_serve(engine: &mut Engine, event_loop: &mut EventLoop) -> Result<(), String> {
    if let Some(sentinel) = &engine.sentinel {
        info!("Sentinel ID is {}", sentinel.machine.id().escape_ascii());
        announce_ready(engine);
        return event_loop.run(engine);
    }
    // `Resync::Full`, because there is no data yet. The replica connects only after loading, so a
    // replication offset saved in the snapshot can still allow a partial resync.
    if let Some((host, port)) = engine.cx.config.replicaof.clone() {
        let primary = Address { host: String::from_utf8_lossy(&host).into(), port };
        engine.change_role(RoleChange::ToReplica(primary, Resync::Full));
    }
    engine.replication.recall_divergence(&engine.cx.config);
    engine.start_loading().map_err(|error| format!("Fatal error loading the DB: {error}"))?;
    event_loop.run_while_loading(engine)?;
    if engine.shutdown.is_stopping {
        return Ok(());
    }
    engine.continue_history_ids();
    engine
        .start_appending()
        .map_err(|error| format!("Can't open the append-only file: {error}"))?;
    if let Some(node) = &mut engine.cluster {
        node.check_slots_of_loaded_keys(engine.cx.keyspace.db());
        engine.apply_cluster_changes();
    }
    engine.run_histories();
    engine.update_aof_mark();
    announce_ready(engine);
    event_loop.run(engine)
}

fn init_server(setup: Setup, executable: PathBuf) -> Result<(Engine, EventLoop), String> {
    let Setup { mut config, commands, users, mut sentinel } = setup;
    let supervisor = supervisor::detect(config.supervised);
    fit_maxclients(&mut config)?;
    os::process::ignore_file_size_signal();
    if config.disable_thp {
        os::process::disable_transparent_huge_pages();
    }
    let no_poll = |error| format!("Failed creating the event loop: {error}");
    let poller = Poller::new().map_err(no_poll)?;
    os::signals::count_interruptions().map_err(no_poll)?;
    let mut engine = Engine::new(config, commands, users, poller.registry().map_err(no_poll)?);
    let config = &engine.cx.config;
    listen(&mut engine.listeners, config)?;
    if let Some(sentinel) = &mut sentinel {
        logging::set_role(b'X');
        save_sentinel_now(sentinel, config, &engine.users).map_err(|error| {
            format!("Sentinel can't replace its config file, which it must to save state: {error}")
        })?;
    }
    // Daemonizing comes after listening, so that a port that is taken shows in the exit status.
    if config.daemonize && supervisor == Supervised::No {
        os::process::daemonize().map_err(|error| format!("Can't daemonize: {error}"))?;
    }

    engine.process.executable = executable;
    engine.process.supervisor = supervisor;
    engine.process.title = config.set_proc_title.then(Title::claim).and_then(Result::ok);
    let now = engine.cx.clock.tick();
    engine.sentinel =
        sentinel.map(|machine| SentinelRuntime::new(machine, &engine.links, now).into());
    let event_loop = EventLoop::new(&mut engine, poller);
    engine.show_title();
    if engine.cx.config.cluster_enabled {
        let node = ClusterNode::start(&engine.cx.config, &mut engine.listeners, &engine.cx.clock)?;
        engine.cluster = Some(node.into());
        engine.take_cluster_role();
        engine.replication.note_no_data();
    }
    engine.with_histories(|histories| histories.configure());
    engine.process.startup_memory = engine.used_memory();
    Ok((engine, event_loop))
}

fn fit_maxclients(config: &mut Config) -> Result<(), String> {
    let possible = net::make_room_for_clients(config.maxclients);
    if possible == 0 {
        return Err("Your current 'ulimit -n' is not enough for the server to start.".into());
    }
    if possible < config.maxclients {
        warn!(
            "You requested maxclients of {}. maxclients has been reduced to {possible} to \
             compensate for low ulimit. If you need higher maxclients increase 'ulimit -n'.",
            config.maxclients
        );
        config.maxclients = possible;
    }
    Ok(())
}

fn listen(listeners: &mut Listeners, config: &Config) -> Result<(), String> {
    listeners.set_tls_context(TlsContext::load(config)?);
    for transport in Transport::ALL {
        listeners.listen_tcp(transport, config).map_err(|error| {
            let (port, name) = (transport.port(config), transport.name());
            format!("Failed listening on port {port} ({name}), aborting: {error}")
        })?;
    }
    if let Some(path) = &config.unixsocket {
        listeners
            .listen_unix(path, config)
            .map_err(|error| format!("Failed opening Unix socket '{}': {error}", path.display()))?;
    }
    if listeners.is_empty() {
        return Err("Configured to not listen anywhere, exiting.".into());
    }
    listeners.listen_for(Owner::Metrics, config.metrics_port, config).map_err(|error| {
        format!("Failed listening on port {} (metrics), aborting: {error}", config.metrics_port)
    })
}

/// Returns the file's path if it was written. As in Redis, failing to write it is not fatal.
fn write_pid_file(engine: &Engine) -> Option<PathBuf> {
    let is_daemon = engine.cx.config.daemonize && engine.process.supervisor == Supervised::No;
    let path = engine.cx.config.pidfile.clone().or(is_daemon.then(|| DEFAULT_PID_FILE.into()))?;
    let written =
        fs::write(&path, format!("{}\n", process::id())).and_then(|()| std::path::absolute(&path));
    written
        .inspect_err(|error| warn!("Failed to write PID file '{}': {error}", path.display()))
        .ok()
}

/// Test harnesses wait for the wording of these log lines, so it must not change.
fn announce_start(engine: &Engine) {
    let config = &engine.cx.config;
    info!(
        "Herald {HERALD_VERSION} is starting, as Redis version={REDIS_VERSION}, PID: {}",
        process::id()
    );
    match &config.file {
        Some(path) => info!("Configuration loaded from {}", path.display()),
        None => info!("No config file specified, using the default config."),
    }
    if let Some(note) = note_ignored_directives(config) {
        info!("{note}");
    }
    if let Some(note) = note_ignored_password(config, &engine.users) {
        warn!("{note}");
    }
    if let (true, Err(problem)) = (TlsClient::is_wanted(config), engine.links.tls()) {
        warn!("{problem}. No connection to another server will succeed.");
    }
    info!("Running mode={}, port={}.", engine.mode(), config.main_port());
    info!("Server initialized");
}

fn announce_ready(engine: &Engine) {
    if engine.listeners.has(Transport::Plain) {
        info!("Ready to accept connections tcp");
    }
    if engine.listeners.unix_path().is_some() {
        info!("Ready to accept connections unix");
    }
    if engine.listeners.has(Transport::Tls) {
        info!("Ready to accept connections tls");
    }
    supervisor::report_ready(engine.process.supervisor);
}

fn clean_up(engine: &Engine, pid_file: Option<&Path>) {
    supervisor::report_stopping(engine.process.supervisor);
    for (path, what) in [(pid_file, "pid file"), (engine.listeners.unix_path(), "unix socket file")]
    {
        let Some(path) = path else { continue };
        info!("Removing the {what}.");
        if let Err(error) = fs::remove_file(path) {
            warn!("Error removing the {what}: {error}");
        }
    }
}
