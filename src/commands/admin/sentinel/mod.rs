//! The commands of Sentinel mode.
//!
//! | Module | Job |
//! |---|---|
//! | `inspect` | The commands that change nothing |
//! | `manage` | The commands that change what is monitored, and those that other sentinels send |
//! | `settings` | `SENTINEL SET`, `CONFIG` and `DEBUG` |

mod inspect;
mod manage;
mod settings;

use super::prelude::*;
use crate::client::BlockReason;
use crate::engine::table::{CommandTable, Handler};
use crate::resp::Reply;
use crate::sentinel::{Sentinel, SentinelRuntime};

/// The ordinary server commands that are also available in Sentinel mode.
const SHARED_COMMANDS: &[&str] = &[
    "acl",
    "auth",
    "client",
    "command",
    "hello",
    "info",
    "ping",
    "psubscribe",
    "publish",
    "punsubscribe",
    "role",
    "shutdown",
    "subscribe",
    "unsubscribe",
];

const NO_SUCH_GROUP: Error = Error::coded("ERR No such master with that name");

/// Builds the command table for Sentinel mode: `SENTINEL`, plus the `SHARED_COMMANDS` taken from
/// `families`, the commands of an ordinary server.
pub fn command_table(families: &[Family]) -> CommandTable {
    CommandTable::adapted(families.iter().chain([&FAMILY]), |mut command| {
        match command.name {
            "publish" => command.handler = Handler::Admin(manage::publish_command),
            "role" => command.handler = Handler::Admin(inspect::role_command),
            "client|no-touch" => return None,
            _ => {}
        }
        let container = command.name.split('|').next()?;
        (container == "sentinel" || SHARED_COMMANDS.contains(&container)).then_some(command)
    })
}

const fn row(name: &'static str, arity: i32, handler: AdminHandler) -> Command {
    Command::admin(name, arity, handler).flags(&[Flag::ADMIN])
}

const FAMILY: Family = Family {
    group: "sentinel",
    commands: &[Command::container("sentinel", SUBCOMMANDS).flags(&[Flag::ADMIN]).docs(
        "2.8.4",
        "",
        "Inspects and steers this sentinel.",
    )],
};

