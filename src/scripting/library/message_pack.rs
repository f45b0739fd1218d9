//! The `cmsgpack` library: converts between Lua values and MessagePack.

use rmp::{Marker, encode};

use crate::scripting::lua::{Lua, Outcome, Raise, Value, to_integer};

/// As in Redis, a table nested deeper than this is packed as nil, which also ends a cyclic table.
const MAX_PACKED_DEPTH: usize = 16;
const MAX_UNPACKED_DEPTH: usize = 1000;

pub fn install(lua: &mut Lua) {
    lua.set_functions(&[
        ("pack", pack),
        ("unpack", |lua| unpack(lua, 0, 0)),
        ("unpack_one", |lua| unpack(lua, 1, lua.optional_integer(2, 0)?)),
        ("unpack_limit", |lua| unpack(lua, lua.integer_argument(2)?, lua.optional_integer(3, 0)?)),
    ]);
    lua.set_values(&[
        ("_NAME", Value::String(b"cmsgpack")),
        ("_VERSION", Value::String(b"lua-cmsgpack 0.4.0")),
    ]);
}

/// cmsgpack.pack(value, ...)
fn pack(lua: &mut Lua) -> Outcome<usize> {
    if lua.top() == 0 {
        return Err(Raise::argument(0, "MessagePack pack needs input."));
    }
    let mut output = encode::ByteBuf::new();
    for argument in 1..=lua.top() {
        lua.push_copy(argument);
        write_value(lua, &mut output, 0)?;
    }
    lua.give(Value::String(output.as_slice()))
}

/// Pops the value on top of the Lua stack and appends its MessagePack to `output`. The encoder's
/// results are ignored because writing to memory cannot fail.
fn write_value(lua: &mut Lua, output: &mut encode::ByteBuf, depth: usize) -> Outcome {
    match lua.value(-1) {
        Value::Boolean(value) => _ = encode::write_bool(output, value),
        Value::Number(number) if to_integer(number) as f64 == number => {
            _ = encode::write_sint(output, to_integer(number))
        }
        Value::Number(number) if f64::from(number as f32) == number => {
            _ = encode::write_f32(output, number as f32)
        }
        Value::Number(number) => _ = encode::write_f64(output, number),
        Value::String(text) => {
            _ = encode::write_str_len(output, text.len() as u32);
            output.as_mut_vec().extend_from_slice(text);
        }
        Value::Table if depth < MAX_PACKED_DEPTH => write_table(lua, output, depth + 1)?,
        _ => _ = encode::write_nil(output),
    }
    lua.pop(1);
    lua.runtime().check_len(output.as_slice().len())?;
    lua.runtime().spend(1)
}

/// Writes the table on top of the stack as an array if its keys are exactly 1 to n, and otherwise
/// as a map.
fn write_table(lua: &mut Lua, output: &mut encode::ByteBuf, depth: usize) -> Outcome {
    if !lua.reserve(4) {
        return Err(Raise::argument(0, "Too many arguments for MessagePack pack."));
    }
    let mut greatest = 0.0_f64;
    let len = lua.for_each(-1, |lua| {
        greatest = match lua.value(-2) {
            Value::Number(key @ 1.0..) if key.fract() == 0.0 => greatest.max(key),
            _ => f64::INFINITY,
        };
        Ok(())
    })?;

    if greatest == len as f64 {
        _ = encode::write_array_len(output, len as u32);
        return (1..).take(len).try_for_each(|position| {
            lua.push_item(-1, position);
            write_value(lua, output, depth)
        });
    }
    _ = encode::write_map_len(output, len as u32);
    lua.for_each(-1, |lua| {
        lua.push_copy(-2);
        write_value(lua, output, depth)?;
        write_value(lua, output, depth)
    })
    .map(drop)
}

