//! The `ACL` subcommands that change, load or save users, and `ACL GENPASS`. Clients that lose
//! their user or the permission for a subscription are disconnected here.

use std::collections::HashSet;
use std::path::Path;

use log::warn;

use super::optional_argument;
use crate::acl::{DEFAULT_NAME, UserId, random_hex_digits};
use crate::client::{ClientToken, Lifecycle};
use crate::commands::admin::prelude::*;
use crate::config::Config;
use crate::pubsub::Kind;
use crate::text::number::parse_integer;

const MAX_PASSWORD_BITS: i64 = 4096;

/// ACL SETUSER username [rule ...]
pub fn acl_setuser_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let name = args.bytes()?;
    let may_have_lost_channels =
        engine.users.set(&engine.cx.config, name, args).map_err(Error::new)?;
    if may_have_lost_channels && let Some(user) = engine.users.find(name) {
        disconnect_revoked_subscribers(engine, user);
    }
    engine.cx.reply.ok();
    Ok(())
}

/// ACL DELUSER username [username ...]
pub fn acl_deluser_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    if args.clone().any(|name| name == DEFAULT_NAME) {
        return Err(Error::new("The 'default' user cannot be removed"));
    }
    let removed: HashSet<_> = args.filter_map(|name| engine.users.remove(name)).collect();
    disconnect_users(engine, |user| removed.contains(&user));
    engine.cx.reply.count(removed.len());
    Ok(())
}

/// ACL LOAD
pub fn acl_load_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    engine.users = engine
        .users
        .loaded_from(&engine.cx.config, acl_file(&engine.cx.config)?)
        .map_err(Error::new)?;
    disconnect_users(engine, |user| user != UserId::DEFAULT);
    disconnect_revoked_subscribers(engine, UserId::DEFAULT);
    engine.cx.reply.ok();
    Ok(())
}

/// ACL SAVE
pub fn acl_save_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    engine.users.save_to(&engine.cx.config, acl_file(&engine.cx.config)?).map_err(|error| {
        warn!("Writing ACL file for ACL SAVE: {error}");
        Error::new(
            "There was an error trying to save the ACLs. Please check the server logs for more \
             information",
        )
    })?;
    engine.cx.reply.ok();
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
pub fn acl_genpass_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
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
    engine.cx.reply.bulk(password);
    Ok(())
}

/// Disconnects every client whose user satisfies `is_gone`. The calling client may be among them
/// and still have the rest of a transaction to run, so each client first loses all permissions.
fn disconnect_users(engine: &mut Engine, is_gone: impl Fn(UserId) -> bool) {
    let tokens: Vec<_> =
        engine.clients.tokens().filter(|&token| is_gone(engine.clients[token].user)).collect();
    for token in tokens {
        engine.clients[token].user = UserId::NOBODY;
        disconnect(engine, token);
    }
}

fn disconnect_revoked_subscribers(engine: &mut Engine, id: UserId) {
    let is_revoked = |token| {
        Kind::ALL.into_iter().any(|kind| {
            let mut names = engine.pubsub.topics(kind).names_for(token);
            names.any(|name| {
                !engine.users[id].may_listen_to(name, kind == Kind::Pattern, &engine.histories)
            })
        })
    };
    let tokens = engine
        .clients
        .tokens()
        .filter(|&token| engine.clients[token].user == id && is_revoked(token));
    for token in tokens.collect::<Vec<_>>() {
        disconnect(engine, token);
    }
}

/// Disconnects a client. The calling client still gets the reply to its current command, but no
/// Pub/Sub messages after that reply.
fn disconnect(engine: &mut Engine, token: ClientToken) {
    if token == engine.cx.caller {
        engine.forget_client(token);
        engine.client().lifecycle = Lifecycle::CloseAfterReply;
    } else {
        engine.close_client(token);
    }
}
