//! Writes a hash value. `read::hash` describes the layouts that have expiry times.

use std::io::{self, Write};

use super::Output;
use crate::config::RdbDialect;
use crate::persistence::rdb::format::value_type;
use crate::types::Hash;

pub fn type_of(hash: &Hash, dialect: RdbDialect) -> u8 {
    match (hash.next_deadline_ms(), dialect.is_valkeys()) {
        (None, _) => value_type::HASH,
        (Some(_), true) => value_type::VALKEY_EXPIRING_HASH,
        (Some(_), false) => value_type::EXPIRING_HASH,
    }
}

pub fn write(output: &mut Output<impl Write>, hash: &Hash) -> io::Result<()> {
    match (hash.next_deadline_ms(), output.dialect.is_valkeys()) {
        (None, _) => {
            output.count(hash.len());
            hash.iter().try_for_each(|(field, value)| write_pair(output, &field, &value))
        }
        (Some(_), true) => {
            output.count(hash.len());
            hash.iter().try_for_each(|(field, value)| {
                write_pair(output, &field, &value)?;
                output.array(hash.deadline_ms(&field).unwrap_or(-1).to_le_bytes());
                Ok(())
            })
        }
        (Some(earliest_ms), false) => {
            output.array(earliest_ms.to_le_bytes());
            output.count(hash.len());
            hash.iter().try_for_each(|(field, value)| {
                let deadline_ms = hash.deadline_ms(&field);
                output.number(deadline_ms.map_or(0, |time_ms| time_ms.abs_diff(earliest_ms) + 1));
                write_pair(output, &field, &value)
            })
        }
    }
}

fn write_pair(output: &mut Output<impl Write>, field: &[u8], value: &[u8]) -> io::Result<()> {
    output.string(field)?;
    output.string(value)
}
