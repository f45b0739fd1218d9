//! `CONFIG`.

use log::{info, warn};

use super::prelude::*;
use crate::config::{Config, SetError, is_sensitive};
use crate::net;
use crate::net::{Listeners, Owner, TlsClient, TlsContext, Transport};
use crate::persistence::aof::State;
use crate::stats::Stats;

const fn row(name: &'static str, arity: i32, handler: AdminHandler) -> Command {
    Command::admin(name, arity, handler).flags(&[Flag::ADMIN, Flag::NOSCRIPT, Flag::ANY_TIME])
}

pub const FAMILY: Family = Family {
    group: "server",
    commands: &[Command::container("config", SUBCOMMANDS).docs(
        "2.0.0",
        "",
        "Reads and changes settings.",
    )],
};

const SUBCOMMANDS: &[Command] = &[
    row("config|get", -3, config_get_command).docs(
        "2.0.0",
        "parameter...",
        "Gives the directives that match any of the patterns.",
    ),
    row("config|set", -4, config_set_command)
        .secrets(|request, index| {
            index % 2 == 1 && request.get(index - 1).is_some_and(is_sensitive)
        })
        .tips(ON_ALL_NODES)
        .docs("2.0.0", "<parameter value>...", "Changes directives: all of them, or none."),
    row("config|resetstat", 2, config_resetstat_command).tips(ON_ALL_NODES).docs(
        "2.0.0",
        "",
        "Sets the counters of INFO back to zero.",
    ),
    row("config|rewrite", 2, config_rewrite_command).tips(ON_ALL_NODES).docs(
        "2.8.0",
        "",
        "Writes the current settings into the config file.",
    ),
    help("config|help", "5.0.0"),
];

/// CONFIG GET parameter [parameter ...]
fn config_get_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let directives = engine.cx.config.get(&args.collect::<Vec<_>>());
    engine.cx.reply.map(directives.len());
    for (name, value) in directives {
        engine.cx.reply.bulk(name);
        engine.cx.reply.bulk(value);
    }
    Ok(())
}

/// CONFIG SET parameter value [parameter value ...]
fn config_set_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let pairs: Vec<_> = args.pairs().map_err(|_| Error::Syntax)?.collect();
    let sets = |name: &[u8]| pairs.iter().any(|pair| pair.0.eq_ignore_ascii_case(name));
    let is_syncing = engine.replication.visible_load(engine.cx.clock.now()).is_some();
    if (sets(b"dir") && (engine.is_loading() || engine.replication.is_loading_snapshot()))
        || (sets(b"appendonly") && is_syncing)
    {
        return Err(Error::Loading);
    }
    let may_set_protected = engine.passes_guard(engine.cx.config.enable_protected_configs);
    let refuse = |error: SetError| Error::new(error.to_string());
    let changed = engine.cx.config.with_changes(&pairs, may_set_protected).map_err(refuse)?;
    let tls_directive = pairs.iter().map(|pair| pair.0).find(|name| is_tls_directive(name));
    let tls = tls_directive.map(|name| reload_tls(name, &changed)).transpose().map_err(refuse)?;
    let previous = std::mem::replace(&mut engine.cx.config, changed);
    if let Err(error) = apply_changes(engine, &previous) {
        let failed = std::mem::replace(&mut engine.cx.config, previous);
        if let Err(error) = apply_changes(engine, &failed) {
            warn!("Failed restoring the previous settings: {error}");
        }
        return Err(refuse(error));
    }
    // Install the new TLS contexts only after every other change has succeeded. A rollback could
    // not rebuild the old contexts, because their certificate files may be gone.
    if let Some((server, client)) = tls {
        engine.listeners.set_tls_context(server);
        engine.links.set_tls(client);
    }
    engine.config_changed(&previous);
    engine.cx.reply.ok();
    Ok(())
}

/// Applies changes to the directives that need an action to take effect, such as `dir` and `port`.
/// The other directives are read from the config each time they are used.
fn apply_changes(engine: &mut Engine, previous: &Config) -> Result<(), SetError> {
    engine.configure_features();
    let config = &engine.cx.config;
    if config.dir != previous.dir {
        let refuse = |reason: &str| SetError::failed("dir", reason);
        std::env::set_current_dir(&config.dir).map_err(|error| refuse(&error.to_string()))?;
        // Close the AOF in the old directory. If `appendonly` is on, `apply_appendonly` below
        // starts a new AOF in the new directory.
        engine.persistence.disable_aof(&mut engine.cx.keyspace.propagation.aof, config);
    }
    if config.maxclients > previous.maxclients {
        let possible = net::make_room_for_clients(config.maxclients);
        if possible < config.maxclients {
            let reason = format!(
                "The operating system is not able to handle the specified number of clients, \
                 try with {possible}"
            );
            return Err(SetError::failed("maxclients", &reason));
        }
    }
    apply_ports(&mut engine.listeners, config, previous)?;
    apply_appendonly(engine)
        .map_err(|_| SetError::failed("appendonly", "Unable to turn on AOF. Check server logs."))
}

