//! `cjson.encode`: writes Lua values as JSON.

use super::{CHOICES, MAX_DEPTH, Setting, check_one_argument};
use crate::scripting::lua::{Lua, Outcome, Raise, Value};

/// cjson.encode(value)
pub fn encode(lua: &mut Lua) -> Outcome<usize> {
    check_one_argument(lua)?;
    let mut encoder = Encoder {
        output: Vec::with_capacity(128),
        max_depth: Setting::EncodeMaxDepth.get(lua).min(MAX_DEPTH),
        precision: Setting::NumberPrecision.get(lua),
        invalid_numbers: CHOICES[Setting::EncodeInvalidNumbers.get(lua) as usize],
    };
    encoder.value(lua, 0)?;
    lua.give(Value::String(&encoder.output))
}

struct Encoder {
    output: Vec<u8>,
    max_depth: i32,
    precision: i32,
    invalid_numbers: &'static [u8],
}

fn cannot_serialise(type_name: &str, reason: &str) -> Raise {
    Raise::message(format!("Cannot serialise {type_name}: {reason}"))
}

impl Encoder {
    /// Pops the value on top of the Lua stack and appends its JSON to the output.
    fn value(&mut self, lua: &mut Lua, depth: i32) -> Outcome {
        match lua.value(-1) {
            Value::Nil | Value::Null => self.output.extend_from_slice(b"null"),
            Value::Boolean(value) => {
                self.output.extend_from_slice(if value { b"true" } else { b"false" })
            }
            Value::Number(number) => self.number(number)?,
            Value::String(text) => self.string(lua, text)?,
            Value::Table => self.table(lua, depth + 1)?,
            _ => return Err(cannot_serialise(lua.type_name(-1), "type not supported")),
        }
        lua.pop(1);
        lua.runtime().check_len(self.output.len())?;
        lua.runtime().spend(1)
    }

    fn number(&mut self, number: f64) -> Outcome {
        match self.invalid_numbers {
            _ if number.is_finite() => write_general(&mut self.output, number, self.precision),
            b"off" => return Err(cannot_serialise("number", "must not be NaN or Inf")),
            b"on" => self.output.extend(number.to_string().to_lowercase().bytes()),
            _ => self.output.extend_from_slice(b"null"),
        }
        Ok(())
    }

    fn string(&mut self, lua: &Lua, mut text: &[u8]) -> Outcome {
        lua.runtime().spend(text.len())?;
        self.output.push(b'"');
        while let Some(special) =
            text.iter().position(|byte| matches!(byte, ..b' ' | b'"' | b'\\' | b'/' | 0x7f))
        {
            self.output.extend_from_slice(&text[..special]);
            self.output.push(b'\\');
            match text[special] {
                byte @ (b'"' | b'\\' | b'/') => self.output.push(byte),
                0x08 => self.output.push(b'b'),
                0x0c => self.output.push(b'f'),
                b'\n' => self.output.push(b'n'),
                b'\r' => self.output.push(b'r'),
                b'\t' => self.output.push(b't'),
                byte => self.output.extend(format!("u{byte:04x}").bytes()),
            }
            text = &text[special + 1..];
            lua.runtime().check_len(self.output.len())?;
        }
        self.output.extend_from_slice(text);
        self.output.push(b'"');
        Ok(())
    }

    fn table(&mut self, lua: &mut Lua, depth: i32) -> Outcome {
        if depth > self.max_depth || !lua.reserve(4) {
            return Err(Raise::message(format!("Cannot serialise, excessive nesting ({depth})")));
        }
        let len = array_len(lua)?;
        let [open, close] = if len > 0 { *b"[]" } else { *b"{}" };
        self.output.push(open);
        if len > 0 {
            for position in 1..=len {
                lua.push_item(-1, position);
                self.value(lua, depth)?;
                self.output.push(b',');
            }
        } else {
            lua.for_each(-1, |lua| self.member(lua, depth))?;
        }
        self.output.pop_if(|last| *last == b',');
        self.output.push(close);
        Ok(())
    }

    fn member(&mut self, lua: &mut Lua, depth: i32) -> Outcome {
        match lua.value(-2) {
            Value::String(key) => self.string(lua, key)?,
            Value::Number(key) => {
                self.output.push(b'"');
                self.number(key)?;
                self.output.push(b'"');
            }
            _ => {
                return Err(cannot_serialise(
                    lua.type_name(-2),
                    "table key must be a number or string",
                ));
            }
        }
        self.output.push(b':');
        self.value(lua, depth)?;
        self.output.push(b',');
        Ok(())
    }
}

/// Returns the array length of the table on top of the stack, or 0 if the table must be encoded as
/// a JSON object. Fails for an excessively sparse array, unless the settings convert those to
/// objects.
fn array_len(lua: &mut Lua) -> Outcome<i32> {
    let mut len = 0.0_f64;
    let count = lua.for_each(-1, |lua| match lua.value(-2) {
        Value::Number(key @ 1.0..=2_147_483_647.0) if key.fract() == 0.0 => {
            len = len.max(key);
            Ok(())
        }
        _ => Err(()),
    });
    let Ok(count) = count else { return Ok(0) };
    let mut setting = |setting: Setting| f64::from(setting.get(lua));
    let ratio = setting(Setting::SparseRatio);
    if ratio == 0.0 || len <= count as f64 * ratio || len <= setting(Setting::SparseSafe) {
        Ok(len as i32)
    } else if setting(Setting::SparseConvert) == 0.0 {
        Err(cannot_serialise("table", "excessively sparse array"))
    } else {
        Ok(0)
    }
}

/// Writes a finite number as C's `%.{precision}g` does.
fn write_general(output: &mut Vec<u8>, number: f64, precision: i32) {
    if number != 0.0 && number.fract() == 0.0 && number.abs() < 10_f64.powi(precision) {
        return output.extend_from_slice(itoa::Buffer::new().format(number as i64).as_bytes());
    }
    let scientific = format!("{number:.*e}", precision as usize - 1);
    let (digits, exponent) = scientific.split_once('e').expect("the notation has an exponent");
    let exponent: i32 = exponent.parse().expect("an exponent is an integer");
    let mut write_trimmed = |digits: &str| {
        let trimmed = if digits.contains('.') {
            digits.trim_end_matches('0').trim_end_matches('.')
        } else {
            digits
        };
        output.extend_from_slice(trimmed.as_bytes());
    };
    if (-4..precision).contains(&exponent) {
        write_trimmed(&format!("{number:.*}", (precision - 1 - exponent) as usize));
    } else {
        write_trimmed(digits);
        output.extend(format!("e{exponent:+03}").bytes());
    }
}
