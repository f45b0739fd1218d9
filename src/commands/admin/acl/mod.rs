//! The command table entries of `ACL` and its subcommands.

mod inspect;
mod manage;

use super::prelude::*;

const fn row(name: &'static str, arity: i32, handler: AdminHandler) -> Command {
    Command::admin(name, arity, handler).flags(&[Flag::NOSCRIPT, Flag::ANY_TIME])
}

const fn admin(name: &'static str, arity: i32, handler: AdminHandler) -> Command {
    row(name, arity, handler).flags(&[Flag::ADMIN])
}

pub const FAMILY: Family = Family {
    group: "server",
    commands: &[Command::container("acl", SUBCOMMANDS).docs(
        "6.0.0",
        "",
        "Manages users and their permissions.",
    )],
};

const SUBCOMMANDS: &[Command] = &[
    row("acl|cat", -2, inspect::acl_cat_command).docs(
        "6.0.0",
        "[category]",
        "Names the categories, or the commands in one.",
    ),
    admin("acl|deluser", -3, manage::acl_deluser_command).tips(ON_ALL_NODES).docs(
        "6.0.0",
        "username...",
        "Removes users, and closes their connections.",
    ),
    admin("acl|dryrun", -4, inspect::acl_dryrun_command).secrets(|_, index| index > 3).docs(
        "7.0.0",
        "username command [arg...]",
        "Tells whether a user may run a command, without running it.",
    ),
    row("acl|genpass", -2, manage::acl_genpass_command).docs(
        "6.0.0",
        "[bits:integer]",
        "Makes a random password, of 256 bits unless told otherwise.",
    ),
    admin("acl|getuser", 3, inspect::acl_getuser_command).docs(
        "6.0.0",
        "username",
        "Gives a user's flags, password hashes and permissions.",
    ),
    admin("acl|list", 2, inspect::acl_list_command).docs(
        "6.0.0",
        "",
        "Gives each user as a line of the ACL file.",
    ),
    admin("acl|load", 2, manage::acl_load_command).docs(
        "6.0.0",
        "",
        "Replaces all users with those in the ACL file.",
    ),
    admin("acl|log", -2, inspect::acl_log_command).docs(
        "6.0.0",
        "[count:integer|RESET]",
        "Gives the latest refusals and failed logins, or forgets them.",
    ),
    admin("acl|save", 2, manage::acl_save_command).tips(ON_ALL_NODES).docs(
        "6.0.0",
        "",
        "Writes all users into the ACL file.",
    ),
    admin("acl|setuser", -3, manage::acl_setuser_command)
        .secrets(|_, index| index > 1)
        .tips(ON_ALL_NODES)
        .docs("6.0.0", "username [rule...]", "Creates a user, or applies rules to one."),
    admin("acl|users", 2, inspect::acl_users_command).docs("6.0.0", "", "Names the users."),
    row("acl|whoami", 2, inspect::acl_whoami_command).docs(
        "6.0.0",
        "",
        "Names this connection's user.",
    ),
    help("acl|help", "6.0.0"),
];

/// Reads the single optional argument of an `ACL` subcommand. More than one argument is an error.
fn optional_argument<'a>(args: &mut Args<'a>) -> CommandResult<Option<&'a [u8]>> {
    if args.len() > 1 { Err(args.subcommand_error("ACL")) } else { Ok(args.next()) }
}