const SUBCOMMANDS: &[Command] = &[
    row("sentinel|ckquorum", 3, inspect::ckquorum_command).docs(
        "2.8.4",
        "master-name",
        "Checks that enough sentinels are up for a failover.",
    ),
    row("sentinel|config", -4, settings::config_command).docs(
        "6.2.0",
        "<SET <parameter value>...|GET parameter...>",
        "Reads or changes the settings that hold for all primaries.",
    ),
    row("sentinel|debug", -2, settings::debug_command).docs(
        "7.0.0",
        "[<parameter value>...]",
        "Lists or changes the periods of the protocol, until the next restart.",
    ),
    row("sentinel|failover", -3, manage::failover_command).docs(
        "2.8.4",
        "master-name [COORDINATED]",
        "Promotes a replica now. COORDINATED has the primary hand over, and loses no write.",
    ),
    row("sentinel|flushconfig", 2, |engine, args| {
        change_and_await_save(engine, args, manage::flushconfig)
    })
    .docs("2.8.4", "", "Writes the config file."),
    row("sentinel|get-master-addr-by-name", 3, inspect::get_master_addr_by_name_command).docs(
        "2.8.4",
        "master-name",
        "Gives the host and port of a primary.",
    ),
    row("sentinel|get-primary-addr-by-name", 3, inspect::get_master_addr_by_name_command).docs(
        "8.0.0",
        "primary-name",
        "Valkey's name for GET-MASTER-ADDR-BY-NAME.",
    ),
    row("sentinel|info-cache", -3, inspect::info_cache_command).docs(
        "3.2.0",
        "master-name...",
        "Gives the last INFO of primaries and their replicas.",
    ),
    row("sentinel|is-master-down-by-addr", 6, manage::is_master_down_by_addr_command).docs(
        "2.8.4",
        "ip port:integer current-epoch:integer runid",
        "Says whether a primary is down, and votes unless runid is *.",
    ),
    row("sentinel|is-primary-down-by-addr", 6, manage::is_master_down_by_addr_command).docs(
        "8.0.0",
        "ip port:integer current-epoch:integer runid",
        "Valkey's name for IS-MASTER-DOWN-BY-ADDR.",
    ),
    row("sentinel|master", 3, inspect::master_command).docs(
        "2.8.4",
        "master-name",
        "Describes a primary.",
    ),
    row("sentinel|masters", 2, inspect::masters_command).docs(
        "2.8.4",
        "",
        "Describes every primary.",
    ),
    row("sentinel|monitor", 6, |engine, args| change_and_await_save(engine, args, manage::monitor))
        .docs("2.8.4", "name ip port:integer quorum:integer", "Starts watching a primary."),
    row("sentinel|myid", 2, inspect::myid_command).docs("6.2.0", "", "Gives this sentinel's id."),
    row("sentinel|pending-scripts", 2, inspect::pending_scripts_command).docs(
        "2.8.4",
        "",
        "Describes the scripts that are running or waiting.",
    ),
    row("sentinel|primaries", 2, inspect::masters_command).docs(
        "8.0.0",
        "",
        "Valkey's name for MASTERS.",
    ),
    row("sentinel|primary", 3, inspect::master_command).docs(
        "8.0.0",
        "primary-name",
        "Valkey's name for MASTER.",
    ),
    row("sentinel|remove", 3, |engine, args| change_and_await_save(engine, args, manage::remove))
        .docs("2.8.4", "master-name", "Stops watching a primary."),
    row("sentinel|replicas", 3, inspect::replicas_command).docs(
        "5.0.0",
        "master-name",
        "Describes the replicas of a primary.",
    ),
    row("sentinel|reset", 3, manage::reset_command).docs(
        "2.8.4",
        "pattern",
        "Forgets the replicas and sentinels of the primaries that match.",
    ),
    row("sentinel|sentinels", 3, inspect::sentinels_command).docs(
        "2.8.4",
        "master-name",
        "Describes the other sentinels that watch a primary.",
    ),
    row("sentinel|set", -5, |engine, args| change_and_await_save(engine, args, settings::set))
        .docs(
            "2.8.4",
            "master-name <option value>...",
            "Changes the settings of a primary: all of them, or none.",
        ),
    row("sentinel|simulate-failure", -3, manage::simulate_failure_command).docs(
        "3.2.0",
        "<CRASH-AFTER-ELECTION|CRASH-AFTER-PROMOTION|HELP>...",
        "Has this sentinel exit in the middle of its next failover.",
    ),
    row("sentinel|slaves", 3, inspect::replicas_command).docs(
        "2.8.0",
        "master-name",
        "The older name of REPLICAS.",
    ),
    help("sentinel|help", "6.2.0"),
];

fn runtime(sentinel: &mut Option<Box<SentinelRuntime>>) -> &mut SentinelRuntime {
    sentinel.as_mut().expect("only a sentinel's command table has these handlers")
}

/// Updates the Sentinel state machine's clock, and returns the state machine and the reply buffer.
fn machine_and_reply(engine: &mut Engine) -> (&mut Sentinel, &mut Reply) {
    let runtime = runtime(&mut engine.sentinel);
    runtime.machine.handle_time(runtime.time(engine.cx.clock.now()));
    (&mut runtime.machine, &mut engine.cx.reply)
}

/// Blocks the calling client until the sentinel's current state has been written to the config
/// file. The client's command is then run again.
fn await_save(engine: &mut Engine, args: &Args) {
    let revision = runtime(&mut engine.sentinel).request_save();
    engine.block_caller(BlockReason::SentinelSave(revision), args.request(), None);
}

/// Runs `change`, and replies `OK` only once the change is in the config file. The first call makes
/// the change and blocks the client. After the save the command is run again, with `saving.outcome`
/// set, and only replies. `change` itself must not write a reply.
fn change_and_await_save(
    engine: &mut Engine,
    args: &mut Args,
    change: AdminHandler,
) -> CommandResult {
    match runtime(&mut engine.sentinel).saving.outcome {
        Some(true) => engine.cx.reply.ok(),
        Some(false) => return Err(Error::new("Failed to save config file. Check server logs.")),
        None => {
            change(engine, args)?;
            if !engine.client().is_blocked() {
                await_save(engine, args);
            }
        }
    }
    Ok(())
}
