//! Read-only tables, which Lua 5.1 lacks.
//!
//! A script never holds a table that outlives it, only a view of it: an empty table whose hidden
//! metatable reads from the original and refuses writes. The few functions that ignore metatables
//! have guards, from here.

use std::convert::Infallible;

use super::lua::{Index, Lua, Outcome, Raise, Register, Value};
use super::quoting;

/// Makes the table of originals.
pub fn prepare(lua: &mut Lua) {
    lua.push_table(0, 0);
    lua.set_register(Register::Originals);
}

/// Replaces the table on top with a view of it. The tables in it are replaced with views too.
pub fn protect(lua: &mut Lua) {
    let original = lua.top();
    assert!(lua.reserve(10));
    let Ok(_) = lua.for_each(original, |lua| {
        if lua.is_table(-1) {
            protect(lua);
            lua.push_copy(-2);
            lua.insert(lua.top() - 1);
            lua.set(original).expect("it is a key already");
        }
        Ok::<_, Infallible>(())
    });
    lua.push_table(0, 0);
    lua.push_table(0, 3);
    lua.push_copy(original);
    lua.set_field(-2, "__index");
    lua.set_functions(&[("__newindex", |_| Err(refusal()))]);
    lua.set_values(&[("__metatable", Value::Boolean(false))]);
    lua.set_metatable(-2);
    record_original(lua, original + 1, original);
    lua.replace(original);
}

fn record_original(lua: &mut Lua, view: Index, original: Index) {
    lua.push_register(Register::Originals);
    lua.push_copy(view);
    lua.push_copy(original);
    lua.set(-3).expect("a table is a valid key");
    lua.pop(1);
}

/// Pops a table, and has `getmetatable` answer with a view of it instead of the metatable below it.
pub fn disguise_metatable(lua: &mut Lua) {
    protect(lua);
    lua.set_field(-2, "__metatable");
}

/// Has the table on top raise an error for a name that it lacks.
pub fn make_strict(lua: &mut Lua) {
    lua.push_table(0, 1);
    lua.set_functions(&[("__index", |lua| {
        let name = lua.text(2).unwrap_or(b"?");
        Err(Raise::message(quoting(
            "Script attempted to access nonexistent global variable '",
            name,
            "'",
        )))
    })]);
    lua.set_metatable(-2);
}

/// Has the view of the globals show those in `register`.
pub fn switch_globals(lua: &mut Lua, register: Register) {
    lua.push_register(Register::Environment);
    lua.push_register(register);
    lua.set_field(-2, "__index");
    lua.pop(1);
}

fn refusal() -> Raise {
    Raise::message("Attempt to modify a readonly table")
}

/// Pushes the original of the first argument, if that is a view.
#[inline]
fn push_original(lua: &mut Lua) -> bool {
    if !lua.push_metatable(1) {
        return false;
    }
    lua.push_register(Register::Originals);
    lua.push_copy(1);
    lua.get(-2);
    lua.replace(-3);
    let is_view = lua.is_table(-2);
    lua.pop(if is_view { 1 } else { 2 });
    is_view
}

/// The guard of a function that changes its first argument.
pub fn refuse_view(lua: &mut Lua) -> Outcome {
    if push_original(lua) { Err(refusal()) } else { Ok(()) }
}

/// The guard of a function that reads from its first argument, and does not return it.
pub fn see_through_view(lua: &mut Lua) -> Outcome {
    if push_original(lua) {
        lua.replace(1);
    }
    Ok(())
}

/// pairs(table)
pub fn pairs(lua: &mut Lua) -> Outcome<usize> {
    lua.check_table(1)?;
    let next = if push_original(lua) { Register::NextInView } else { Register::Next };
    lua.push_register(next);
    lua.push_copy(1);
    lua.push(Value::Nil);
    Ok(3)
}
