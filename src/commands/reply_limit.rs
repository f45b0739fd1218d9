//! A bound on replies whose length a client can choose freely, as with `SRANDMEMBER key -count`.

use super::prelude::*;
use crate::resp::Reply;

/// An empty bulk string takes this much, and a null half of it.
const MIN_ITEM_LEN: usize = 3;

#[derive(Clone, Copy)]
pub struct ReplyLimit {
    /// Past this many bytes the command fails.
    max_len: usize,
    /// Past this many the caller will be cut off, and so will never see the reply. Zero if never.
    hard_limit: usize,
}

impl Context {
    pub fn reply_limit(&self) -> ReplyLimit {
        ReplyLimit {
            max_len: self.config.proto_max_bulk_len,
            hard_limit: self.output_limit(self.caller).hard,
        }
    }
}

impl ReplyLimit {
    /// Has `write` write `count` items, after their header.
    pub fn repeat(
        self,
        reply: &mut Reply,
        count: usize,
        mut write: impl FnMut(&mut Reply),
    ) -> CommandResult {
        let too_long = || Error::new("reply exceeds maximum allowed size (proto-max-bulk-len)");
        // Output of up to a chunk may escape the hard limit.
        let cut_off_at =
            (self.hard_limit > 0).then(|| self.hard_limit.max(crate::net::Chunk::FULL_LEN));
        if cut_off_at.is_none_or(|len| len > self.max_len) && count > self.max_len / MIN_ITEM_LEN {
            return Err(too_long());
        }
        let start = reply.len();
        for _ in 0..count {
            write(reply);
            match reply.len() - start {
                len if cut_off_at.is_some_and(|limit| len >= limit) => break,
                len if len > self.max_len => return Err(too_long()),
                _ => {}
            }
        }
        Ok(())
    }
}
