//! The sandbox's changes to Lua's base, table and coroutine libraries: functions that are removed,
//! replaced or guarded.

use std::ffi::CString;

use crate::scripting::lua::{Lua, MAX_SOURCE_LEN, Outcome, Raise, Register, Value};
use crate::scripting::views::{self, refuse_view, see_through_view};

/// Globals that the sandbox removes. `_G` is added back later, as a read-only view.
const REMOVED: [&str; 7] = ["_G", "dofile", "getfenv", "loadfile", "newproxy", "print", "setfenv"];

/// No table can really hold more items than this, but `#` can report more for a table with holes.
const MAX_TABLE_LEN: i64 = 1 << 27;
const CALL_WORK: usize = 10;

pub fn install(lua: &mut Lua) {
    lua.set_values(&REMOVED.map(|name| (name, Value::Nil)));
    lua.push_field(-1, "next");
    lua.set_register(Register::Next);
    lua.guard_functions(&[
        ("next", see_through_view),
        ("rawget", see_through_view),
        ("rawset", refuse_view),
        ("setmetatable", refuse_view),
    ]);
    lua.push_field(-1, "next");
    lua.set_register(Register::NextInView);
    lua.set_functions(&[
        ("collectgarbage", collectgarbage),
        ("load", load),
        ("loadstring", loadstring),
        ("pairs", views::pairs),
        ("pcall", pcall),
        ("unpack", unpack),
        ("xpcall", xpcall),
    ]);
}

pub fn install_table_guards(lua: &mut Lua) {
    lua.guard_functions(&[
        ("insert", guard_insert),
        ("remove", check_table_len),
        ("sort", guard_list_loop),
        ("foreachi", guard_list_loop),
        ("foreach", watch_callback),
    ]);
}

/// Lua's instruction hook, which lets the server stop a script, runs after a fixed number of VM
/// instructions. Each new coroutine starts that count at zero, so a script that ran many short
/// coroutines would never trigger the hook. Creating a coroutine therefore runs the hook's checks.
pub fn install_coroutine_guards(lua: &mut Lua) {
    lua.guard_functions(&[
        ("create", check_in),
        ("wrap", check_in),
        ("resume", |lua| lua.runtime().check_not_stopped()),
    ]);
}

fn check_in(lua: &mut Lua) -> Outcome {
    lua.runtime().check_in()?;
    lua.check_memory()
}

/// Rejects a table whose length is absurdly large, because the C loops in Lua's table library
/// cannot be interrupted.
fn check_table_len(lua: &mut Lua) -> Outcome {
    lua.check_table(1)?;
    if lua.len(1) as i64 > MAX_TABLE_LEN {
        Err(Raise::argument(1, "table is too long"))
    } else {
        Ok(())
    }
}

fn guard_list_loop(lua: &mut Lua) -> Outcome {
    check_table_len(lua)?;
    watch_callback(lua)
}

/// If the callback of `table.sort`, `table.foreach` or `table.foreachi` is a C or Rust function,
/// wraps the callback so that each call gives the server a chance to stop the script. Normally
/// Lua's instruction hook gives that chance. But a C loop that calls a C or Rust function runs no
/// VM instructions, however deeply such loops nest, so the hook would never run.
fn watch_callback(lua: &mut Lua) -> Outcome {
    if lua.is_native(2) {
        lua.push_copy(2);
        lua.push_function(call_watched, 1);
        lua.replace(2);
    }
    Ok(())
}

fn call_watched(lua: &mut Lua) -> Outcome<usize> {
    lua.runtime().check_in()?;
    lua.push_upvalue(1);
    lua.insert(1);
    lua.call(lua.top() - 1, Some(1)).map(|()| 1)
}

fn guard_insert(lua: &mut Lua) -> Outcome {
    const LEAST_POSITION: i64 = -(1 << 16);
    refuse_view(lua)?;
    if lua.top() != 3 {
        return Ok(());
    }
    check_table_len(lua)?;
    match lua.integer_argument(2)? {
        LEAST_POSITION..=0x7fff_ffff => Ok(()),
        _ => Err(Raise::argument(2, "position out of bounds")),
    }
}

/// unpack(table [, first [, last]])
fn unpack(lua: &mut Lua) -> Outcome<usize> {
    lua.check_table(1)?;
    let (first, last) = (lua.optional_integer(2, 1)?, lua.optional_integer(3, lua.len(1) as i64)?);
    if first > last {
        return Ok(0);
    }
    let count = usize::try_from(last.abs_diff(first).saturating_add(1)).unwrap_or(usize::MAX);
    if !lua.reserve(count) {
        return Err(Raise::message("too many results to unpack"));
    }
    for position in first..=last {
        match i32::try_from(position) {
            Ok(position @ 1..) => lua.push_item(1, position),
            _ => {
                lua.push_number(position as f64);
                lua.get(1);
            }
        }
    }
    Ok(count)
}

