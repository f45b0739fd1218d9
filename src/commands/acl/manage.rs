//! The subcommands of `ACL` that change or store users, and what follows for their clients.

use std::collections::HashSet;
use std::path::Path;

use log::warn;

use super::optional_argument;
use crate::acl::{DEFAULT_NAME, UserId, random_hex_digits};
use crate::client::{ClientToken, Lifecycle};
use crate::commands::prelude::*;
use crate::config::Config;
use crate::pubsub::Kind;
use crate::text::number::parse_integer;

const MAX_PASSWORD_BITS: i64 = 4096;

/// ACL SETUSER username [rule ...]
pub fn acl_setuser_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let name = args.bytes()?;
    let may_have_lost_channels = cx.users.set(&cx.config, name, args).map_err(Error::new)?;
    if may_have_lost_channels && let Some(user) = cx.users.find(name) {
        disconnect_revoked_subscribers(cx, user);
    }
    cx.reply.ok();
    Ok(())
}

/// ACL DELUSER username [username ...]
pub fn acl_deluser_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    if args.clone().any(|name| name == DEFAULT_NAME) {
        return Err(Error::new("The 'default' user cannot be removed"));
    }
    let removed: HashSet<_> = args.filter_map(|name| cx.users.remove(name)).collect();
    disconnect_users(cx, |user| removed.contains(&user));
    cx.reply.count(removed.len());
    Ok(())
}

/// ACL LOAD
pub fn acl_load_command(cx: &mut Context, _: &mut Args) -> CommandResult {
    cx.users = cx.users.loaded_from(&cx.config, acl_file(&cx.config)?).map_err(Error::new)?;
    disconnect_users(cx, |user| user != UserId::DEFAULT);
    disconnect_revoked_subscribers(cx, UserId::DEFAULT);
    cx.reply.ok();
    Ok(())
}

/// ACL SAVE
pub fn acl_save_command(cx: &mut Context, _: &mut Args) -> CommandResult {
    cx.users.save_to(&cx.config, acl_file(&cx.config)?).map_err(|error| {
        warn!("Writing ACL file for ACL SAVE: {error}");
        Error::new(
            "There was an error trying to save the ACLs. Please check the server logs for more \
             information",
        )
    })?;
    cx.reply.ok();
    Ok(())
}

fn acl_file(config: &Config) -> CommandResult<&Path> {
    config.aclfile.as_deref().ok_or_else(|| {
        Error::new(
            "This Redis instance is not configured to use an ACL file. You may want to specify \
             users via the ACL SETUSER command and then issue a CONFIG REWRITE (assuming you have a \
             Redis configuration file set) in order to store users in the Redis configuration.",
        )
    })
}

/// ACL GENPASS [bits]
pub fn acl_genpass_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let bits = optional_argument(args)?.map_or(Some(256), parse_integer);
    let bits = bits.ok_or(Error::NotAnInteger)?;
    if !(1..=MAX_PASSWORD_BITS).contains(&bits) {
        return Err(Error::new(format!(
            "ACL GENPASS argument must be the number of bits for the output password, a positive \
             number up to {MAX_PASSWORD_BITS}"
        )));
    }
    let password = random_hex_digits((bits as usize).div_ceil(4))
        .map_err(|error| Error::new(format!("The system gave no random bytes: {error}")))?;
    cx.reply.bulk(password);
    Ok(())
}

/// The caller may be one of them, with the rest of a transaction to run, so it loses all rights.
fn disconnect_users(cx: &mut Context, is_gone: impl Fn(UserId) -> bool) {
    let tokens: Vec<_> =
        cx.clients.tokens().filter(|&token| is_gone(cx.clients[token].user)).collect();
    for token in tokens {
        cx.clients[token].user = UserId::NOBODY;
        disconnect(cx, token);
    }
}

fn disconnect_revoked_subscribers(cx: &mut Context, id: UserId) {
    let channel_of_pattern = cx.pubsub.history.channel_of_pattern();
    let is_revoked = |token| {
        Kind::ALL.into_iter().any(|kind| {
            let mut names = cx.pubsub.topics(kind).names_for(token);
            names.any(|name| {
                !cx.users[id].may_listen_to(name, kind == Kind::Pattern, channel_of_pattern)
            })
        })
    };
    let tokens =
        cx.clients.tokens().filter(|&token| cx.clients[token].user == id && is_revoked(token));
    for token in tokens.collect::<Vec<_>>() {
        disconnect(cx, token);
    }
}

/// The caller still gets its reply, but no message after it.
fn disconnect(cx: &mut Context, token: ClientToken) {
    if token == cx.caller {
        cx.forget_client(token);
        cx.client().lifecycle = Lifecycle::CloseAfterReply;
    } else {
        cx.close_client(token);
    }
}
