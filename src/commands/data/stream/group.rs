//! The `XGROUP` subcommands. Their changes do not fail transactions that `WATCH` the key, except
//! when `MKSTREAM` creates the stream.

use std::borrow::Cow;

use super::propagation::CONSUMER_CREATED;
use super::{parse, replies};
use crate::commands::prelude::*;
use crate::keyspace::Keyspace;
use crate::types::stream::{Group, Id, Stream};

const NO_STREAM: Error = Error::Data(Cow::Borrowed(
    b"ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to \
     use the MKSTREAM option to create an empty stream automatically.",
));

#[derive(Default)]
struct Options {
    may_create_stream: bool,
    entries_read: Option<i64>,
}

impl Options {
    fn parse(args: &mut Args, allows_mkstream: bool) -> CommandResult<Self> {
        let mut options = Self::default();
        while let Some(keyword) = args.keyword() {
            match (keyword.as_str(), args.len()) {
                ("MKSTREAM", _) if allows_mkstream => options.may_create_stream = true,
                ("ENTRIESREAD", 1..) => match args.integer()? {
                    ..-1 => return Err(Error::new("value for ENTRIESREAD must be positive or -1")),
                    count => options.entries_read = (count >= 0).then_some(count),
                },
                _ => return Err(args.subcommand_error("XGROUP")),
            }
        }
        Ok(options)
    }
}

fn write_group<'a>(
    keyspace: &'a mut Keyspace,
    key: &[u8],
    name: &[u8],
) -> CommandResult<&'a mut Group> {
    let stream = keyspace.write::<Stream>(key)?.ok_or(NO_STREAM)?;
    stream.groups.get_mut(name).ok_or_else(|| replies::no_group(key, name))
}

fn group_changed(cx: &mut Context, key: &[u8], event: Event) {
    cx.keyspace.count_changes(1);
    cx.keyspace.notify(key, event);
}

/// XGROUP CREATE key group <id | $> [MKSTREAM] [ENTRIESREAD entries-read]
pub fn create_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, name, position) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let (option_count, options) = (args.len(), Options::parse(args, true)?);
    let top = cx.keyspace.write::<Stream>(key)?.map(|stream| stream.log.last_id);
    if top.is_none() && !options.may_create_stream {
        return Err(NO_STREAM);
    }
    if option_count > 3 {
        return Err(args.subcommand_error("XGROUP"));
    }
    let last_id = if position == b"$" { top.unwrap_or(Id::ZERO) } else { parse::id(position)? };

    let groups = &mut cx.keyspace.write_or_create::<Stream>(key)?.groups;
    if groups.contains_key(name) {
        return Err(Error::coded("BUSYGROUP Consumer Group name already exists"));
    }
    groups.insert(name.into(), Group::new(last_id, options.entries_read));
    if top.is_none() {
        cx.keyspace.key_changed(key, Event::NONE, 0);
    }
    cx.reply.ok();
    group_changed(cx, key, Event::stream("xgroup-create"));
    cx.keyspace.metadata_changed(key);
    Ok(())
}

/// XGROUP SETID key group <id | $> [ENTRIESREAD entries-read]
pub fn setid_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, name, position) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let (option_count, options) = (args.len(), Options::parse(args, false)?);
    let stream = cx.keyspace.write::<Stream>(key)?.ok_or(NO_STREAM)?;
    let top = stream.log.last_id;
    let group = stream.groups.get_mut(name).ok_or_else(|| replies::no_group(key, name))?;
    if option_count > 2 {
        return Err(args.subcommand_error("XGROUP"));
    }
    group.last_id = if position == b"$" { top } else { parse::id_or_extreme(position, 0)? };
    group.entries_read = options.entries_read;
    cx.reply.ok();
    group_changed(cx, key, Event::stream("xgroup-setid"));
    Ok(())
}

/// XGROUP DESTROY key group
pub fn destroy_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, name) = (args.bytes()?, args.bytes()?);
    let existed = cx.keyspace.write::<Stream>(key)?.ok_or(NO_STREAM)?.groups.remove(name).is_some();
    cx.reply.flag(existed);
    if existed {
        group_changed(cx, key, Event::stream("xgroup-destroy"));
        cx.keyspace.metadata_changed(key);
        cx.keyspace.retry_blocked_on(key);
    }
    Ok(())
}

/// XGROUP CREATECONSUMER key group consumer
pub fn createconsumer_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, group, consumer) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let now_ms = cx.keyspace.now_ms();
    let (_, is_new) = write_group(&mut cx.keyspace, key, group)?.add_consumer(consumer, now_ms);
    cx.reply.flag(is_new);
    if is_new {
        group_changed(cx, key, CONSUMER_CREATED);
    }
    Ok(())
}

/// XGROUP DELCONSUMER key group consumer
pub fn delconsumer_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, group, consumer) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let pending = write_group(&mut cx.keyspace, key, group)?.remove_consumer(consumer);
    cx.reply.count(pending.unwrap_or(0));
    if pending.is_some() {
        group_changed(cx, key, Event::stream("xgroup-delconsumer"));
    }
    Ok(())
}
