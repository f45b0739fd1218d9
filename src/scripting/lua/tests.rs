//! Misusing the safe interface must panic or be harmless, and never reach Lua's unchecked C API.
//!
//! A debug build of Lua aborts on a broken API rule, so a missing check fails the whole test run.

use std::panic::{AssertUnwindSafe, catch_unwind};

use mlua_sys as ffi;

use super::{Lua, Machine, Outcome, Raise, Register, Value};
use crate::scripting::Budget;

type Action = fn(&mut Lua);

const BAD_INDEX: &str = "no Lua value is at this stack index";
const NOT_REMOVABLE: &str = "missing or pinned";
const STACK_FULL: &str = "the Lua stack is full";

/// Runs `action` on the empty stack of a new interpreter that has no sandbox installed.
fn with_lua(action: impl FnOnce(&mut Lua)) {
    let mut budget = Budget { memory: 64 << 20, deadline: None };
    Machine::new(|_| {}).enter(&mut budget, action).unwrap();
}

#[track_caller]
fn assert_panics(lua: &mut Lua, expected: &str, misuse: impl FnOnce(&mut Lua)) {
    let panic = catch_unwind(AssertUnwindSafe(|| misuse(lua))).expect_err("the misuse was allowed");
    let message = panic.downcast_ref::<&str>().expect("the checks panic with fixed messages");
    assert!(message.contains(expected), "{message}");
}

/// Pushes the first result of running `source`.
fn evaluate(lua: &mut Lua, source: &str) {
    lua.compile(source.as_bytes(), c"test").unwrap();
    lua.call(0, Some(1)).unwrap();
}

#[test]
fn pushes_grow_the_stack_and_panic_at_luas_limit() {
    let pushes: [Action; 12] = [
        |lua| lua.push_string("text"),
        |lua| lua.push_copy(1),
        |lua| lua.push_table(0, 0),
        |lua| lua.push_item(1, 1),
        |lua| lua.push_field(1, "name"),
        |lua| assert!(lua.push_metatable(1)),
        |lua| lua.push_globals(),
        |lua| lua.push_register(Register::Globals),
        |lua| lua.push_function(|_| Ok(0), 0),
        |lua| lua.compile(b"", c"test").unwrap(),
        |lua| assert!(lua.compile(b"(", c"test").is_err()),
        |lua| lua.truncate(lua.top() + 1),
    ];
    for push in pushes {
        with_lua(|lua| {
            evaluate(lua, "return setmetatable({}, {})");
            (1..100).for_each(|_| push(lua));
            assert_eq!(lua.top(), 100);
            lua.truncate(8000);
            assert_panics(lua, STACK_FULL, push);
        });
    }
}

#[test]
fn a_call_makes_room_for_its_results_and_for_pushes_after_them() {
    with_lua(|lua| {
        lua.compile(b"return ('x'):rep(500):byte(1, -1)", c"test").unwrap();
        lua.push_copy(1);
        lua.push_copy(1);
        assert_panics(lua, STACK_FULL, |lua| _ = lua.call(0, Some(9000)));
        assert_panics(lua, "negative", |lua| _ = lua.call(0, Some(-2)));
        lua.call(0, Some(600)).unwrap();
        assert_eq!(
            (lua.top(), lua.value(502), lua.value(503)),
            (602, Value::Number(120.0), Value::Nil)
        );
    });
    with_lua(|lua| {
        lua.compile(b"return ('x'):rep(500):byte(1, -1)", c"test").unwrap();
        lua.call(0, None).unwrap();
        lua.push_number(7);
        assert_eq!((lua.top(), lua.value(-1)), (501, Value::Number(7.0)));
    });
}

#[test]
fn an_index_above_the_top_reads_as_absent_and_cannot_be_written() {
    with_lua(|lua| {
        lua.push_number(1);
        for index in [2, 1000, i32::MAX] {
            assert_eq!((lua.value(index), lua.type_name(index)), (Value::Absent, "no value"));
            assert_eq!((lua.number(index), lua.text(index)), (None, None));
            assert!(!lua.push_metatable(index) && !lua.is_native(index));
            assert_panics(lua, BAD_INDEX, |lua| lua.replace(index));
            assert_panics(lua, BAD_INDEX, |lua| lua.insert(index));
            assert_panics(lua, BAD_INDEX, |lua| _ = lua.call_with_handler(0, None, Some(index)));
        }
    });
}

#[test]
fn zero_pseudo_indices_and_indices_below_the_bottom_are_refused() {
    let pseudo = [ffi::LUA_REGISTRYINDEX, ffi::LUA_ENVIRONINDEX, ffi::lua_upvalueindex(1)];
    with_lua(|lua| {
        lua.push_table(0, 0);
        for index in [0, -2, i32::MIN].into_iter().chain(pseudo) {
            assert_panics(lua, BAD_INDEX, |lua| _ = lua.value(index));
            assert_panics(lua, BAD_INDEX, |lua| _ = lua.text(index));
            assert_panics(lua, BAD_INDEX, |lua| _ = lua.number(index));
            assert_panics(lua, BAD_INDEX, |lua| _ = lua.type_name(index));
            assert_panics(lua, BAD_INDEX, |lua| _ = lua.push_metatable(index));
            assert_panics(lua, BAD_INDEX, |lua| lua.push_copy(index));
            assert_panics(lua, BAD_INDEX, |lua| lua.push_item(index, 1));
            assert_panics(lua, BAD_INDEX, |lua| lua.replace(index));
        }
    });
}