fn is_tls_directive(name: &[u8]) -> bool {
    name.to_ascii_lowercase().starts_with(b"tls-")
}

type Contexts = (Option<TlsContext>, Result<TlsClient, String>);

/// Loads the server and client TLS contexts for `config`. Without a `tls-port`, the certificate
/// files may not be configured yet, so an error in the client context is stored and reported when
/// an outgoing connection needs that context.
fn reload_tls(directive: &[u8], config: &Config) -> Result<Contexts, SetError> {
    let contexts = TlsContext::load(config).and_then(|server| match TlsClient::load(config) {
        Err(problem) if server.is_some() && TlsClient::is_wanted(config) => Err(problem),
        client => Ok((server, client)),
    });
    contexts.map_err(|problem| {
        warn!("{problem}");
        let directive = String::from_utf8_lossy(directive).to_ascii_lowercase();
        SetError::failed(&directive, "Unable to update TLS configuration. Check server logs.")
    })
}

/// Reopens the listeners whose port or bind addresses changed. The old listeners are all closed
/// first, so that one `CONFIG SET` can swap `port` and `tls-port`.
fn apply_ports(
    listeners: &mut Listeners,
    config: &Config,
    previous: &Config,
) -> Result<(), SetError> {
    let has_moved = |transport: Transport| transport.port(config) != transport.port(previous);
    let changed = Transport::ALL
        .into_iter()
        .filter(|&transport| has_moved(transport) || config.bind != previous.bind);
    changed.clone().for_each(|transport| listeners.close(transport));
    for transport in changed {
        listeners.listen_tcp(transport, config).map_err(|_| {
            if has_moved(transport) {
                let reason = "Unable to listen on this port. Check server logs.";
                SetError::failed(transport.directive(), reason)
            } else {
                SetError::failed("bind", "Failed to bind to specified addresses.")
            }
        })?;
    }
    let has_moved = config.metrics_port != previous.metrics_port;
    if has_moved || config.metrics_addresses() != previous.metrics_addresses() {
        listeners.listen_for(Owner::Metrics, config.metrics_port, config).map_err(|_| {
            if has_moved || config.metrics_bind == previous.metrics_bind {
                SetError::failed(
                    "metrics-port",
                    "Unable to listen on this port. Check server logs.",
                )
            } else {
                SetError::failed("metrics-bind", "Failed to bind to specified addresses.")
            }
        })?;
    }
    Ok(())
}

/// Turns the AOF on or off to match `appendonly`. While the dataset is loading, turning the AOF on
/// is deferred until the load ends.
fn apply_appendonly(engine: &mut Engine) -> std::io::Result<()> {
    let (may_fork, is_loading) = (engine.may_fork(), engine.is_loading());
    let (persistence, data) = engine.persistence_and_dataset();
    match (data.config.appendonly, persistence.aof.state) {
        (true, State::Off) if !is_loading => persistence.enable_aof(data, may_fork)?,
        (false, State::Starting | State::On) => {
            persistence.disable_aof(&mut data.keyspace.propagation.aof, data.config)
        }
        _ => {}
    }
    engine.persistence.aof.delete_history_files(&engine.cx.config);
    Ok(())
}

/// CONFIG RESETSTAT
fn config_resetstat_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    engine.stats = Stats::default();
    engine.cx.keyspace.stats = Default::default();
    engine.histories.stats = Default::default();
    (engine.histories.groups.stats, engine.pubsub.groups.deliveries) = Default::default();
    engine.usage.reset_slots(|_| true);
    engine.pubsub.traffic = Default::default();
    engine.cx.keyspace.lazy_free.reset_stats();
    engine.persistence.reset_stats();
    engine.cx.reply.ok();
    Ok(())
}

/// CONFIG REWRITE
fn config_rewrite_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    if engine.cx.config.file.is_none() {
        return Err(Error::new("The server is running without a config file"));
    }
    engine
        .cx
        .config
        .rewrite(|included| engine.users.config_lines(&engine.cx.config, included))
        .map_err(|error| {
            warn!("CONFIG REWRITE failed: {error}");
            Error::new(format!("Rewriting config file: {error}"))
        })?;
    info!("CONFIG REWRITE executed with success.");
    engine.cx.reply.ok();
    Ok(())
}
