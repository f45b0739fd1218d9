//! The `struct` library: packs Lua values into binary records, and unpacks them.

use crate::scripting::lua::{Lua, Outcome, Raise, Value, to_integer};

const MAX_INTEGER_LEN: usize = 32;
const MAX_ALIGNMENT: usize = 8;

pub fn install(lua: &mut Lua) {
    lua.set_functions(&[("pack", pack), ("unpack", unpack), ("size", size)]);
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// A fixed-length string (`cN`). `c0` packs a whole string, and unpacks as many bytes as the
    /// previously unpacked value says.
    Characters,
    /// A NUL-terminated string (`s`).
    Terminated,
}

/// A cursor over a format string, with the byte order and alignment that the options so far have
/// set.
struct Format<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn of(lua: &mut Lua<'a>) -> Outcome<Self> {
        let rest = lua.string_argument(1)?;
        lua.runtime().spend(rest.len())?;
        Ok(Self { rest, is_big_endian: cfg!(target_endian = "big"), alignment: 1 })
    }

    /// Returns the kind and length of the next field, and rounds `offset` up to the field's
    /// alignment.
    fn next_field(&mut self, offset: &mut usize) -> Outcome<Option<(Kind, usize)>> {
        while let Some(&option @ 1..) = self.rest.split_off_first() {
            let integer = if option.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, len) = match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.count(4)? {
                    len @ ..=MAX_INTEGER_LEN => (integer, len),
                    len => {
                        return Err(Raise::message(format!(
                            "integral size {len} is larger than limit of {MAX_INTEGER_LEN}"
                        )));
                    }
                },
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Characters, self.count(1)?),
                b's' => (Kind::Terminated, 0),
                _ => {
                    self.apply_setting(option)?;
                    continue;
                }
            };
            if kind != Kind::Characters && len > 0 {
                let unit = len.min(self.alignment);
                *offset += (unit - (*offset & (unit - 1))) & (unit - 1);
            }
            return Ok(Some((kind, len)));
        }
        Ok(None)
    }

    fn apply_setting(&mut self, option: u8) -> Outcome {
        match option {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = option == b'>',
            b'!' => match self.count(MAX_ALIGNMENT)? {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                other => {
                    return Err(Raise::message(format!("alignment {other} is not a power of 2")));
                }
            },
            _ => {
                return Err(Raise::argument(
                    1,
                    format!("invalid format option '{}'", char::from(option)),
                ));
            }
        }
        Ok(())
    }

    fn count(&mut self, default: usize) -> Outcome<usize> {
        let digits;
        (digits, self.rest) =
            self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        if digits.is_empty() {
            return Ok(default);
        }
        let count = String::from_utf8_lossy(digits).parse::<i32>();
        count.map(|count| count as usize).map_err(|_| Raise::message("integral size overflow"))
    }

    /// Converts a number's bytes between little-endian and the format's byte order.
    fn reorder(&self, bytes: &mut [u8]) {
        if self.is_big_endian {
            bytes.reverse();
        }
    }
}

/// struct.pack(format, ...)
fn pack(lua: &mut Lua) -> Outcome<usize> {
    let mut format = Format::of(lua)?;
    let (mut output, mut offset, mut argument) = (Vec::new(), 0, 1);
    while let Some((kind, len)) = format.next_field(&mut offset)? {
        output.resize(offset, 0);
        argument += i32::from(kind != Kind::Padding);
        match kind {
            Kind::Padding => output.push(0),
            Kind::Characters | Kind::Terminated => {
                let text = lua.string_argument(argument)?;
                let field = if len == 0 { Some(text) } else { text.get(..len) };
                output.extend_from_slice(
                    field.ok_or_else(|| Raise::argument(argument + 1, "string too short"))?,
                );
                output.extend((kind == Kind::Terminated).then_some(0));
            }
            _ => {
                let bits = match (lua.number_argument(argument)?, kind, len) {
                    (number, Kind::Float, 4) => (number as f32).to_bits().into(),
                    (number, Kind::Float, _) => number.to_bits(),
                    (number @ 0.0.., ..) => number as u64,
                    (number, ..) => to_integer(number).cast_unsigned(),
                };
                output.extend(bits.to_le_bytes());
                output.resize(offset + len, 0);
                format.reorder(&mut output[offset..]);
            }
        }
        offset = output.len();
        lua.runtime().check_len(offset)?;
    }
    lua.give(Value::String(&output))
}

/// struct.unpack(format, data [, start])
///
/// The last result is the position of the first byte that was not read.
fn unpack(lua: &mut Lua) -> Outcome<usize> {
    let (mut format, data) = (Format::of(lua)?, lua.string_argument(2)?);
    let mut offset = match lua.optional_integer(3, 1)? {
        0 => return Err(Raise::argument(3, "offset must be 1 or greater")),
        start => usize::try_from(start).unwrap_or(isize::MAX as usize) - 1,
    };
    let (too_short, base) = (|| Raise::argument(2, "data string too short"), lua.top());
    while let Some((kind, mut len)) = format.next_field(&mut offset)? {
        let rest = data.get(offset..).ok_or_else(too_short)?;
        if !lua.reserve(2) {
            return Err(Raise::message("stack overflow (too many results)"));
        }
        if kind == Kind::Terminated {
            len = 1 + memchr::memchr(0, rest)
                .ok_or_else(|| Raise::message("unfinished string in data"))?;
        } else if (kind, len) == (Kind::Characters, 0) {
            let previous = lua.number(-1).filter(|_| lua.top() > base);
            let previous =
                previous.ok_or_else(|| Raise::message("format 'c0' needs a previous size"))?;
            len = usize::try_from(to_integer(previous)).map_err(|_| too_short())?;
            lua.pop(1);
        }
        let field = rest.get(..len).ok_or_else(too_short)?;
        match kind {
            Kind::Padding => {}
            Kind::Characters => lua.push_string(field),
            Kind::Terminated => lua.push_string(&field[..len - 1]),
            _ => lua.push_number(read_number(&format, kind, field)),
        }
        offset += len;
    }
    lua.push_number(offset as f64 + 1.0);
    Ok((lua.top() - base) as usize)
}

fn read_number(format: &Format, kind: Kind, field: &[u8]) -> f64 {
    let mut bytes = [0; MAX_INTEGER_LEN];
    bytes[..field.len()].copy_from_slice(field);
    format.reorder(&mut bytes[..field.len()]);
    let bits =
        u64::from_le_bytes(*bytes.first_chunk().expect("the buffer holds more than 8 bytes"));
    let unused = 64 - 8 * field.len().clamp(1, 8);
    match (kind, field.len()) {
        (Kind::Float, 4) => f32::from_bits(bits as u32).into(),
        (Kind::Float, _) => f64::from_bits(bits),
        (Kind::Signed, _) => (bits.cast_signed() << unused >> unused) as f64,
        _ => bits as f64,
    }
}

/// struct.size(format)
fn size(lua: &mut Lua) -> Outcome<usize> {
    let (mut format, mut offset) = (Format::of(lua)?, 0);
    while let Some(field) = format.next_field(&mut offset)? {
        offset += match field {
            (Kind::Terminated, _) => {
                return Err(Raise::argument(1, "option 's' has no fixed size"));
            }
            (Kind::Characters, 0) => {
                return Err(Raise::argument(1, "option 'c0' has no fixed size"));
            }
            (_, len) => len,
        };
    }
    lua.give(Value::Number(offset as f64))
}
