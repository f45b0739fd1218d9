//! The functions through which Lua calls Rust, and the only ones that raise errors.

use std::ffi::{c_int, c_void};
use std::mem::transmute;

use mlua_sys as ffi;

use super::{Guard, Index, Lua, Native, Outcome, Raise, Value};

impl Lua<'_> {
    /// Pops `upvalues` values, and pushes a function that finds them with [`upvalue`](Self::upvalue).
    pub fn push_function(&mut self, function: Native, upvalues: Index) {
        self.push_closure(call_native, function as *mut c_void, upvalues);
    }

    /// Replaces the function of Lua's own on top, which has no upvalues, with one that runs `guard`
    /// first.
    pub fn guard_function(&mut self, guard: Guard) {
        // SAFETY: it accepts any value.
        assert!(unsafe { ffi::lua_iscfunction(self.state, -1) } != 0);
        self.push_closure(call_guarded, guard as *mut c_void, 1);
    }

    /// Whether the value is a function that runs no Lua instruction.
    pub fn is_native(&self, index: Index) -> bool {
        // SAFETY: a place that has a value may be asked about.
        self.value(index) == Value::Function
            && unsafe { ffi::lua_iscfunction(self.state, index) } != 0
    }

    /// Where the running function's upvalue is. They count from 1.
    pub const fn upvalue(number: Index) -> Index {
        ffi::lua_upvalueindex(number + 1)
    }

    fn push_closure(&mut self, entry: ffi::lua_CFunction, target: *mut c_void, upvalues: Index) {
        self.expect_removable(upvalues);
        // SAFETY: the upvalues are there. No script can reach or change the one that is added.
        unsafe {
            ffi::lua_pushlightuserdata(self.state, target);
            ffi::lua_insert(self.state, -upvalues - 1);
            ffi::lua_pushcclosure(self.state, entry, upvalues + 1);
        }
    }
}

unsafe extern "C-unwind" fn call_native(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: `push_function` made this closure, with a `Native` as its first upvalue.
    unsafe {
        let function =
            transmute::<*mut c_void, Native>(ffi::lua_touserdata(state, ffi::lua_upvalueindex(1)));
        run(state, |lua| {
            let results = function(lua)?;
            assert!(results <= lua.top() as usize);
            lua.check_memory()?;
            Ok(results as c_int)
        })
    }
}

unsafe extern "C-unwind" fn call_guarded(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: `guard_function` made this closure, with a `Guard` and a C function as its upvalues.
    // This frame owns nothing that an error in that function would skip.
    unsafe {
        let guard =
            transmute::<*mut c_void, Guard>(ffi::lua_touserdata(state, ffi::lua_upvalueindex(1)));
        run(state, guard);
        ffi::lua_tocfunction(state, Lua::upvalue(1)).map_or(0, |function| function(state))
    }
}

/// Runs every so many instructions, in every coroutine.
pub(super) unsafe extern "C-unwind" fn hook(state: *mut ffi::lua_State, _: *mut ffi::lua_Debug) {
    // SAFETY: Lua calls it with the running thread.
    unsafe { run(state, |lua| lua.runtime.check_in().and_then(|()| lua.check_memory())) }
}

/// # Safety
///
/// Lua has just called with `state`, and the frames between own nothing.
#[inline]
unsafe fn run<T: Copy>(
    state: *mut ffi::lua_State,
    action: impl FnOnce(&mut Lua) -> Outcome<T>,
) -> T {
    // SAFETY: the caller vouches for the state.
    let mut lua = unsafe { Lua::new(state) };
    lua.runtime.memory.may_refuse.set(false);
    let result = action(&mut lua).map_err(|error| push_error(&lua, error));
    lua.runtime.memory.may_refuse.set(true);
    // SAFETY: the error is on the stack, and all that this frame still has is `Copy` or a pointer.
    unsafe {
        match result {
            Ok(value) => value,
            Err(None) => ffi::lua_error(state),
            Err(Some(argument)) => {
                ffi::luaL_argerror(state, argument, ffi::lua_tostring(state, -1));
                unreachable!("it raises an error")
            }
        }
    }
}

/// Returns the argument that the error is about, if any.
#[cold]
fn push_error(lua: &Lua, error: Raise) -> Option<Index> {
    // SAFETY: the function has ended, so what it pushed may go, to make room for the message.
    let make_room = || unsafe {
        if !lua.reserve(8) {
            ffi::lua_pop(lua.state, lua.top().min(8));
        }
    };
    match error {
        Raise::Top => {}
        Raise::Stop => {
            make_room();
            lua.push(Value::Nil);
        }
        Raise::Argument(index, problem) => {
            make_room();
            lua.push_string(problem);
            return Some(index);
        }
        Raise::Message(text) => {
            make_room();
            // SAFETY: there is room, and two strings join with no metamethod.
            unsafe {
                ffi::luaL_where(lua.state, 1);
                lua.push_string(text);
                ffi::lua_concat(lua.state, 2);
            }
        }
    }
    None
}
