//! What a request may do, which decides whether it gets past a full memory, a failed disk or a pause.

use super::context::Context;
use super::scripting::declared_flags;
use super::table::{Category, Flag, Row};
use crate::client::RequestFlags;
use crate::resp::Request;
use crate::scripting::Flags;

/// `EXEC` does whatever its commands do, and a script with flags is taken at its word.
pub fn traits(cx: &mut Context, row: &Row, request: Request) -> RequestFlags {
    if row.name == "exec"
        && let Some(transaction) = &cx.client().transaction
    {
        return transaction.traits;
    }
    let is_script = row.categories().contains(Category::SCRIPTING);
    match is_script.then(|| declared_flags(cx, row, request)).flatten() {
        Some(flags) => {
            let writes = !flags.contains(Flags::NO_WRITES);
            RequestFlags {
                writes,
                grows: writes && !flags.contains(Flags::ALLOW_OOM),
                replicates: writes,
                needs_data: true,
                needs_fresh_data: !flags.contains(Flags::ALLOW_STALE),
            }
        }
        None => RequestFlags {
            writes: row.has(Flag::WRITE),
            grows: row.has(Flag::DENYOOM),
            replicates: row.has(Flag::WRITE | Flag::MAY_REPLICATE),
            needs_data: !row.has(Flag::LOADING),
            needs_fresh_data: !row.has(Flag::STALE),
        },
    }
}
