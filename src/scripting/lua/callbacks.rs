//! The functions through which Lua calls Rust. No other Rust code raises a Lua error.

use std::ffi::{c_int, c_void};
use std::mem::{self, transmute};

use mlua_sys as ffi;

use super::{Guard, Index, Lua, Native, Outcome, Raise, Value};

/// The most upvalues that a native function can have. Lua allows a closure 255, and one of those
/// holds the pointer to the Rust function.
const MAX_UPVALUES: Index = 254;

impl Lua<'_> {
    /// Pops `upvalues` values and pushes `function` as a closure over them. The function reads them
    /// with [`push_upvalue`](Self::push_upvalue).
    pub fn push_function(&mut self, function: Native, upvalues: Index) {
        // SAFETY: `call_native` expects a `Native` as its first upvalue.
        unsafe { self.push_closure(call_native, function as *mut c_void, upvalues) }
    }

    /// Replaces the C function on top of the stack with a wrapper that runs `guard` first. Panics
    /// if the C function has upvalues, because it will run in the wrapper's frame and would read
    /// the wrapper's upvalues as its own.
    pub fn guard_function(&mut self, guard: Guard) {
        self.ensure_room(1);
        let function = self.absolute(-1);
        // SAFETY: the index is valid. `lua_getupvalue` pushes a value only if the upvalue exists,
        // and the stack has room for that value.
        let has_upvalues = unsafe { !ffi::lua_getupvalue(self.state, function, 1).is_null() };
        self.adjust_top(has_upvalues.into());
        assert!(
            self.is_native(function) && !has_upvalues,
            "only a C function without upvalues can be guarded"
        );
        // SAFETY: `call_guarded` expects a `Guard` and a C function without upvalues.
        unsafe { self.push_closure(call_guarded, guard as *mut c_void, 1) }
    }

    /// Whether the value is a function written in C or Rust, as opposed to Lua.
    pub fn is_native(&self, index: Index) -> bool {
        // SAFETY: the index is valid.
        self.present(index)
            .is_some_and(|index| unsafe { ffi::lua_iscfunction(self.state, index) } != 0)
    }

    /// Pushes an upvalue of the running [`Native`]. Upvalues are numbered from 1.
    #[inline]
    pub fn push_upvalue(&self, number: Index) {
        let (upvalue, _) = self.expect_upvalue(number);
        self.prepare_push();
        // SAFETY: the upvalue exists, and the stack has room for one value.
        unsafe { ffi::lua_pushvalue(self.state, upvalue) }
    }

    /// Pushes the item at `position` in an upvalue of the running [`Native`]. Panics unless the
    /// upvalue is a table.
    #[inline]
    pub fn push_upvalue_item(&self, number: Index, position: u8) {
        let (upvalue, kind) = self.expect_upvalue(number);
        assert!(kind == ffi::LUA_TTABLE, "the Lua value is not a table");
        self.prepare_push();
        // SAFETY: the upvalue is a table, and the stack has room for one value.
        unsafe { ffi::lua_rawgeti_(self.state, upvalue, position.into()) }
    }

    /// Pops a value and stores it in an upvalue of the running [`Native`].
    pub fn set_upvalue(&mut self, number: Index) {
        let (upvalue, _) = self.expect_upvalue(number);
        self.expect_removable(1);
        self.adjust_top(-1);
        // SAFETY: the upvalue exists, and the popped value is not borrowed.
        unsafe { ffi::lua_replace(self.state, upvalue) }
    }

    /// Returns the pseudo-index and the Lua type of an upvalue, skipping the hidden upvalue that
    /// holds the Rust function. Panics if the upvalue does not exist.
    #[inline]
    fn expect_upvalue(&self, number: Index) -> (Index, c_int) {
        if self.is_native_frame && (1..=MAX_UPVALUES).contains(&number) {
            let upvalue = ffi::lua_upvalueindex(number + 1);
            // SAFETY: a C closure is running, so Lua checks the number against its upvalue count.
            let kind = unsafe { ffi::lua_type(self.state, upvalue) };
            if kind != ffi::LUA_TNONE {
                return (upvalue, kind);
            }
        }
        panic!("the running function has no such upvalue")
    }

    /// Pops `upvalues` values and pushes a closure whose upvalues are `target` and those values.
    ///
    /// # Safety
    ///
    /// `target` and the popped values must be the upvalues that `entry` expects.
    unsafe fn push_closure(
        &mut self,
        entry: ffi::lua_CFunction,
        target: *mut c_void,
        upvalues: Index,
    ) {
        self.expect_removable(upvalues);
        assert!(upvalues <= MAX_UPVALUES, "too many upvalues");
        self.prepare_push();
        // SAFETY: the upvalues exist and are not borrowed, and the stack has room for `target`.
        // Neither scripts nor `set_upvalue` can read or change `target`.
        unsafe {
            ffi::lua_pushlightuserdata(self.state, target);
            ffi::lua_insert(self.state, self.top() - upvalues);
            ffi::lua_pushcclosure(self.state, entry, upvalues + 1);
        }
        self.adjust_top(-upvalues);
    }
}

