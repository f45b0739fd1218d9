//! From the command line to a running loop, and from its end to the exit.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{env, fs, process};

use log::{error, info, warn};

use super::setup::{Setup, load, note_ignored_password, note_without_effect};
use super::{Server, Sockets, busy, supervisor};
use crate::client::{ClientToken, Clients};
use crate::clock::Clock;
use crate::commands::{self, Context, Instance, Replication, Scripting, SentinelRuntime};
use crate::config::{self, Config, Invocation, Supervised};
use crate::keyspace::Keyspace;
use crate::net::{self, Links, Listeners, Owner, Poller, TlsClient, TlsContext, Transport};
use crate::os::title::Title;
use crate::os::{self, allocator, random_id};
use crate::{HERALD_VERSION, REDIS_VERSION, logging};

const DEFAULT_PID_FILE: &str = "/var/run/redis.pid";

/// Runs `herald-server` with these command-line arguments, the program's name left out.
///
/// It takes over the process: the logger, signals, the working directory and, with `daemonize`, a
/// fork. Call it once, from `main`.
pub fn run(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    allocator::claim_thread();
    let result = match config::parse_arguments(arguments) {
        Invocation::Help => print(config::USAGE.trim_end()),
        Invocation::Version => print(&format!(
            "Redis server v={REDIS_VERSION} sha=00000000:0 malloc={} bits={} build=0 herald={HERALD_VERSION}",
            allocator::name(),
            usize::BITS
        )),
        Invocation::Check(sources) => load(sources).and_then(|Setup { config, users, .. }| {
            TlsContext::load(&config)?;
            let notes = [note_without_effect(&config), note_ignored_password(&config, &users)];
            let notes: String = notes.into_iter().flatten().map(|note| note + "\n").collect();
            print(&format!("{notes}The configuration is valid."))
        }),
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
    let mut server = init_server(setup, executable).map_err(log_failure)?;
    let pid_file = write_pid_file(&server.cx);
    announce_start(&server.cx);
    let result = load_and_serve(&mut server);
    clean_up(&server.cx, pid_file.as_deref());
    // A client that sees its connection end must not get another.
    server.cx.listeners.close_all();
    // Freeing every client and subscription one by one would only delay the exit.
    std::mem::forget(server);
    result.map_err(log_failure)?;
    warn!("Redis is now ready to exit, bye bye...");
    Ok(())
}

fn load_and_serve(server: &mut Server) -> Result<(), String> {
    if let Some(sentinel) = &server.cx.sentinel {
        info!("Sentinel ID is {}", sentinel.machine.id().escape_ascii());
        announce_ready(&server.cx);
        return server.run_loop();
    }
    server.cx.take_configured_role();
    server.cx.start_loading().map_err(|error| format!("Fatal error loading the DB: {error}"))?;
    server.run_while_loading()?;
    if server.cx.instance.is_stopping {
        return Ok(());
    }
    server
        .cx
        .start_appending()
        .map_err(|error| format!("Can't open the append-only file: {error}"))?;
    server.cx.load_history_ids();
    server.cx.match_slots_to_keys();
    announce_ready(&server.cx);
    server.run_loop()
}

fn init_server(setup: Setup, executable: PathBuf) -> Result<Server, String> {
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
    let registry = poller.registry().map_err(no_poll)?;
    let mut listeners = Listeners::new(registry.clone());
    listen(&mut listeners, &config)?;
    if let Some(sentinel) = &mut sentinel {
        logging::set_role(b'X');
        commands::save_sentinel_now(sentinel, &config, &users).map_err(|error| {
            format!("Sentinel can't replace its config file, which it must to save state: {error}")
        })?;
    }
    // Only now, so that whoever started the server sees a taken port in the exit status.
    if config.daemonize && supervisor == Supervised::No {
        os::process::daemonize().map_err(|error| format!("Can't daemonize: {error}"))?;
    }

    let clock = Clock::default();
    let instance = Instance {
        run_id: random_id(),
        started: clock.now(),
        executable,
        title: config.set_proc_title.then(Title::claim).and_then(Result::ok),
        supervisor,
        startup_memory: 0,
        largest_input: Default::default(),
        largest_output: Default::default(),
        http_warning_minute: None,
        is_cron_paused: false,
        signalled_shutdown: None,
        waiting_shutdown: None,
        is_stopping: false,
    };
    let sockets = Sockets::new(poller);
    let cx = Context {
        caller: ClientToken::default(),
        reply: Default::default(),
        execution: Default::default(),
        interrupted: Vec::new(),
        links: Links::new(registry.clone(), &config),
        scrapes: Default::default(),
        clients: Clients::new(registry),
        users,
        acl_log: Default::default(),
        keyspace: Keyspace::new(&config),
        persistence: Default::default(),
        loading: None,
        cluster: None,
        replication: Replication::new(clock.now()),
        scripting: Scripting::new(busy::serve_others(&sockets)),
        sentinel: None,
        monitors: Vec::new(),
        slow_log: Default::default(),
        latency: Default::default(),
        pubsub: Default::default(),
        tracking: Default::default(),
        pause: None,
        memory: Default::default(),
        listeners,
        migrate_targets: Default::default(),
        config,
        commands,
        clock,
        stats: Default::default(),
        instance,
    };
    let mut server = Server::new(cx, sockets);
    let (links, now) = (&server.cx.links, server.cx.clock.now());
    server.cx.sentinel = sentinel.map(|machine| SentinelRuntime::new(machine, links, now).into());
    server.cx.pubsub.configure(&server.cx.config);
    server.cx.configure_history();
    server.cx.show_title();
    server.cx.start_cluster()?;
    server.cx.instance.startup_memory = server.cx.used_memory();
    Ok(server)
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
            .listen_unix(path, config.unixsocketperm, config.tcp_backlog)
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
fn write_pid_file(cx: &Context) -> Option<PathBuf> {
    let is_daemon = cx.config.daemonize && cx.instance.supervisor == Supervised::No;
    let path = cx.config.pidfile.clone().or(is_daemon.then(|| DEFAULT_PID_FILE.into()))?;
    let written =
        fs::write(&path, format!("{}\n", process::id())).and_then(|()| std::path::absolute(&path));
    written
        .inspect_err(|error| warn!("Failed to write PID file '{}': {error}", path.display()))
        .ok()
}

/// Test harnesses wait for the words of these lines.
fn announce_start(cx: &Context) {
    let config = &cx.config;
    info!(
        "Herald {HERALD_VERSION} is starting, as Redis version={REDIS_VERSION}, PID: {}",
        process::id()
    );
    match &config.file {
        Some(path) => info!("Configuration loaded from {}", path.display()),
        None => info!("No config file specified, using the default config."),
    }
    if let Some(note) = note_without_effect(config) {
        info!("{note}");
    }
    if let Some(note) = note_ignored_password(config, &cx.users) {
        warn!("{note}");
    }
    if let (true, Err(problem)) = (TlsClient::is_wanted(config), cx.links.tls()) {
        warn!("{problem}. No connection to another server will succeed.");
    }
    info!("Running mode={}, port={}.", cx.mode(), config.main_port());
    info!("Server initialized");
}

fn announce_ready(cx: &Context) {
    if cx.listeners.has(Transport::Plain) {
        info!("Ready to accept connections tcp");
    }
    if cx.listeners.unix_path().is_some() {
        info!("Ready to accept connections unix");
    }
    if cx.listeners.has(Transport::Tls) {
        info!("Ready to accept connections tls");
    }
    supervisor::report_ready(cx.instance.supervisor);
}

fn clean_up(cx: &Context, pid_file: Option<&Path>) {
    supervisor::report_stopping(cx.instance.supervisor);
    for (path, what) in [(pid_file, "pid file"), (cx.listeners.unix_path(), "unix socket file")] {
        let Some(path) = path else { continue };
        info!("Removing the {what}.");
        if let Err(error) = fs::remove_file(path) {
            warn!("Error removing the {what}: {error}");
        }
    }
}
