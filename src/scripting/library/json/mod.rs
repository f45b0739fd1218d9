//! The `cjson` library, with the same settings and error messages as Lua CJSON 2.1 in Redis.

mod decode;
mod encode;

use crate::scripting::lua::{Index, Lua, Native, Outcome, Raise, Value};

/// A setting's position in the settings table. Each `cjson` instance has its own table, which is
/// the upvalue of the instance's functions.
#[derive(Clone, Copy)]
enum Setting {
    SparseConvert = 1,
    SparseRatio,
    SparseSafe,
    EncodeMaxDepth,
    DecodeMaxDepth,
    NumberPrecision,
    KeepBuffer,
    /// Stored as an index into [`CHOICES`].
    EncodeInvalidNumbers,
    DecodeInvalidNumbers,
}

const DEFAULTS: [i32; 9] = [0, 2, 10, 1000, 1000, 14, 1, 0, 1];
const CHOICES: [&[u8]; 3] = [b"off", b"on", b"null"];
/// A hard limit on nesting, which overrides the depth settings so that recursion cannot overflow
/// the Rust stack.
const MAX_DEPTH: i32 = 2000;

const FUNCTIONS: &[(&str, Native)] = &[
    ("encode", encode::encode),
    ("decode", decode::decode),
    ("encode_sparse_array", encode_sparse_array),
    ("encode_max_depth", |lua| only_integer(lua, Setting::EncodeMaxDepth, i32::MAX)),
    ("decode_max_depth", |lua| only_integer(lua, Setting::DecodeMaxDepth, i32::MAX)),
    ("encode_number_precision", |lua| only_integer(lua, Setting::NumberPrecision, 14)),
    ("encode_keep_buffer", |lua| only_choice(lua, Setting::KeepBuffer, &CHOICES[..2])),
    ("encode_invalid_numbers", |lua| only_choice(lua, Setting::EncodeInvalidNumbers, &CHOICES)),
    ("decode_invalid_numbers", |lua| {
        only_choice(lua, Setting::DecodeInvalidNumbers, &CHOICES[..2])
    }),
    ("new", new),
];

pub fn install(lua: &mut Lua) {
    lua.push_table(DEFAULTS.len(), 0);
    for (position, value) in (1..).zip(DEFAULTS) {
        lua.push_number(value);
        lua.set_item(-2, position);
    }
    for &(name, function) in FUNCTIONS {
        lua.push_copy(-1);
        lua.push_function(function, 1);
        lua.set_field(-3, name);
    }
    lua.pop(1);
    lua.set_values(&[
        ("null", Value::Null),
        ("_NAME", Value::String(b"cjson")),
        ("_VERSION", Value::String(b"2.1.0")),
    ]);
}

/// cjson.new()
fn new(lua: &mut Lua) -> Outcome<usize> {
    lua.push_table(0, 0);
    install(lua);
    Ok(1)
}

impl Setting {
    fn get(self, lua: &mut Lua) -> i32 {
        lua.push_upvalue_item(1, self as u8);
        let value = lua.number(-1).unwrap_or_default();
        lua.pop(1);
        value as i32
    }

    fn set(self, lua: &mut Lua, value: i32) {
        lua.push_upvalue(1);
        lua.push_number(value);
        lua.set_item(-2, self as i32);
        lua.pop(1);
    }

    /// Sets this setting from the integer `argument`, unless the argument is nil. Pushes the
    /// setting's resulting value.
    fn update_integer(self, lua: &mut Lua, argument: Index, least: i32, most: i32) -> Outcome {
        let current = self.get(lua);
        let value = i32::try_from(lua.optional_integer(argument, current.into())?).ok();
        let value = value.filter(|value| (least..=most).contains(value));
        let value = value.ok_or_else(|| {
            Raise::argument(1, format!("expected integer between {least} and {most}"))
        })?;
        self.set(lua, value);
        lua.push_number(value);
        Ok(())
    }

    /// Sets this setting from the first argument, a boolean or one of `choices`, unless the
    /// argument is nil. Pushes the setting's resulting value.
    fn update_choice(self, lua: &mut Lua, choices: &[&[u8]]) -> Outcome {
        let value = match lua.value(1) {
            Value::Nil => self.get(lua) as usize,
            Value::Boolean(value) => value.into(),
            _ => {
                let word = lua.string_argument(1)?;
                let invalid = || {
                    Raise::argument(
                        1,
                        format!("invalid option '{}'", String::from_utf8_lossy(word)),
                    )
                };
                choices.iter().position(|&choice| choice == word).ok_or_else(invalid)?
            }
        };
        self.set(lua, value as i32);
        lua.push(if value < 2 {
            Value::Boolean(value == 1)
        } else {
            Value::String(choices[value])
        });
        Ok(())
    }
}

fn pad_arguments(lua: &mut Lua, count: Index) -> Outcome {
    if lua.top() > count {
        return Err(Raise::argument(count + 1, "found too many arguments"));
    }
    lua.truncate(count);
    Ok(())
}

fn check_one_argument(lua: &Lua) -> Outcome {
    if lua.top() == 1 { Ok(()) } else { Err(Raise::argument(1, "expected 1 argument")) }
}

fn only_integer(lua: &mut Lua, setting: Setting, most: i32) -> Outcome<usize> {
    pad_arguments(lua, 1)?;
    setting.update_integer(lua, 1, 1, most).map(|()| 1)
}

fn only_choice(lua: &mut Lua, setting: Setting, choices: &[&[u8]]) -> Outcome<usize> {
    pad_arguments(lua, 1)?;
    setting.update_choice(lua, choices).map(|()| 1)
}

/// cjson.encode_sparse_array([convert [, ratio [, safe]]])
fn encode_sparse_array(lua: &mut Lua) -> Outcome<usize> {
    pad_arguments(lua, 3)?;
    Setting::SparseConvert.update_choice(lua, &CHOICES[..2])?;
    Setting::SparseRatio.update_integer(lua, 2, 0, i32::MAX)?;
    Setting::SparseSafe.update_integer(lua, 3, 0, i32::MAX)?;
    Ok(3)
}