unsafe extern "C-unwind" fn call_native(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: `push_function` created the running closure, with a `Native` as its first upvalue.
    unsafe {
        let function =
            transmute::<*mut c_void, Native>(ffi::lua_touserdata(state, ffi::lua_upvalueindex(1)));
        run(state, |lua| {
            lua.is_native_frame = true;
            let results = function(lua)?;
            assert!(results <= lua.top() as usize);
            lua.check_memory()?;
            Ok(results as c_int)
        })
    }
}

unsafe extern "C-unwind" fn call_guarded(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: `guard_function` created the running closure, with a `Guard` and a C function as its
    // upvalues. The C function gets the `LUA_MINSTACK` free stack slots that it relies on. If it
    // raises an error, this Rust frame has nothing to drop.
    unsafe {
        let guard =
            transmute::<*mut c_void, Guard>(ffi::lua_touserdata(state, ffi::lua_upvalueindex(1)));
        run(state, |lua| guard(lua).map(|()| lua.ensure_room(ffi::LUA_MINSTACK)));
        ffi::lua_tocfunction(state, ffi::lua_upvalueindex(2)).map_or(0, |function| function(state))
    }
}

/// Lua's count hook, which runs after a fixed number of VM instructions in every coroutine. It lets
/// a slow script yield to the event loop, and enforces the memory limit.
pub(super) unsafe extern "C-unwind" fn hook(state: *mut ffi::lua_State, _: *mut ffi::lua_Debug) {
    // SAFETY: Lua calls a hook with the running thread, from C code.
    unsafe { run(state, |lua| lua.runtime.check_in().and_then(|()| lua.check_memory())) }
}

/// Aborts the process when dropped. A panic that unwound through Lua's C frames would leave the
/// interpreter pointing at frames that no longer exist.
struct AbortOnUnwind;

impl Drop for AbortOnUnwind {
    fn drop(&mut self) {
        std::process::abort();
    }
}

/// Runs `action`. If `action` returns an error, raises the error in Lua and does not return.
///
/// # Safety
///
/// Lua must have just called a C function or a hook with `state`. The Rust frames entered since
/// that call must have nothing to drop, because raising an error skips them with `longjmp`.
#[inline]
unsafe fn run<T: Copy>(
    state: *mut ffi::lua_State,
    action: impl FnOnce(&mut Lua) -> Outcome<T>,
) -> T {
    // SAFETY: Lua gives every C function and hook `LUA_MINSTACK` free stack slots.
    let mut lua = unsafe { Lua::new(state) };
    lua.runtime.memory.may_refuse.set(false);
    let abort_on_unwind = AbortOnUnwind;
    let result = action(&mut lua).map_err(|error| push_error(&mut lua, error));
    mem::forget(abort_on_unwind);
    lua.runtime.memory.may_refuse.set(true);
    // SAFETY: after a failure the error value is on the stack, and this frame has nothing to drop.
    unsafe {
        match result {
            Ok(value) => value,
            Err(None) => ffi::lua_error(state),
            Err(Some(argument)) => {
                ffi::luaL_argerror(state, argument, ffi::lua_tostring(state, -1));
                unreachable!("luaL_argerror raises an error")
            }
        }
    }
}

/// Leaves the value to raise on top of the stack. For an error about an argument, returns the
/// argument's number. Call this only after the Rust function that failed has returned, because
/// making room may pop strings that the function had borrowed.
#[cold]
fn push_error(lua: &mut Lua, error: Raise) -> Option<Index> {
    if matches!(error, Raise::Top) && lua.top() > 0 {
        return None;
    }
    if !lua.reserve(8) {
        // The frame is full, so drop values that the callback no longer needs.
        (lua.pinned, lua.borrowed) = (0, 0);
        lua.pop(lua.top().min(8));
    }
    match error {
        Raise::Top | Raise::Stop => lua.push(Value::Nil),
        Raise::Argument(index, problem) => {
            lua.push_string(problem);
            return Some(index.max(0));
        }
        Raise::Message(text) => {
            lua.prepare_push();
            // SAFETY: the stack has room for the string with the script's name and line, and
            // concatenating two strings runs no metamethod.
            unsafe {
                ffi::luaL_where(lua.state, 1);
                lua.push_string(text);
                ffi::lua_concat(lua.state, 2);
            }
            lua.adjust_top(-1);
        }
    }
    None
}
