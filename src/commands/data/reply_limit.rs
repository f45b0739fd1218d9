//! Limits the size of replies that a client could make arbitrarily long, as with a negative count
//! in `SRANDMEMBER key count`.

use super::prelude::*;
use crate::resp::Reply;

/// The size of the shortest possible reply item, a RESP3 null (`_\r\n`).
const MIN_ITEM_LEN: usize = 3;

/// The maximum size of a reply in bytes. A command whose reply would be longer fails.
#[derive(Clone, Copy)]
pub struct ReplyLimit(usize);

impl ReplyLimit {
    pub const NONE: Self = Self(usize::MAX);

    pub fn of(cx: &Context) -> Self {
        Self(cx.config.proto_max_bulk_len)
    }

    /// Calls `write` `count` times, once for each item, and fails if the items exceed the limit.
    /// The caller must already have written the array header.
    pub fn repeat(
        self,
        reply: &mut Reply,
        count: usize,
        mut write: impl FnMut(&mut Reply),
    ) -> CommandResult {
        let too_long = || Error::new("reply exceeds maximum allowed size (proto-max-bulk-len)");
        if reply.cap.is_none_or(|cap| cap.get() > self.0) && count > self.0 / MIN_ITEM_LEN {
            return Err(too_long());
        }
        let start = reply.len();
        for _ in 0..count {
            write(reply);
            if reply.is_full() {
                break;
            }
            if reply.len() - start > self.0 {
                return Err(too_long());
            }
        }
        Ok(())
    }
}
