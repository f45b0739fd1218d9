//! Sentinel mode: its command table, and what connects the state machine to the world.
//!
//! | Module | Job |
//! |---|---|
//! | `start` | From the config file to a sentinel |
//! | `runtime` | The sentinel's share of each turn of the loop |
//! | `saving` | Writing the config file, and the commands that wait for that |
//! | `inspect` | The commands that only look |
//! | `manage` | Those that change what is watched, and those that other sentinels send |
//! | `settings` | `SENTINEL SET`, `CONFIG` and `DEBUG` |

mod inspect;
mod manage;
mod runtime;
mod saving;
mod settings;
mod start;

pub use runtime::SentinelRuntime;
pub use saving::save_sentinel_now;
pub use start::load_sentinel;

use super::prelude::*;
use super::table::CommandTable;
use saving::durably;

/// What a sentinel has of an ordinary server's commands.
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

pub fn sentinel_command_table() -> CommandTable {
    CommandTable::adapted(super::FAMILIES.iter().chain([&FAMILY]), |mut command| {
        match command.name {
            "publish" => command.handler = manage::publish_command,
            "role" => command.handler = inspect::role_command,
            "client|no-touch" => return None,
            _ => {}
        }
        let container = command.name.split('|').next()?;
        (container == "sentinel" || SHARED_COMMANDS.contains(&container)).then_some(command)
    })
}

const fn row(name: &'static str, arity: i32, handler: Handler) -> Command {
    Command::new(name, arity, handler).flags(&[Flag::ADMIN])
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
    row("sentinel|failover", 3, manage::failover_command).docs(
        "2.8.4",
        "master-name",
        "Promotes a replica now, without asking other sentinels.",
    ),
    row("sentinel|flushconfig", 2, |cx, args| durably(cx, args, manage::flushconfig)).docs(
        "2.8.4",
        "",
        "Writes the config file.",
    ),
    row("sentinel|get-master-addr-by-name", 3, inspect::get_master_addr_by_name_command).docs(
        "2.8.4",
        "master-name",
        "Gives the host and port of a primary.",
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
    row("sentinel|monitor", 6, |cx, args| durably(cx, args, manage::monitor)).docs(
        "2.8.4",
        "name ip port:integer quorum:integer",
        "Starts watching a primary.",
    ),
    row("sentinel|myid", 2, inspect::myid_command).docs("6.2.0", "", "Gives this sentinel's id."),
    row("sentinel|pending-scripts", 2, inspect::pending_scripts_command).docs(
        "2.8.4",
        "",
        "Describes the scripts that are running or waiting.",
    ),
    row("sentinel|remove", 3, |cx, args| durably(cx, args, manage::remove)).docs(
        "2.8.4",
        "master-name",
        "Stops watching a primary.",
    ),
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
    row("sentinel|set", -5, |cx, args| durably(cx, args, settings::set)).docs(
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