/// Calls the function at stack index 2 with the values above it as arguments, and returns whether
/// the call succeeded. On an error, overwrites the `true` at stack index 1 with `false`.
fn try_call(lua: &mut Lua) -> Outcome<bool> {
    lua.runtime().spend(CALL_WORK)?;
    match lua.call(lua.top() - 2, None) {
        Ok(()) => Ok(true),
        Err(Raise::Top) => {
            lua.push(Value::Boolean(false));
            lua.replace(1);
            Ok(false)
        }
        Err(error) => Err(error),
    }
}

/// pcall(function, ...)
///
/// As in Redis, an error table such as `redis.call` raises is returned as the text of its `err`
/// field.
fn pcall(lua: &mut Lua) -> Outcome<usize> {
    lua.check_present(1)?;
    lua.push(Value::Boolean(true));
    lua.insert(1);
    if !try_call(lua)? && lua.is_table(2) {
        lua.push_field(2, "err");
        if matches!(lua.value(3), Value::String(_) | Value::Number(_)) {
            lua.replace(2);
        }
        lua.truncate(2);
    }
    Ok(lua.top() as usize)
}

/// xpcall(function, handler)
///
/// Unlike in standard Lua, the handler runs after the stack has been unwound. Otherwise an error
/// from the instruction hook would run the handler inside the hook, where hooks are disabled and
/// nothing could stop the handler.
fn xpcall(lua: &mut Lua) -> Outcome<usize> {
    lua.check_present(2)?;
    lua.runtime().spend(CALL_WORK)?;
    lua.truncate(2);
    lua.push(Value::Boolean(true));
    lua.push_copy(1);
    match lua.call(0, None) {
        Ok(()) => Ok(lua.top() as usize - 2),
        Err(Raise::Top) => {
            lua.push(Value::Boolean(false));
            lua.push_copy(2);
            lua.push_copy(4);
            if lua.call(1, Some(1)).is_err() {
                lua.runtime().check_not_stopped()?;
                lua.pop(1);
                lua.push_string("error in error handling");
            }
            Ok(2)
        }
        Err(error) => Err(error),
    }
}

/// loadstring(source [, name])
fn loadstring(lua: &mut Lua) -> Outcome<usize> {
    let source = lua.string_argument(1)?;
    let name = if lua.is_nil(2) { source } else { lua.string_argument(2)? };
    let result = lua.compile(source, &chunk_name(name));
    function_or_message(lua, result)
}

/// load(reader [, name])
///
/// Reads all the pieces before compiling, so that no script code runs while the parser is active.
fn load(lua: &mut Lua) -> Outcome<usize> {
    if lua.value(1) != Value::Function {
        return Err(lua.type_error(1, "function"));
    }
    let name = chunk_name(if lua.is_nil(2) { b"=(load)" } else { lua.string_argument(2)? });
    let result = read_pieces(lua).and_then(|source| lua.compile(&source, &name));
    function_or_message(lua, result)
}

fn read_pieces(lua: &mut Lua) -> Outcome<Vec<u8>> {
    let mut source = Vec::new();
    while source.len() <= MAX_SOURCE_LEN {
        lua.runtime().spend(CALL_WORK)?;
        lua.push_copy(1);
        lua.holding(source.len(), |lua| lua.call(0, Some(1)))?;
        match lua.text(-1) {
            Some(piece @ [_, ..]) => source.extend_from_slice(piece),
            None if !lua.is_nil(-1) => {
                lua.push_string("reader function must return a string");
                return Err(Raise::Top);
            }
            _ => break,
        }
        lua.pop(1);
    }
    Ok(source)
}

/// Cuts a chunk name at its first NUL and at 256 bytes. Lua's error messages show less than that.
fn chunk_name(name: &[u8]) -> CString {
    let kept: Vec<_> = name.iter().copied().take(256).take_while(|&byte| byte != 0).collect();
    CString::new(kept).expect("the name was cut at its first NUL")
}

fn function_or_message(lua: &mut Lua, result: Outcome) -> Outcome<usize> {
    match result {
        Err(Raise::Top) => {
            lua.push(Value::Nil);
            lua.push_copy(-2);
            Ok(2)
        }
        _ => result.map(|()| 1),
    }
}

/// collectgarbage([option])
///
/// All scripts share the garbage collector, so options that would change its settings are accepted
/// but have no effect.
fn collectgarbage(lua: &mut Lua) -> Outcome<usize> {
    const DEFAULT_SETTING: f64 = 200.0;
    let option = if lua.is_nil(1) { b"collect" } else { lua.string_argument(1)? };
    if matches!(option, b"collect" | b"step") {
        lua.collect_garbage();
        lua.runtime().check_in()?;
    }
    lua.give(match option {
        b"collect" | b"stop" | b"restart" => Value::Number(0.0),
        b"step" => Value::Boolean(true),
        b"count" => Value::Number(lua.runtime().memory.used.get() as f64 / 1024.0),
        b"setpause" | b"setstepmul" => Value::Number(DEFAULT_SETTING),
        _ => {
            return Err(Raise::argument(
                1,
                format!("invalid option '{}'", String::from_utf8_lossy(option)),
            ));
        }
    })
}
