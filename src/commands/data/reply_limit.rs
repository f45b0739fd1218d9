//! A bound on replies whose length a client can choose freely, as with `SRANDMEMBER key -count`.

use super::prelude::*;
use crate::resp::Reply;

/// What a null takes, which is the shortest item.
const MIN_ITEM_LEN: usize = 3;

/// Past this many bytes the command fails.
#[derive(Clone, Copy)]
pub struct ReplyLimit(usize);

impl ReplyLimit {
    pub const NONE: Self = Self(usize::MAX);

    pub fn of(cx: &Context) -> Self {
        Self(cx.config.proto_max_bulk_len)
    }

    /// Has `write` write `count` items, after their header.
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