#[test]
fn counts_that_are_negative_or_too_large_are_refused() {
    with_lua(|lua| {
        lua.push_number(1);
        for count in [-1, 2, i32::MAX, i32::MIN] {
            assert_panics(lua, NOT_REMOVABLE, |lua| lua.pop(count));
            assert_panics(lua, NOT_REMOVABLE, |lua| _ = lua.call(count, None));
            assert_panics(lua, NOT_REMOVABLE, |lua| lua.push_function(|_| Ok(0), count));
        }
        assert_panics(lua, NOT_REMOVABLE, |lua| _ = lua.call(1, None));
        assert_panics(lua, NOT_REMOVABLE, |lua| lua.truncate(-1));
        assert_panics(lua, STACK_FULL, |lua| lua.truncate(i32::MAX));
        lua.truncate(300);
        assert_panics(lua, "too many upvalues", |lua| lua.push_function(|_| Ok(0), 255));
    });
}

#[test]
fn raw_access_needs_a_table_and_a_positive_position() {
    with_lua(|lua| {
        lua.push_number(1);
        lua.push_table(0, 0);
        assert_panics(lua, "not a table", |lua| lua.push_field(1, "name"));
        assert_panics(lua, "not a table", |lua| lua.set_item(1, 1));
        assert_panics(lua, "not a table", |lua| lua.set_metatable(1));
        assert_panics(lua, "above the table", |lua| lua.set_field(2, "name"));
        assert_panics(lua, "positive", |lua| lua.push_item(2, i32::MIN));
    });
}

#[test]
fn a_string_pinned_during_an_iteration_stays_pinned_afterwards() {
    with_lua(|lua| {
        lua.push_string("borrowed");
        evaluate(lua, "return {key = 'value'}");
        let mut text = None;
        let count = lua.for_each(2, |lua| lua.string_argument(1).map(|found| text = Some(found)));
        assert_eq!(count.unwrap(), 1);
        assert_panics(lua, NOT_REMOVABLE, |lua| lua.truncate(0));
        assert_panics(lua, "pinned", |lua| lua.replace(1));
        lua.collect_garbage();
        assert_eq!(text, Some(&b"borrowed"[..]));
    });
}

#[test]
fn an_iteration_panics_if_its_key_is_pinned_converted_or_deleted() {
    let cases: [(&str, Action); 5] = [
        ("pinned above", |lua| _ = lua.pinned_text(2)),
        (NOT_REMOVABLE, |lua| lua.pop(2)),
        ("no longer in", |lua| _ = lua.text(-2)),
        ("no longer in", |lua| {
            lua.push(Value::Nil);
            lua.set_item(1, 50);
        }),
        ("no longer in", |lua| evaluate(lua, "list[50] = nil for i = 1, 9 do list[-i] = i end")),
    ];
    for (expected, misuse) in cases {
        with_lua(|lua| {
            evaluate(lua, "list = {[50] = 1} return list");
            assert_panics(lua, expected, |lua| {
                let _: Outcome<_> = lua.for_each(1, |lua| {
                    misuse(lua);
                    Ok(())
                });
            });
        });
    }
}

#[test]
fn a_function_reaches_only_its_own_upvalues() {
    fn native(lua: &mut Lua) -> Outcome<usize> {
        lua.push(Value::Null);
        for number in [0, -1, 2, i32::MAX] {
            assert_panics(lua, "no such upvalue", |lua| lua.set_upvalue(number));
            assert_panics(lua, "no such upvalue", |lua| lua.push_upvalue(number));
        }
        assert_panics(lua, "not a table", |lua| lua.push_upvalue_item(1, 1));
        lua.push_upvalue(1);
        Ok(1)
    }
    with_lua(|lua| {
        lua.push_number(7);
        assert_panics(lua, "no such upvalue", |lua| lua.push_upvalue(1));
        lua.push_function(native, 1);
        lua.call(0, Some(1)).unwrap();
        assert_eq!(lua.value(1), Value::Number(7.0));
    });
}

#[test]
fn only_c_functions_without_upvalues_can_be_guarded() {
    for source in ["return 1", "return function() end", "return ipairs"] {
        with_lua(|lua| {
            evaluate(lua, source);
            assert_panics(lua, "can be guarded", |lua| lua.guard_function(|_| Ok(())));
        });
    }
    with_lua(|lua| {
        lua.push_function(|_| Ok(0), 0);
        assert_panics(lua, "can be guarded", |lua| lua.guard_function(|_| Ok(())));
    });
}

#[test]
fn a_guarded_function_has_free_stack_slots_whatever_the_guard_pushed() {
    with_lua(|lua| {
        evaluate(lua, "return type");
        lua.guard_function(|lua| {
            lua.truncate(ffi::LUA_MINSTACK);
            Ok(())
        });
        lua.call(0, Some(1)).unwrap();
        assert_eq!(lua.value(1), Value::String(b"nil"));
    });
}

#[test]
fn raising_the_top_of_an_empty_stack_raises_nil() {
    with_lua(|lua| {
        lua.push_function(|_| Err(Raise::Top), 0);
        assert!(matches!(lua.call(0, None), Err(Raise::Top)));
        assert_eq!((lua.top(), lua.value(1)), (1, Value::Nil));
    });
}

#[test]
fn a_new_interpreter_lacks_the_functions_that_can_corrupt_memory() {
    with_lua(|lua| {
        evaluate(
            lua,
            "return newproxy or load or loadstring or loadfile or dofile or unpack
             or string.find or string.match or string.gmatch or string.gfind or string.gsub",
        );
        assert_eq!(lua.value(1), Value::Boolean(false));
    });
}
