//! One interpreter, and what its callbacks share.

use std::cell::{Cell, RefCell};
use std::ffi::c_int;
use std::ptr::NonNull;
use std::rc::Rc;

use mlua_sys as ffi;

use super::memory::{Memory, allocate};
use super::{Lua, Outcome, Raise, Value, callbacks};
use crate::scripting::Host;
use crate::scripting::session::Session;

const INSTRUCTIONS_PER_CHECK: c_int = 1000;
/// In steps of about a nanosecond or ten.
const WORK_PER_CHECK: usize = 16 * 1024;

/// The values that the host keeps out of reach of scripts.
#[derive(Clone, Copy)]
pub enum Register {
    Globals = 1,
    /// The globals of a library while it is loaded.
    LibraryGlobals,
    /// The metatable that leads scripts to one of those two.
    Environment,
    /// The table behind each read-only view.
    Originals,
    ErrorHandler,
    Next,
    NextInView,
}

/// Keeps a value alive.
pub struct Reference {
    pub(super) key: c_int,
    released: Rc<RefCell<Vec<c_int>>>,
}

impl Drop for Reference {
    fn drop(&mut self) {
        self.released.borrow_mut().push(self.key);
    }
}

#[derive(Default)]
pub struct Runtime {
    pub memory: Memory,
    pub session: Session,
    host: Cell<Option<NonNull<dyn Host>>>,
    stop_reason: Cell<Option<&'static str>>,
    work: Cell<usize>,
    /// The keys of dropped references. They are freed when the interpreter is next entered.
    released: Rc<RefCell<Vec<c_int>>>,
}

impl Runtime {
    pub fn with_host<T>(&self, action: impl FnOnce(&mut dyn Host) -> Outcome<T>) -> Outcome<T> {
        let mut host = self.host.take().ok_or_else(|| Raise::message("no script is running"))?;
        // SAFETY: the pointer is there only while `Machine::enter` holds the host's one borrow, and
        // it has been taken, so it is not lent twice.
        let result = action(unsafe { host.as_mut() });
        self.host.set(Some(host));
        result
    }

    pub fn stop_reason(&self) -> Option<&'static str> {
        self.stop_reason.get()
    }

    /// Ends the script with an error that it cannot catch.
    pub fn stop(&self, reason: &'static str) -> Raise {
        self.stop_reason.set(self.stop_reason().or(Some(reason)));
        Raise::Stop
    }

    #[inline]
    pub fn check_not_stopped(&self) -> Outcome {
        self.stop_reason().map_or(Ok(()), |_| Err(Raise::Stop))
    }

    /// Lets the host serve others, and stop the script.
    pub fn check_in(&self) -> Outcome {
        self.check_not_stopped()?;
        self.work.set(0);
        self.with_host(|host| host.check_in().map_err(|reason| self.stop(reason)))
    }

    /// Accounts for work that the count of instructions does not see.
    #[inline]
    pub fn spend(&self, work: usize) -> Outcome {
        self.work.set(self.work.get() + work);
        if self.work.get() < WORK_PER_CHECK { Ok(()) } else { self.check_in() }
    }

    /// Fails if a string or a reply of this length would be more than a script may have.
    #[inline]
    pub fn check_len(&self, len: usize) -> Outcome {
        if len.saturating_add(self.memory.held.get()) > self.memory.limit.get() {
            Err(Raise::message("not enough memory"))
        } else {
            Ok(())
        }
    }

    pub(super) fn reference(&self, key: c_int) -> Reference {
        Reference { key, released: Rc::clone(&self.released) }
    }
}

pub struct Machine {
    state: *mut ffi::lua_State,
    runtime: Rc<Runtime>,
    is_entered: Cell<bool>,
}

impl Machine {
    /// An interpreter with Lua's base, table, string and math libraries, which `prepare` sees first.
    pub fn new(prepare: impl FnOnce(&mut Lua)) -> Self {
        let runtime = Rc::new(Runtime::default());
        // SAFETY: the runtime outlives the state. Nothing here can fail but for memory, which the
        // allocator does not refuse yet.
        let state = unsafe {
            let state = ffi::lua_newstate(allocate, Rc::as_ptr(&runtime).cast_mut().cast());
            for register in 1..=Register::NextInView as c_int {
                ffi::lua_pushboolean(state, 0);
                ffi::lua_rawseti_(state, ffi::LUA_REGISTRYINDEX, register);
            }
            for open in
                [ffi::luaopen_base, ffi::luaopen_table, ffi::luaopen_string, ffi::luaopen_math]
            {
                ffi::lua_pushcfunction(state, open);
                ffi::lua_call(state, 0, 0);
            }
            ffi::lua_sethook(
                state,
                Some(callbacks::hook),
                ffi::LUA_MASKCOUNT,
                INSTRUCTIONS_PER_CHECK,
            );
            state
        };
        // SAFETY: the state is new, and was made with `allocate`.
        let mut lua = unsafe { Lua::new(state) };
        disable_unsafe_functions(&mut lua);
        prepare(&mut lua);
        lua.truncate(0);
        lua.collect_garbage();
        Self { state, runtime, is_entered: Cell::new(false) }
    }

    pub fn used_memory(&self) -> usize {
        self.runtime.memory.occupied.get()
    }

    /// Runs `action` on an empty stack. Gives nothing if the interpreter is in use.
    #[inline]
    pub fn enter<T>(&self, host: &mut dyn Host, action: impl FnOnce(&mut Lua) -> T) -> Option<T> {
        if self.is_entered.replace(true) {
            return None;
        }
        let runtime = &self.runtime;
        runtime.memory.limit.set(host.memory_limit());
        runtime.stop_reason.set(None);
        for key in runtime.released.take() {
            // SAFETY: the key came from `luaL_ref` on this state, and is freed once.
            unsafe { ffi::luaL_unref(self.state, ffi::LUA_REGISTRYINDEX, key) };
        }
        // SAFETY: only the lifetime changes, and the pointer is withdrawn before the borrow ends.
        runtime.host.set(Some(unsafe {
            std::mem::transmute::<NonNull<dyn Host + '_>, NonNull<dyn Host>>(host.into())
        }));
        // SAFETY: the state is alive, and `is_entered` makes this its only user.
        let result = action(&mut unsafe { Lua::new(self.state) });
        // SAFETY: as above. What `action` borrowed from the stack has ended with it.
        unsafe { ffi::lua_settop(self.state, 0) };
        runtime.host.set(None);
        self.is_entered.set(false);
        Some(result)
    }
}

/// Disables the standard functions with which a script could corrupt memory. `newproxy` creates
/// finalizers, which could run scripts and raise errors during any allocation. The loaders accept
/// unverified bytecode, `unpack` has an integer overflow, and the pattern matcher recurses without
/// a limit.
///
/// Each function is set to `false` and not to nil, so that its replacement keeps the same place in
/// the order of `pairs`.
fn disable_unsafe_functions(lua: &mut Lua) {
    let disabled = |name| (name, Value::Boolean(false));
    lua.push_globals();
    lua.set_values(
        &["newproxy", "load", "loadstring", "loadfile", "dofile", "unpack"].map(disabled),
    );
    lua.push_field(-1, "string");
    lua.set_values(&["find", "match", "gmatch", "gfind", "gsub"].map(disabled));
    lua.pop(2);
}

impl Drop for Machine {
    fn drop(&mut self) {
        // SAFETY: nothing uses the state any more. It has no userdata, so no finalizer runs.
        unsafe { ffi::lua_close(self.state) }
    }
}
