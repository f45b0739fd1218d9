//! Reads a hash whose fields may have expiry times, which are Unix times in milliseconds.
//!
//! | Type | Layout |
//! |---|---|
//! | `EXPIRING_HASH` | The earliest time, and a count. Before each field and value is a number: 0 for no expiry, or else 1 plus the distance from the earliest time. |
//! | `EXPIRING_HASH_LISTPACK` | The earliest time, and a listpack. After each field and value is its time, or 0. |
//! | `VALKEY_EXPIRING_HASH` | A count. After each field and value is its time in eight bytes, or -1. |
//!
//! A field that has already expired is loaded too, because only a primary may delete a field.

use std::io::BufRead;

use super::Decoder;
use super::compact::Compact;
use crate::keyspace::Value;
use crate::persistence::rdb::error::{Problem, require};
use crate::text::number::parse_integer;
use crate::types::{Hash, Packing};

const INVALID_TIME: Problem = Problem::Damaged("a hash field has an invalid expiry time");

impl<R: BufRead> Decoder<R> {
    pub(super) fn expiring_hash(&mut self) -> Result<Value, Problem> {
        let earliest_ms = self.input.time_ms()?;
        self.counted_fields(|decoder| {
            let distance_ms = decoder.input.number()?.checked_sub(1);
            decoder.read_pair()?;
            let add = |distance| earliest_ms.checked_add_unsigned(distance).ok_or(INVALID_TIME);
            distance_ms.map(add).transpose()
        })
    }

    pub(super) fn valkey_expiring_hash(&mut self) -> Result<Value, Problem> {
        self.counted_fields(|decoder| {
            decoder.read_pair()?;
            decoder.input.optional_time_ms()
        })
    }

    pub(super) fn expiring_hash_listpack(&mut self) -> Result<Value, Problem> {
        let _earliest_ms = self.input.time_ms()?;
        self.read_compact(Compact::Listpack)?;
        let batch = &self.batch;
        require(batch.len().is_multiple_of(3), "a hash field lacks its value or expiry time")?;
        let starts = (0..batch.len()).step_by(3);
        let deadlines = starts.clone().map(|start| parse_integer(batch.at(start + 2)));
        let deadlines = deadlines.map(|time| Some(Some(time?).filter(|&time_ms| time_ms != 0)));
        let deadlines: Vec<_> = deadlines.collect::<Option<_>>().ok_or(INVALID_TIME)?;
        let pairs = starts.map(|start| (batch.at(start), batch.at(start + 1)));
        let mut hash = Hash::default();
        add_fields(&mut hash, pairs, &deadlines, &self.settings.packing)?;
        Ok(hash.into())
    }

    /// Reads a count, and then that many fields. `read_field` adds one field and its value to the
    /// batch, and returns the field's expiry time. A hash that can be packed arrives in one batch.
    fn counted_fields(
        &mut self,
        read_field: impl Fn(&mut Self) -> Result<Option<i64>, Problem>,
    ) -> Result<Value, Problem> {
        let packing = self.settings.packing;
        let batch_len = (packing.hash_max_listpack_entries as u64).saturating_add(1);
        let (mut hash, mut left) = (Hash::default(), self.input.number()?);
        while left > 0 {
            self.batch.clear();
            let deadlines: Vec<_> =
                (0..left.min(batch_len)).map(|_| read_field(self)).collect::<Result<_, _>>()?;
            add_fields(&mut hash, self.batch.pairs()?, &deadlines, &packing)?;
            left -= deadlines.len() as u64;
        }
        Ok(hash.into())
    }

    fn read_pair(&mut self) -> Result<(), Problem> {
        (0..2).try_for_each(|_| self.batch.push_with(|bytes| self.input.string(bytes)))
    }
}

fn add_fields<'a>(
    hash: &mut Hash,
    pairs: impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone,
    deadlines: &[Option<i64>],
    packing: &Packing,
) -> Result<(), Problem> {
    require(hash.extend_distinct(pairs.clone(), packing), "a hash has a field twice")?;
    for ((field, _), deadline_ms) in pairs.zip(deadlines) {
        match *deadline_ms {
            Some(..0) => return Err(INVALID_TIME),
            Some(deadline_ms) => hash.set_deadline(field, deadline_ms),
            None => {}
        }
    }
    Ok(())
}
