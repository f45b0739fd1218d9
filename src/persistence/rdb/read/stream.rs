//! Reads a stream value: its nodes, its counters, and its consumer groups.
//!
//! A node is a base id and a listpack. The listpack starts with the counts of live and deleted
//! entries, the number of shared field names, those names, and a zero. Each entry then has:
//!
//! | Part | Content |
//! |---|---|
//! | Flags | Whether the entry is deleted, and whether it uses the shared field names |
//! | Id | The milliseconds and the sequence number, each as a difference from the base id |
//! | Fields | With shared names, only the values; otherwise a count and name-value pairs |
//! | Count | The number of listpack elements in the parts above |

use std::collections::BTreeMap;
use std::io::BufRead;
use std::ops::{Range, RangeInclusive};

use log::warn;

use super::batch::Batch;
use super::compact::Compact;
use super::{Decoder, Input};
use crate::keyspace::Entry;
use crate::persistence::rdb::error::{Problem, require, shown_key};
use crate::persistence::rdb::format::{entry_flag, value_type};
use crate::text::number::parse_integer;
use crate::types::stream::{
    Group, Id, Idempotency, Log, MAX_NODE_BYTES, NodeLimits, Pending, Stream, Window,
};

const INVALID_NODE: Problem = Problem::Damaged("a stream has an invalid node");

/// A stream node stores shared field names once, but decoding repeats them in every entry. This
/// limits a node's decoded size to a multiple of its encoded size, which bounds the work per input
/// byte. With Redis's default node limits, the ratio never exceeds 100.
const MAX_EXPANSION: usize = 256;

impl<R: BufRead> Decoder<R> {
    pub(super) fn stream(&mut self, form: u8, key: &[u8]) -> Result<Stream, Problem> {
        let mut stream = Stream::default();
        for _ in 0..self.input.number()? {
            let base = self.read_string()?.try_into().map(id_of).map_err(|_| INVALID_NODE)?;
            self.read_compact(Compact::Listpack)?;
            let budget = self.string.len().saturating_mul(MAX_EXPANSION);
            let node = Node { elements: &self.batch, position: 0, base, budget };
            node.append_to(&mut stream.log, self.settings.node_limits)?;
        }
        let stored_len = self.input.number()?;
        read_counters(&mut self.input, form, &mut stream.log)?;
        for _ in 0..self.input.number()? {
            let name = self.read_string()?.into();
            let group = read_group(&mut self.input, form, &stream.log)?;
            require(stream.groups.insert(name, group).is_none(), "a stream has a group twice")?;
        }
        if form >= value_type::STREAM_4 {
            // Redis writes this state for every stream. Keeping an unused one would stop the stream
            // from being saved in an older format.
            let state = read_idempotency(&mut self.input)?;
            let is_unused = state.window() == self.settings.default_window
                && (state.len(), state.added, state.duplicates) == (0, 0, 0);
            stream.idempotency = (!is_unused).then(|| Box::new(state));
        }
        if stored_len != stream.len() as u64 {
            warn!(
                "The stream {} has a stored length of {stored_len}. Loading it with its real \
                 length, {}",
                shown_key(key),
                stream.len()
            );
        }
        Ok(stream)
    }
}

/// Reads the state of idempotent `XADD`: its two settings, each producer's iids with their entry
/// ids, and two statistics.
fn read_idempotency(input: &mut Input<impl BufRead>) -> Result<Idempotency, Problem> {
    let mut setting = |range: RangeInclusive<u32>| {
        let value = input.number()?.try_into().ok().filter(|value| range.contains(value));
        value.ok_or(Problem::Damaged("a stream has an invalid IDMP setting"))
    };
    let (duration_s, max_size) = (setting(Window::DURATIONS_S)?, setting(Window::MAX_SIZES)?);
    let mut state = Idempotency::new(Window { duration_s, max_size });
    for _ in 0..input.number()? {
        let producer = input.owned_string()?;
        for _ in 0..input.number()? {
            let (iid, id) = (input.owned_string()?, read_id(input)?);
            require(!producer.is_empty() && !iid.is_empty(), "a producer or an iid has no name")?;
            require(state.get(&producer, &iid).is_none(), "a producer has an iid twice")?;
            state.record(&producer, &iid, id);
        }
    }
    (state.added, state.duplicates) = (read_tally(input)?, read_tally(input)?);
    Ok(state)
}

struct Node<'a> {
    elements: &'a Batch,
    position: usize,
    base: Id,
    /// How many more bytes of field names and values this node may expand to; see
    /// [`MAX_EXPANSION`].
    budget: usize,
}

