//! Shares one copy of a large payload among all resuming subscribers that have yet to receive it,
//! even if they read it in different event loop iterations.

use std::rc::{Rc, Weak};

use hashbrown::HashMap;

use crate::net::{Chunk, Slice};
use crate::types::stream::Id;

#[derive(Default)]
pub struct Payloads(HashMap<Id, Weak<Chunk>>);

impl Payloads {
    /// The payload of message `id`, as a bulk string.
    pub(super) fn encode(&mut self, id: Id, payload: &[u8]) -> Slice {
        if payload.len() < Chunk::FULL_LEN {
            return Slice::bulk(payload);
        }
        self.find(id, payload).unwrap_or_else(|| {
            let slice = Slice::bulk(payload);
            self.insert(id, &slice.chunk);
            slice
        })
    }

    /// The bytes are compared too, because an id is not unique: a user can put any id in any
    /// stream.
    fn find(&self, id: Id, payload: &[u8]) -> Option<Slice> {
        let chunk = self.0.get(&id)?.upgrade()?;
        let slice = Slice { range: 0..chunk.len(), chunk };
        let header = format!("${}\r\n", payload.len());
        let is_same = slice
            .bytes()
            .strip_prefix(header.as_bytes())
            .is_some_and(|rest| rest.starts_with(payload));
        is_same.then_some(slice)
    }

    fn insert(&mut self, id: Id, chunk: &Rc<Chunk>) {
        if self.0.len() == self.0.capacity() {
            self.0.retain(|_, chunk| chunk.strong_count() > 0);
            self.0.reserve(self.0.len());
        }
        self.0.insert(id, Rc::downgrade(chunk));
    }
}
