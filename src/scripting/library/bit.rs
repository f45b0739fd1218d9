//! The `bit` library: bitwise operations on 32-bit integers.

use crate::scripting::lua::{Index, Lua, Outcome, Value};

pub fn install(lua: &mut Lua) {
    lua.set_functions(&[
        ("tobit", |lua| give(lua, word(lua, 1)?)),
        ("bnot", |lua| give(lua, !word(lua, 1)?)),
        ("bswap", |lua| give(lua, word(lua, 1)?.swap_bytes())),
        ("band", |lua| fold(lua, |left, right| left & right)),
        ("bor", |lua| fold(lua, |left, right| left | right)),
        ("bxor", |lua| fold(lua, |left, right| left ^ right)),
        ("lshift", |lua| shift(lua, u32::wrapping_shl)),
        ("rshift", |lua| shift(lua, u32::wrapping_shr)),
        ("arshift", |lua| {
            shift(lua, |word, count| word.cast_signed().wrapping_shr(count).cast_unsigned())
        }),
        ("rol", |lua| shift(lua, u32::rotate_left)),
        ("ror", |lua| shift(lua, u32::rotate_right)),
        ("tohex", tohex),
    ]);
}

/// Reads an argument as a 32-bit word: rounded to the nearest integer, modulo 2^32, as in Redis.
fn word(lua: &Lua, index: Index) -> Outcome<u32> {
    /// Adding 2^52 + 2^51 to a number rounds it, and leaves the integer in the low mantissa bits.
    const BIAS: f64 = (3_u64 << 51) as f64;
    Ok((lua.number_argument(index)? + BIAS).to_bits() as u32)
}

fn give(lua: &Lua, word: u32) -> Outcome<usize> {
    lua.give(Value::Number(word.cast_signed().into()))
}

fn fold(lua: &Lua, combine: fn(u32, u32) -> u32) -> Outcome<usize> {
    let step = |result, index| word(lua, index).map(|word| combine(result, word));
    give(lua, (2..=lua.top()).try_fold(word(lua, 1)?, step)?)
}

fn shift(lua: &Lua, apply: fn(u32, u32) -> u32) -> Outcome<usize> {
    give(lua, apply(word(lua, 1)?, word(lua, 2)?))
}

/// bit.tohex(word [, digits])
///
/// A negative `digits` selects upper case.
fn tohex(lua: &mut Lua) -> Outcome<usize> {
    let value = word(lua, 1)?;
    let digits = if lua.top() < 2 { 8 } else { word(lua, 2)?.cast_signed() };
    let text = if digits < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    lua.give(Value::String(&text.as_bytes()[8 - digits.unsigned_abs().min(8) as usize..]))
}
