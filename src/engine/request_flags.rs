//! What a request may do, which decides whether it passes `maxmemory`, a failed disk or a pause.

use super::Engine;
use super::table::{Flag, Row, Special};
use crate::client::RequestFlags;
use crate::resp::Request;
use crate::scripting::{Flags, parse_script};

/// These are the command's own flags, with two exceptions. `EXEC` has the flags of its queued
/// commands, and a script that declares flags has those.
pub fn request_flags(engine: &mut Engine, row: &Row, request: Request) -> RequestFlags {
    if row.special == Special::Exec
        && let Some(transaction) = &engine.client().transaction
    {
        return transaction.flags;
    }
    match declared_script_flags(engine, row, request) {
        Some(flags) => {
            let writes = !flags.contains(Flags::NO_WRITES);
            RequestFlags {
                writes,
                grows: writes && !flags.contains(Flags::ALLOW_OOM),
                replicates: writes,
                denied_while_loading: true,
                denied_when_stale: !flags.contains(Flags::ALLOW_STALE),
            }
        }
        None => RequestFlags {
            writes: row.has(Flag::WRITE),
            grows: row.has(Flag::DENYOOM),
            replicates: row.has(Flag::WRITE | Flag::MAY_REPLICATE),
            denied_while_loading: !row.has(Flag::LOADING),
            denied_when_stale: !row.has(Flag::STALE),
        },
    }
}

/// If the request runs a script or a function that declares flags, returns those flags.
fn declared_script_flags(engine: &mut Engine, row: &Row, request: Request) -> Option<Flags> {
    match row.special {
        Special::Eval => parse_script(request.get(1)?).ok()?.0,
        Special::EvalSha => engine.scripting.cache.find(request.get(1)?)?.flags,
        Special::Fcall => engine.scripting.libraries.function(request.get(1)?)?.flags,
        _ => None,
    }
}
