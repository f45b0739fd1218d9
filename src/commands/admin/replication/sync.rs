//! The commands that a replica and its primary send each other: `PSYNC`, `SYNC` and `REPLCONF`.

use log::{info, warn};

use crate::client::Role;
use crate::cluster::NodeId;
use crate::commands::admin::prelude::*;
use crate::persistence::Contents;
use crate::replication::RoleChange;
use crate::text::number::parse_integer;
use crate::text::words;

const MAX_HOST_LEN: usize = 255;

/// SYNC
pub fn sync_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    if engine.client().role == Role::Normal {
        check_may_sync(engine)?;
        let caller = engine.cx.caller;
        engine.forget_client(caller);
        engine.downstream().handle_sync(caller);
    }
    Ok(())
}

/// PSYNC replicationid offset [FAILOVER]
pub fn psync_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    if engine.client().role != Role::Normal {
        return Ok(());
    }
    let (caller, id, offset) = (engine.cx.caller, args.bytes()?, args.integer());
    if args.take_word("FAILOVER") {
        promote_for_failover(engine, id, offset.as_ref().ok().copied())?;
    }
    check_may_sync(engine)?;
    let offset = offset.inspect_err(|_| {
        let name = engine.replication.replica_name(caller, &engine.clients);
        warn!("Replica {name} asks for synchronization but with a wrong offset")
    })?;
    engine.forget_client(caller);
    if engine.replication.stream.is_past_the_branch(id, offset) {
        engine.with_histories(|histories| histories.note_lost_writes());
    }
    let wants_history_ids =
        engine.replication.announced(caller).is_some_and(|options| options.wants_history_ids);
    let is_partial = engine.downstream().handle_psync(caller, id, offset);
    // A full sync has the ids in its snapshot.
    if is_partial && wants_history_ids {
        engine.histories.announce_all_ids_again();
    }
    Ok(())
}

/// Promotes this replica to primary on `PSYNC ... FAILOVER`. The caller is the former primary,
/// which has already become a replica. `id` must be the replication ID that both servers share.
fn promote_for_failover(engine: &mut Engine, id: &[u8], next_offset: Option<i64>) -> CommandResult {
    engine.cx.refuse_in_cluster("PSYNC FAILOVER is not allowed in cluster mode.")?;
    if !engine.replication.is_replica() {
        return Err(Error::new("PSYNC FAILOVER can't be sent to a master."));
    }
    if !id.eq_ignore_ascii_case(engine.replication.stream.current.id.as_bytes()) {
        return Err(Error::new("PSYNC FAILOVER replid must match my replid."));
    }
    let has_every_write = next_offset == Some(engine.replication_offset() as i64 + 1);
    engine.change_role(RoleChange::ToPrimary { has_every_write });
    let requester = engine.describe_client(engine.cx.caller);
    info!("MASTER MODE enabled (failover request from '{requester}')");
    Ok(())
}

fn check_may_sync(engine: &mut Engine) -> CommandResult {
    if engine.replication.failover.is_some() {
        return Err(Error::coded("NOMASTERLINK Can't SYNC while failing over"));
    }
    if engine.replication.primary_link().is_some_and(|link| !link.is_up()) {
        return Err(Error::coded("NOMASTERLINK Can't SYNC while not connected with my master"));
    }
    if engine.cx.reply.len() + engine.client().output.len() > 0 {
        return Err(Error::new("SYNC and PSYNC are invalid with pending output"));
    }
    let announced = engine.replication.announced(engine.cx.caller);
    if announced
        .is_some_and(|options| options.contents != Contents::Everything && !options.supports_eof)
    {
        return Err(Error::new("Filtered replica requires EOF capability"));
    }
    info!(
        "Replica {} asks for synchronization",
        engine.replication.replica_name(engine.cx.caller, &engine.clients)
    );
    Ok(())
}

/// REPLCONF option value [option value ...]
pub fn replconf_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    if !args.len().is_multiple_of(2) {
        return Err(Error::Syntax);
    }
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "ACK" => {
                let number = |text: Option<&[u8]>| {
                    text.and_then(parse_integer).map_or(0, |offset| offset.max(0) as u64)
                };
                let offset = number(args.next());
                let synced = if args.take_word("FACK") { number(args.next()) } else { 0 };
                engine.replication.handle_acknowledgement(engine.cx.caller, offset, synced);
                return Ok(());
            }
            "GETACK" => {
                engine
                    .replication
                    .upstream
                    .iter_mut()
                    .for_each(|upstream| upstream.link.acknowledge());
                return Ok(());
            }
            _ => {}
        }
        let options = engine.replication.announced_mut(engine.cx.caller);
        match option.as_str() {
            "LISTENING-PORT" => options.port = args.integer()?,
            "IP-ADDRESS" => options.host = Some(announced_host(args.bytes()?)?),
            "CAPA" => {
                let capability = args.bytes()?;
                options.supports_eof |= capability.eq_ignore_ascii_case(b"eof");
                options.supports_psync2 |= capability.eq_ignore_ascii_case(b"psync2");
                options.reads_any_dialect |= capability.eq_ignore_ascii_case(b"any-rdb-dialect");
                options.wants_history_ids |= capability.eq_ignore_ascii_case(b"wants-history-ids");
            }
            "VERSION" => options.valkey_version = Some(major_and_minor(args.bytes()?)?),
            "SET-CLUSTER-NODE-ID" => options.node_id = Some(node_id(args.bytes()?)?),
            "RDB-ONLY" => options.wants_snapshot_only = args.integer_between(0..=1)? == 1,
            "RDB-FILTER-ONLY" => options.contents = filtered_contents(args.bytes()?)?,
            _ => return Err(Error::quoting("Unrecognized REPLCONF option: ", option.as_sent, "")),
        }
    }
    engine.cx.reply.ok();
    Ok(())
}

/// Validates the host that a replica announces with `REPLCONF ip-address`. The host appears in
/// `INFO`, which sentinels act on, so it must not contain text that could forge other fields.
fn announced_host(host: &[u8]) -> CommandResult<String> {
    let subject = "REPLCONF ip-address provided by replica instance";
    if host.len() > MAX_HOST_LEN {
        return Err(Error::new(format!("{subject} is too long: {} bytes", host.len())));
    }
    if !words::is_plain_name(host) {
        return Err(Error::new(format!("{subject} is no address or host name")));
    }
    Ok(String::from_utf8_lossy(host).into())
}

fn node_id(id: &[u8]) -> CommandResult<String> {
    NodeId::parse(id)
        .map(|id| id.to_string())
        .ok_or_else(|| Error::quoting("Unknown node ", id, ""))
}

/// Parses the `major.minor.patch` that a Valkey replica announces with `REPLCONF version`.
fn major_and_minor(version: &[u8]) -> CommandResult<(i64, i64)> {
    let mut numbers = version.split(|&byte| byte == b'.').map(parse_integer);
    match [(); 4].map(|()| numbers.next()) {
        [Some(Some(major)), Some(Some(minor)), Some(Some(_)), None] => Ok((major, minor)),
        _ => Err(Error::quoting("Unrecognized version format: ", version, "")),
    }
}

fn filtered_contents(filter: &[u8]) -> CommandResult<Contents> {
    let parts = words::split(filter).map_err(|_| Error::new("Missing rdb-filter-only values"))?;
    match parts.iter().find(|part| !part.eq_ignore_ascii_case(b"functions")) {
        Some(part) => Err(Error::quoting("Unsupported rdb-filter-only option: ", part, "")),
        None if parts.is_empty() => Ok(Contents::Nothing),
        None => Ok(Contents::Libraries),
    }
}
