//! The globals and Lua libraries that scripts can use.

mod base;
mod bit;
mod json;
mod message_pack;
mod packing;
mod pattern;
pub mod random;
mod redis;
pub mod register;
mod strings;

use super::lua::{Lua, Register};
use super::views;

#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    Scripts,
    Functions,
}

/// Turns a new interpreter into the sandbox: installs the libraries and makes them read-only.
pub fn install(lua: &mut Lua, dialect: Dialect) {
    views::prepare(lua);
    lua.push_globals();
    base::install(lua);
    amend(lua, "table", base::install_table_guards);
    amend(lua, "coroutine", base::install_coroutine_guards);
    amend(lua, "string", strings::install);
    amend(lua, "math", random::install);
    add(lua, "bit", bit::install);
    add(lua, "cjson", json::install);
    add(lua, "cmsgpack", message_pack::install);
    add(lua, "struct", packing::install);
    add_server_api(lua, |lua| redis::install(lua, dialect));
    protect_globals(lua);
    protect_string_metatable(lua);

    lua.push_table(0, 1);
    add_server_api(lua, |lua| {
        redis::install_basics(lua);
        lua.set_functions(&[("register_function", register::register_function)]);
        views::make_strict(lua);
    });
    views::make_strict(lua);
    lua.push_copy(-1);
    lua.set_register(Register::LibraryGlobals);
    views::protect(lua);
}

fn add(lua: &mut Lua, name: &str, fill: impl FnOnce(&mut Lua)) {
    lua.push_table(0, 0);
    fill(lua);
    lua.set_field(-2, name);
}

/// Adds the server's API under Redis's name for it, `redis`, and under Valkey's, `server`.
fn add_server_api(lua: &mut Lua, fill: impl FnOnce(&mut Lua)) {
    add(lua, "redis", fill);
    lua.push_field(-1, "redis");
    lua.set_field(-2, "server");
}

fn amend(lua: &mut Lua, name: &str, change: fn(&mut Lua)) {
    lua.push_field(-1, name);
    change(lua);
    lua.pop(1);
}

/// Makes scripts use a read-only view of the table of globals, which is on top of the stack.
fn protect_globals(lua: &mut Lua) {
    views::make_strict(lua);
    lua.push_copy(-1);
    lua.set_register(Register::Globals);
    lua.push_copy(-1);
    views::protect(lua);
    lua.push_copy(-1);
    lua.set_field(-3, "_G");
    lua.push_metatable(-1);
    lua.push_table(0, 0);
    views::disguise_metatable(lua);
    lua.set_register(Register::Environment);
    lua.set_globals();
}

fn protect_string_metatable(lua: &mut Lua) {
    lua.push_string("");
    lua.push_metatable(-1);
    lua.push_table(0, 1);
    lua.push_field(-2, "__index");
    lua.set_field(-2, "__index");
    views::disguise_metatable(lua);
    lua.pop(2);
}
