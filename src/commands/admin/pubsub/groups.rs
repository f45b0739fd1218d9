//! Groups: what `PSUBSCRIBE` does for a `__group__` pattern, and `PUBSUB GROUPS`, `ADDGROUP` and
//! `DELGROUP`.

use super::history::redirect_by_history;
use super::resume::{Plan, ask_owner};
use crate::commands::admin::prelude::*;
use crate::engine::OUT_OF_MEMORY;
use crate::history::{Asked, GroupError, GroupInfo, GroupName, Histories, key_of, stream_of};
use crate::keyspace::Keyspace;
use crate::pubsub::{GROUP_PREFIX, Kind, PubSub, split_group};

const MAX_NAME_LEN: usize = 256;
const ON_REPLICA: Error =
    Error::coded("READONLY You can't use a group on a replica. Use its primary.");

fn refusal(error: GroupError) -> Error {
    Error::new(match error {
        GroupError::TooMany => {
            "There are too many groups. Raise pubsub-max-groups, or see PUBSUB GROUPS and PUBSUB DELGROUP."
        }
        GroupError::HasMembers => "The group has members",
    })
}

fn check_name(GroupName { group, history }: GroupName) -> CommandResult {
    if !(1..=MAX_NAME_LEN).contains(&group.len()) || group.contains(&b':') || history.is_empty() {
        return Err(Error::new(format!(
            "A group needs a name of 1 to {MAX_NAME_LEN} bytes with no colon, and a pattern"
        )));
    }
    Ok(())
}

/// How the pattern `__group__:<group>:<history>` is served. `None` if another node must answer first.
pub fn plan<'a>(
    engine: &mut Engine,
    pattern: &'a [u8],
    mut name: GroupName<'a>,
) -> CommandResult<Option<Plan<'a>>> {
    if engine.histories.relay.is_peer(engine.cx.caller) {
        // A relay adds a tag for each of its members.
        name.group = memchr::memrchr(b'@', name.group).map_or(name.group, |tag| &name.group[..tag]);
    }
    check_name(name)?;
    if !engine.histories.rules.has_group_history(name.history) {
        if engine.cluster.is_some() {
            return Err(not_durable(name, "In a cluster, a group needs a history, and '"));
        }
        // A replica's members would get each message a second time.
        return if engine.replication.is_replica() {
            Err(ON_REPLICA)
        } else {
            Ok(Some(Plan::Group))
        };
    }
    check_all_nodes_store(engine)?;
    let Err(error) = admit(engine, name) else { return Ok(Some(Plan::DurableGroup(name))) };
    let answer = ask_owner(engine, pattern, name.history, Asked::Group(name.group.into()), error)?;
    Ok(answer.map(|_| Plan::RelayedGroup(name)))
}

fn not_durable(name: GroupName, opening: &str) -> Error {
    Error::quoting(opening, name.history, "' has none (pubsub-history, pubsub-shared-history)")
}

/// A node of another kind takes messages that no history gets.
fn check_all_nodes_store(engine: &Engine) -> CommandResult {
    let mut nodes = engine.cluster.iter().flat_map(|cluster| cluster.machine.topology.nodes());
    match nodes.find(|(_, node)| node.is_herald == Some(false)) {
        Some((_, node)) => Err(Error::new(format!(
            "In a cluster, a group needs every node to be Herald 0.2 or later, and node {} is not",
            node.id
        ))),
        None => Ok(()),
    }
}

/// Checks that this server has the group's history, and may change it.
fn admit(engine: &Engine, name: GroupName) -> CommandResult {
    if engine.is_loading() {
        return Err(Error::Loading);
    }
    let key = key_of(name.history);
    engine.admit_by_keys([&key[..]].into_iter(), true)?;
    if engine.replication.is_replica() {
        return Err(ON_REPLICA);
    }
    stream_of(&engine.cx.keyspace, &key)?;
    Ok(())
}

/// Creates those of the groups that do not exist, or none of them.
pub fn create<'a>(
    engine: &mut Engine,
    names: impl Iterator<Item = GroupName<'a>>,
) -> CommandResult<usize> {
    let new: Vec<_> =
        engine.with_histories(|io| names.filter(|&name| !io.has_group(name)).collect());
    if new.is_empty() {
        return Ok(0);
    }
    engine.with_histories(|io| io.check_room_for_groups(new.len())).map_err(refusal)?;
    check_may_write(engine)?;
    if engine.is_out_of_memory() {
        return Err(OUT_OF_MEMORY);
    }
    engine.with_histories(|io| new.iter().for_each(|&name| io.create_group(name)));
    Ok(new.len())
}

