//! The `ACL` subcommands that report users, their permissions, and denied requests.

use super::optional_argument;
use crate::acl::{Selector, User};
use crate::commands::admin::prelude::*;
use crate::engine::{denied_object, explain_denial};
use crate::resp::Reply;
use crate::text::number::parse_integer;

/// ACL WHOAMI
pub fn acl_whoami_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    engine.cx.reply.bulk(engine.user().name.clone());
    Ok(())
}

/// ACL USERS
pub fn acl_users_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    engine.cx.reply.bulks(engine.users.iter().map(|user| &user.name));
    Ok(())
}

/// ACL LIST
pub fn acl_list_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    engine.cx.reply.bulks(engine.users.iter().map(User::describe));
    Ok(())
}

/// ACL GETUSER username
pub fn acl_getuser_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let reply = &mut engine.cx.reply;
    let Some(user) = engine.users.get(args.bytes()?) else {
        reply.null();
        return Ok(());
    };
    reply.map(6);
    reply.bulk("flags");
    reply.set(user.flags().count());
    user.flags().for_each(|flag| reply.bulk(flag));
    reply.bulk("passwords");
    reply.bulks(user.password_hashes());
    write_fields(reply, &user.root);
    reply.bulk("selectors");
    reply.array(user.selectors.len());
    for selector in &user.selectors {
        reply.map(3);
        write_fields(reply, selector);
    }
    Ok(())
}

fn write_fields(reply: &mut Reply, selector: &Selector) {
    for (name, rules) in selector.fields() {
        reply.bulk(name);
        reply.bulk(rules);
    }
}

/// ACL CAT [category]
pub fn acl_cat_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let catalog = engine.users.catalog();
    let Some(category) = optional_argument(args)? else {
        engine.cx.reply.bulks(catalog.categories());
        return Ok(());
    };
    let unknown =
        || Error::quoting("Unknown category '", &category[..category.len().min(128)], "'");
    engine
        .cx
        .reply
        .bulks(catalog.members_of(category).ok_or_else(unknown)?.map(|id| catalog.name(id)));
    Ok(())
}

/// ACL DRYRUN username command [arg ...]
pub fn acl_dryrun_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let (name, request, command) = (args.bytes()?, args.rest(), args.bytes()?);
    let user =
        engine.users.get(name).ok_or_else(|| Error::quoting("User '", name, "' not found"))?;
    let row = engine.commands.lookup(request);
    let row = row.ok_or_else(|| Error::quoting("Command '", command, "' not found"))?;
    if !row.accepts_count(request.len()) {
        return Err(Error::Other(Error::Arity.into_text(row.name)));
    }
    match user.check(&engine.needs(user, row, request)) {
        Ok(()) => engine.cx.reply.ok(),
        Err(denial) => {
            engine.cx.reply.bulk(explain_denial(user, denial, denied_object(denial, row, request)));
        }
    }
    Ok(())
}

/// ACL LOG [count | RESET]
pub fn acl_log_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let count = match optional_argument(args)? {
        None => 10,
        Some(word) if word.eq_ignore_ascii_case(b"RESET") => {
            engine.acl_log.entries.clear();
            engine.cx.reply.ok();
            return Ok(());
        }
        Some(count) => parse_integer(count).ok_or(Error::NotAnInteger)?.max(0) as usize,
    };
    let (entries, reply) = (engine.acl_log.entries.iter().take(count), &mut engine.cx.reply);
    reply.array(entries.len());
    for entry in entries {
        let incident = &entry.incident;
        reply.map(10);
        reply.bulk("count");
        reply.count(entry.count);
        reply.bulk("reason");
        reply.bulk(incident.reason.name());
        reply.bulk("context");
        reply.bulk(incident.scope.name());
        reply.bulk("object");
        reply.bulk(&incident.object);
        reply.bulk("username");
        reply.bulk(&incident.username);
        reply.bulk("age-seconds");
        reply.double((engine.cx.clock.unix_ms() - entry.updated_ms) as f64 / 1000.0);
        reply.bulk("client-info");
        reply.bulk(&entry.client);
        reply.bulk("entry-id");
        reply.count(entry.id);
        reply.bulk("timestamp-created");
        reply.integer(entry.created_ms);
        reply.bulk("timestamp-last-updated");
        reply.integer(entry.updated_ms);
    }
    Ok(())
}
