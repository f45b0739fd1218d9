//! Read-only tables, which Lua 5.1 lacks.
//!
//! A script never gets a table that is shared with other scripts, such as `_G` or `string`. It gets
//! a *view*: an empty table whose hidden metatable reads from the original table and rejects
//! writes. Functions that bypass metatables, such as `rawset` and `next`, are wrapped with the
//! guards in this module.

use std::convert::Infallible;

use super::lua::{Index, Lua, Outcome, Raise, Register, Value};
use super::quoting;

/// Creates the registry table that maps each view to its original table.
pub fn prepare(lua: &mut Lua) {
    lua.push_table(0, 0);
    lua.set_register(Register::Originals);
}

/// Replaces the table on top of the stack with a read-only view of it. Tables nested in the table
/// are replaced with views too.
pub fn protect(lua: &mut Lua) {
    let original = lua.top();
    assert!(lua.reserve(10));
    let Ok(_) = lua.for_each(original, |lua| {
        if lua.is_table(-1) {
            protect(lua);
            lua.push_copy(-2);
            lua.insert(lua.top() - 1);
            lua.set(original).expect("an existing key is valid");
        }
        Ok::<_, Infallible>(())
    });
    lua.push_table(0, 0);
    lua.push_table(0, 3);
    lua.push_copy(original);
    lua.set_field(-2, "__index");
    lua.set_functions(&[("__newindex", |_| Err(read_only_error()))]);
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

/// Pops a decoy table, and stores a view of it as the `__metatable` field of the metatable below it
/// on the stack. `getmetatable` then returns the decoy and not the real metatable.
pub fn disguise_metatable(lua: &mut Lua) {
    protect(lua);
    lua.set_field(-2, "__metatable");
}

/// Makes reading a missing field of the table on top of the stack raise Redis's error about a
/// nonexistent global variable.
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

/// Makes the scripts' read-only `_G` read from the table of globals in `register`.
pub fn switch_globals(lua: &mut Lua, register: Register) {
    lua.push_register(Register::Environment);
    lua.push_register(register);
    lua.set_field(-2, "__index");
    lua.pop(1);
}

fn read_only_error() -> Raise {
    Raise::message("Attempt to modify a readonly table")
}

/// If the first argument is a view, pushes its original table and returns true.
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

/// A guard for functions that modify their first argument: fails if that argument is a view.
pub fn refuse_view(lua: &mut Lua) -> Outcome {
    if push_original(lua) { Err(read_only_error()) } else { Ok(()) }
}

/// A guard for functions that read their first argument raw: replaces a view with its original
/// table. The guarded function must not return that argument, or the script could modify it.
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
