//! `redis.register_function`, with which a function library declares its functions.

use std::collections::BTreeMap;

use super::redis::raise_error;
use crate::scripting::flags::{Flags, check_name};
use crate::scripting::lua::{Lua, Outcome, Reference, Value};

pub type Registrations = BTreeMap<String, Registration>;

pub struct Registration {
    pub code: Reference,
    pub flags: Flags,
    pub description: Option<Vec<u8>>,
}

type ErrorMessage = &'static str;

/// redis.register_function(name, callback)
///
/// Also accepts one table with the fields `function_name`, `callback`, `flags` and `description`.
pub fn register_function(lua: &mut Lua) -> Outcome<usize> {
    let runtime = lua.runtime();
    let (name, registration) = read_arguments(lua).map_err(|message| raise_error(lua, message))?;
    // The Rust copies of the name and description live as long as the function, so they count
    // against the script memory limit.
    let registered_len = &runtime.session.registered_len;
    registered_len.set(
        registered_len.get()
            + name.len()
            + registration.description.as_ref().map_or(0, Vec::len)
            + size_of::<Registration>(),
    );
    runtime.check_len(registered_len.get())?;
    let result = match runtime.session.registrations.borrow_mut().as_mut() {
        None => Err("redis.register_function can only be called on FUNCTION LOAD command"),
        Some(registered) if registered.contains_key(&name) => {
            Err("Function already exists in the library")
        }
        Some(registered) => Ok(registered.insert(name, registration)),
    };
    result.map(|_| 0).map_err(|message| raise_error(lua, message))
}

fn read_arguments(lua: &mut Lua) -> Result<(String, Registration), ErrorMessage> {
    match lua.top() {
        1 if lua.is_table(1) => read_named_arguments(lua),
        1 => {
            Err("calling redis.register_function with a single argument is only applicable to Lua \
                  table (representing named arguments).")
        }
        2 => {
            let name =
                lua.text(1).ok_or("first argument to redis.register_function must be a string")?;
            if lua.value(2) != Value::Function {
                return Err("second argument to redis.register_function must be a function");
            }
            Ok((
                check_name(name)?,
                Registration { code: lua.reference(2), flags: Flags::empty(), description: None },
            ))
        }
        _ => Err("wrong number of arguments to redis.register_function"),
    }
}

fn read_named_arguments(lua: &mut Lua) -> Result<(String, Registration), ErrorMessage> {
    let (mut name, mut code, mut flags, mut description) = (None, None, Flags::empty(), None);
    lua.for_each(1, |lua| {
        let key = match lua.value(-2) {
            Value::String(key) => key.to_ascii_lowercase(),
            Value::Number(_) => Vec::new(),
            _ => return Err("named argument key given to redis.register_function is not a string"),
        };
        let text = |message| lua.text(-1).map(<[u8]>::to_vec).ok_or(message);
        match &key[..] {
            b"function_name" => {
                name = Some(text(
                    "function_name argument given to redis.register_function must be a string",
                )?)
            }
            b"description" => {
                description = Some(text(
                    "description argument given to redis.register_function must be a string",
                )?)
            }
            b"callback" if lua.value(-1) == Value::Function => code = Some(lua.reference(-1)),
            b"callback" => {
                return Err(
                    "callback argument given to redis.register_function must be a function",
                );
            }
            b"flags" => flags = read_flags(lua)?,
            _ => return Err("unknown argument given to redis.register_function"),
        }
        Ok(())
    })?;
    let name = name.ok_or("redis.register_function must get a function name argument")?;
    let code = code.ok_or("redis.register_function must get a callback argument")?;
    Ok((check_name(&name)?, Registration { code, flags, description }))
}

fn read_flags(lua: &mut Lua) -> Result<Flags, ErrorMessage> {
    if !lua.is_table(-1) {
        return Err(
            "flags argument to redis.register_function must be a table representing function flags",
        );
    }
    let mut flags = Flags::empty();
    for position in 1.. {
        lua.push_item(-1, position);
        if lua.is_nil(-1) {
            break;
        }
        flags |= lua
            .text(-1)
            .and_then(|name| Flags::named(&name.to_ascii_lowercase()))
            .ok_or("unknown flag given")?;
        lua.pop(1);
    }
    Ok(flags)
}
