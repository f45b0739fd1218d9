//! The command table entries of the replication commands.

mod roles;
mod sync;
mod wait;

use super::prelude::*;

const fn row(name: &'static str, arity: i32, handler: AdminHandler) -> Command {
    Command::admin(name, arity, handler).flags(&[Flag::ADMIN, Flag::NOSCRIPT])
}

const SYNC_FLAGS: &[Flag] = &[Flag::NO_ASYNC_LOADING, Flag::NO_MULTI];
const ROLE_CHANGE_FLAGS: &[Flag] = &[Flag::NO_ASYNC_LOADING, Flag::STALE];
const PRIMARY_SYNTAX: &str = "<host port:integer|NO ONE>";

pub const FAMILY: Family = Family { group: "server", commands: COMMANDS };

const COMMANDS: &[Command] =
    &[
        row("replicaof", 3, roles::replicaof_command).flags(ROLE_CHANGE_FLAGS).docs(
            "5.0.0",
            PRIMARY_SYNTAX,
            "Makes this server a replica of another, or a primary.",
        ),
        row("slaveof", 3, roles::replicaof_command).flags(ROLE_CHANGE_FLAGS).docs(
            "1.0.0",
            PRIMARY_SYNTAX,
            "The older name of REPLICAOF.",
        ),
        Command::admin("role", 1, roles::role_command)
            .flags(&[Flag::NOSCRIPT, Flag::ANY_TIME])
            .fast()
            .category(Category::ADMIN.union(Category::DANGEROUS))
            .docs("2.8.12", "", "Tells whether this is a primary or a replica, and how far it is."),
        row("sync", 1, sync::sync_command).flags(SYNC_FLAGS).docs(
            "1.0.0",
            "",
            "Asks for a snapshot, and the writes that follow it.",
        ),
        row("psync", -3, sync::psync_command).flags(SYNC_FLAGS).docs(
            "2.8.0",
            "replicationid offset:integer",
            "Asks for the writes from an offset on, or failing that for a snapshot.",
        ),
        row("replconf", -1, sync::replconf_command)
            .flags(&[Flag::ANY_TIME, Flag::ALLOW_BUSY])
            .docs("3.0.0", "", "Carries the settings and acknowledgements of a replication link."),
        row("failover", -1, roles::failover_command).flags(&[Flag::STALE]).docs(
            "6.2.0",
            "[TO host port:integer [FORCE]] [ABORT] [TIMEOUT milliseconds:integer]",
            "Swaps roles with a replica, and loses no write.",
        ),
    ];

const WAIT_TIPS: &str = "request_policy:all_shards response_policy:agg_min";

pub const WAIT_FAMILY: Family = Family {
    group: "generic",
    commands: &[
        Command::admin("wait", 3, wait::wait_command)
            .category(Category::CONNECTION)
            .tips(WAIT_TIPS)
            .docs(
                "3.0.0",
                "numreplicas:integer timeout:integer",
                "Waits until replicas have this connection's writes.",
            ),
        Command::admin("waitaof", 4, wait::waitaof_command)
            .flags(&[Flag::NOSCRIPT])
            .category(Category::CONNECTION)
            .tips(WAIT_TIPS)
            .docs(
                "7.2.0",
                "numlocal:integer numreplicas:integer timeout:integer",
                "Waits until this connection's writes are synced to append-only files.",
            ),
    ],
};