fn check_may_write(engine: &mut Engine) -> CommandResult {
    if let Some(error) = engine.persistence.write_error(&engine.cx.config) {
        return Err(Error::Other(error.into_bytes().into()));
    }
    if engine.pause.is_some() {
        return Err(Error::coded("TRYAGAIN A group can't be created while writes are paused"));
    }
    engine.cx.propagate_nothing();
    engine.check_role_allows_writes()
}

/// Reads `name pattern`, and checks that the caller may change that durable group here.
fn admit_named<'a>(engine: &mut Engine, args: &mut Args<'a>) -> CommandResult<GroupName<'a>> {
    let name = GroupName { group: args.bytes()?, history: args.bytes()? };
    check_may_listen(engine, &[GROUP_PREFIX, b":", name.history].concat())?;
    admit(engine, name)
        .map_err(|error| redirect_by_history(engine, error, name.history, &key_of(name.history)))?;
    Ok(name)
}

/// PUBSUB ADDGROUP name pattern
pub fn addgroup_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let name = admit_named(engine, args)?;
    check_name(name)?;
    if !engine.histories.rules.has_group_history(name.history) {
        return Err(not_durable(name, "Only a group with a history is kept, and '"));
    }
    check_all_nodes_store(engine)?;
    let created = create(engine, [name].into_iter())?;
    engine.cx.reply.count(created);
    Ok(())
}

/// PUBSUB DELGROUP name pattern
pub fn delgroup_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let name = admit_named(engine, args)?;
    check_may_write(engine)?;
    let existed =
        engine.with_histories(|histories| histories.delete_group(name)).map_err(refusal)?;
    engine.cx.reply.flag(existed);
    Ok(())
}

/// PUBSUB SETTLE pattern frames <0 | 1>
pub fn settle_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let (pattern, frames, is_behind) = (args.bytes()?, args.non_negative()?, args.integer()? != 0);
    if let Some(topic) = engine.pubsub.topics(Kind::Pattern).find(pattern) {
        let member = (engine.cx.caller, topic);
        engine
            .with_histories(|histories| histories.settle_relayed(member, frames as u64, is_behind));
    }
    engine.cx.reply.ok();
    Ok(())
}

/// The groups that this server serves, each with whether it is durable.
pub fn all_groups<'a>(
    pubsub: &'a PubSub,
    histories: &'a Histories,
    keyspace: &'a Keyspace,
) -> impl Iterator<Item = (GroupInfo<'a>, bool)> {
    let topics = pubsub.groups.topics().map(|id| &pubsub.topics(Kind::Pattern)[id]);
    let transient = topics.filter_map(|topic| {
        let (group, history) = split_group(topic.name())?;
        let (name, members) = (GroupName { group, history }, topic.subscribers().len());
        Some((GroupInfo { name, members, lag: 0, pending: 0 }, false))
    });
    transient.chain(histories.groups.list(keyspace).map(|info| (info, true)))
}

/// PUBSUB GROUPS
pub fn groups_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    let mut groups: Vec<_> =
        all_groups(&engine.pubsub, &engine.histories, &engine.cx.keyspace).collect();
    groups.sort_by_key(|(info, _)| (info.name.history, info.name.group));
    let reply = &mut engine.cx.reply;
    reply.array(groups.len());
    for (GroupInfo { name, members, lag, pending }, is_durable) in groups {
        reply.map(6);
        [b"name", name.group, b"pattern", name.history].iter().for_each(|text| reply.bulk(text));
        for (field, number) in [
            ("durable", is_durable.into()),
            ("members", members as u64),
            ("lag", lag),
            ("pending", pending),
        ] {
            reply.bulk(field);
            reply.integer(number.try_into().unwrap_or(i64::MAX));
        }
    }
    Ok(())
}

/// Checks that the caller would be allowed to subscribe to `pattern`.
fn check_may_listen(engine: &Engine, pattern: &[u8]) -> CommandResult {
    if !engine.user().may_listen_to(pattern, true, &engine.histories) {
        return Err(Error::coded("NOPERM No permissions to access a channel"));
    }
    Ok(())
}