/// Unpacks up to `limit` values, starting at byte `offset`. The first Lua result is the offset of
/// the next value, or -1 at the end of the input, and the values follow. If `limit` and `offset`
/// are both 0, the results are all the values, with no offset in front.
fn unpack(lua: &mut Lua, limit: i64, offset: i64) -> Outcome<usize> {
    let input = lua.string_argument(1)?;
    let len = input.len();
    if limit < 0 || offset < 0 {
        return Err(Raise::message(format!(
            "Invalid request to unpack with offset of {offset} and limit of {limit}."
        )));
    }
    let rest = input.get(offset as usize..).ok_or_else(|| {
        Raise::message(format!("Start offset {offset} greater than input length {len}."))
    })?;
    let (mut reader, takes_all) = (Reader { rest }, limit == 0 && offset == 0);
    lua.truncate(1);
    while !reader.rest.is_empty() && (takes_all || i64::from(lua.top()) <= limit) {
        reader.push_value(lua, 0)?;
    }
    if !takes_all {
        lua.push_number(if reader.rest.is_empty() {
            -1.0
        } else {
            (len - reader.rest.len()) as f64
        });
        lua.insert(2);
    }
    Ok(lua.top() as usize - 1)
}

struct Reader<'a> {
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    fn take(&mut self, len: usize) -> Outcome<&'a [u8]> {
        self.rest.split_off(..len).ok_or_else(|| Raise::message("Missing bytes in input."))
    }

    fn unsigned(&mut self, len: usize) -> Outcome<u64> {
        Ok(self.take(len)?.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
    }

    /// Returns the number or length that is stored in `marker`, or in the bytes that follow it.
    fn operand(&mut self, marker: Marker) -> Outcome<u64> {
        use Marker::*;
        match marker {
            FixPos(value) | FixStr(value) | FixArray(value) | FixMap(value) => Ok(value.into()),
            U8 | I8 | Str8 => self.unsigned(1),
            U16 | I16 | Str16 | Array16 | Map16 => self.unsigned(2),
            U32 | I32 | F32 | Str32 | Array32 | Map32 => self.unsigned(4),
            U64 | I64 | F64 => self.unsigned(8),
            _ => Ok(0),
        }
    }

    fn push_value(&mut self, lua: &mut Lua, depth: usize) -> Outcome {
        use Marker::*;
        if depth > MAX_UNPACKED_DEPTH {
            return Err(Raise::message("Too many nested data structures in input."));
        }
        if !lua.reserve(2) {
            return Err(Raise::message(
                "stack overflow (too many return values at once; use unpack_one or unpack_limit \
                 instead.)",
            ));
        }
        let marker = Marker::from_u8(self.take(1)?[0]);
        let operand = self.operand(marker)?;
        match marker {
            Null => lua.push(Value::Nil),
            True | False => lua.push(Value::Boolean(marker == True)),
            FixPos(_) | U8 | U16 | U32 | U64 => lua.push_number(operand as f64),
            FixNeg(value) => lua.push_number(value),
            I8 => lua.push_number(operand as i8),
            I16 => lua.push_number(operand as i16),
            I32 => lua.push_number(operand as i32),
            I64 => lua.push_number(operand as i64 as f64),
            F32 => lua.push_number(f32::from_bits(operand as u32)),
            F64 => lua.push_number(f64::from_bits(operand)),
            FixStr(_) | Str8 | Str16 | Str32 => lua.push_string(self.take(operand as usize)?),
            FixArray(_) | Array16 | Array32 => {
                lua.push_table(0, 0);
                for position in (1..=i32::MAX).take(operand as usize) {
                    self.push_value(lua, depth + 1)?;
                    lua.set_item(-2, position);
                }
            }
            FixMap(_) | Map16 | Map32 => {
                lua.push_table(0, 0);
                for _ in 0..operand {
                    self.push_value(lua, depth + 1)?;
                    self.push_value(lua, depth + 1)?;
                    lua.set(-3)?;
                }
            }
            _ => return Err(Raise::message("Bad data format in input.")),
        }
        lua.check_memory()?;
        lua.runtime().spend(1)
    }
}