impl Node<'_> {
    fn append_to(mut self, log: &mut Log, limits: NodeLimits) -> Result<(), Problem> {
        let (live, deleted, name_count) = (self.count()?, self.count()?, self.count()?);
        let (names, len_before) = (self.take(name_count)?, log.len());
        self.expect(0)?;
        for _ in 0..live.saturating_add(deleted) {
            self.append_entry(names.clone(), log, limits)?;
        }
        let is_whole = self.position == self.elements.len() && log.len() - len_before == live;
        is_whole.then_some(()).ok_or(INVALID_NODE)
    }

    fn append_entry(
        &mut self,
        shared_names: Range<usize>,
        log: &mut Log,
        limits: NodeLimits,
    ) -> Result<(), Problem> {
        let (start, flags) = (self.position, self.integer()?);
        let ms = self.base.ms.wrapping_add_signed(self.integer()?);
        let id = Id { ms, sequence: self.base.sequence.wrapping_add_signed(self.integer()?) };
        // An entry that shares the node's names holds only values. In any other entry, names and
        // values alternate, so the two ranges start one element apart and are read with step 2.
        let (names, values, step) = if flags & entry_flag::SHARES_NAMES != 0 {
            let values = self.take(shared_names.len())?;
            (shared_names, values, 1)
        } else {
            let field_count = self.count()?;
            let Range { start: first_name, end } = self.take(field_count.saturating_mul(2))?;
            (first_name..end, first_name + 1..end, 2)
        };
        self.expect(self.position - start)?;
        if flags & entry_flag::DELETED != 0 {
            return Ok(());
        }

        let strings = |indexes| self.elements.range(indexes).step_by(step);
        let fields = strings(names).zip(strings(values));
        let size: usize = fields.clone().map(|(name, value)| name.len() + value.len()).sum();
        require(fields.len() > 0, "a stream entry has no fields")?;
        require(size <= MAX_NODE_BYTES, "a stream entry is larger than 1 GB")?;
        require(id > log.last_id, "a stream's ids are out of order")?;
        self.budget = self.budget.checked_sub(size).ok_or_else(|| {
            Problem::unsupported(format!("a stream node that expands over {MAX_EXPANSION} times"))
        })?;
        log.append(id, fields, limits);
        Ok(())
    }

    /// Advances past the next `count` elements, and returns their indexes in `elements`.
    fn take(&mut self, count: usize) -> Result<Range<usize>, Problem> {
        if count > self.elements.len() - self.position {
            return Err(INVALID_NODE);
        }
        self.position += count;
        Ok(self.position - count..self.position)
    }

    fn integer(&mut self) -> Result<i64, Problem> {
        parse_integer(self.elements.at(self.take(1)?.start)).ok_or(INVALID_NODE)
    }

    fn count(&mut self) -> Result<usize, Problem> {
        self.integer()?.try_into().map_err(|_| INVALID_NODE)
    }

    fn expect(&mut self, count: usize) -> Result<(), Problem> {
        (self.count()? == count).then_some(()).ok_or(INVALID_NODE)
    }
}

fn read_counters(input: &mut Input<impl BufRead>, form: u8, log: &mut Log) -> Result<(), Problem> {
    let last_id = read_id(input)?;
    require(last_id >= log.last_id, "a stream has an entry after its last id")?;
    log.last_id = last_id;
    if form >= value_type::STREAM_2 {
        let _first_id = read_id(input)?;
        log.max_deleted_id = read_id(input)?;
        log.entries_added = read_tally(input)?;
    }
    require(log.entries_added >= log.len() as i64, "a stream has more entries than were added")
}

fn read_group(input: &mut Input<impl BufRead>, form: u8, log: &Log) -> Result<Group, Problem> {
    let last_id = read_id(input)?;
    let entries_read = match form {
        value_type::STREAM => log.added_up_to(last_id),
        _ => input.number()?.try_into().ok(),
    };
    let mut unowned = BTreeMap::new();
    for _ in 0..input.number()? {
        let (id, delivery) = (id_of(input.array()?), (input.time_ms()?, read_tally(input)?));
        require(unowned.insert(id, delivery).is_none(), "an entry is pending twice")?;
    }

    let mut group = Group::new(last_id, entries_read);
    for _ in 0..input.number()? {
        let (name, seen_ms) = (input.owned_string()?, input.time_ms()?);
        let active_ms = match form {
            value_type::STREAM_3.. => input.optional_time_ms()?,
            _ => Some(seen_ms),
        };
        let (name, is_new) = group.add_consumer(&name, seen_ms);
        require(is_new, "a group has a consumer twice")?;
        group.consumer_mut(&name).expect("it was just added").active_ms = active_ms;
        for _ in 0..input.number()? {
            let id = id_of(input.array()?);
            let (delivered_ms, deliveries) = unowned
                .remove(&id)
                .ok_or(Problem::Damaged("a consumer has an entry that is not pending for it"))?;
            group.assign(id, Pending::new(name.clone(), delivered_ms, deliveries));
        }
    }
    if form >= value_type::STREAM_5 {
        for _ in 0..input.number()? {
            let id = id_of(input.array()?);
            let (_, deliveries) = unowned
                .remove(&id)
                .ok_or(Problem::Damaged("a released entry is not pending, or has a consumer"))?;
            group.release(id, deliveries);
        }
    }
    require(unowned.is_empty(), "a pending entry has no consumer")?;
    Ok(group)
}

/// Sets the consumers' active times in the stream `entry`. `times` is the value of the
/// [`ACTIVE_TIMES_FIELD`](super::ACTIVE_TIMES_FIELD) record that preceded the stream's key.
pub fn set_active_times(entry: Option<&mut Entry>, times: &[u8]) -> Result<(), Problem> {
    const MISFIT: Problem = Problem::Damaged("the active times do not fit the consumers");
    let Some(stream) = entry.and_then(Entry::value_mut::<Stream>) else { return Err(MISFIT) };
    let mut times = times.split(|&byte| byte == b' ');
    for consumer in stream.groups.values_mut().flat_map(Group::consumers_mut) {
        let time_ms = times.next().and_then(parse_integer).ok_or(MISFIT)?;
        consumer.active_ms = (time_ms != -1).then_some(time_ms);
    }
    times.next().map_or(Ok(()), |_| Err(MISFIT))
}

fn read_id(input: &mut Input<impl BufRead>) -> Result<Id, Problem> {
    Ok(Id { ms: input.number()?, sequence: input.number()? })
}

/// Reads a counter that is unsigned 64-bit in Redis. Herald's counters stop at `i64::MAX`, so a
/// larger value is capped.
fn read_tally(input: &mut Input<impl BufRead>) -> Result<i64, Problem> {
    Ok(input.number()?.try_into().unwrap_or(i64::MAX))
}

fn id_of(bytes: [u8; 16]) -> Id {
    Id::from_bits(u128::from_be_bytes(bytes))
}
