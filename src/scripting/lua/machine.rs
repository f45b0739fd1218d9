//! A Lua interpreter (`Machine`), and the state that its Rust callbacks share (`Runtime`).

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
/// How much work native functions may do between calls to `Runtime::check_in`. One unit of work
/// takes roughly 1 to 10 ns.
const WORK_PER_CHECK: usize = 16 * 1024;

/// Fixed keys in Lua's registry, for values that scripts must not reach directly.
#[derive(Clone, Copy)]
pub enum Register {
    Globals = 1,
    /// The globals that a function library sees while `FUNCTION LOAD` runs its top-level code.
    LibraryGlobals,
    /// The metatable of the scripts' `_G`. Its `__index` is `Globals` or `LibraryGlobals`.
    Environment,
    /// A table that maps each read-only view to the original table behind the view.
    Originals,
    ErrorHandler,
    /// Lua's own `next`, which `pairs` returns for an ordinary table.
    Next,
    /// The sandbox's `next`, which iterates over the original table behind a read-only view.
    /// `pairs` returns this function for a view.
    NextInView,
}

/// A Lua value stored in the registry, which protects it from garbage collection until this handle
/// is dropped.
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
    /// The registry keys of dropped `Reference`s. The next `Machine::enter` frees them.
    released: Rc<RefCell<Vec<c_int>>>,
}

impl Runtime {
    pub fn with_host<T>(&self, action: impl FnOnce(&mut dyn Host) -> Outcome<T>) -> Outcome<T> {
        let mut host = self.host.take().ok_or_else(|| Raise::message("no script is running"))?;
        // SAFETY: the pointer is set only while `Machine::enter` holds the exclusive borrow of the
        // host. It was taken out of the cell above, so a nested call cannot borrow the host too.
        let result = action(unsafe { host.as_mut() });
        self.host.set(Some(host));
        result
    }

    pub fn stop_reason(&self) -> Option<&'static str> {
        self.stop_reason.get()
    }

    /// Marks the script as stopped, and returns an error that `pcall` cannot catch. The first
    /// reason given is the one that is kept.
    pub fn stop(&self, reason: &'static str) -> Raise {
        self.stop_reason.set(self.stop_reason().or(Some(reason)));
        Raise::Stop
    }

    #[inline]
    pub fn check_not_stopped(&self) -> Outcome {
        self.stop_reason().map_or(Ok(()), |_| Err(Raise::Stop))
    }

    /// Gives the host a chance to yield to the event loop if the script is slow. Fails if the
    /// script must stop, for example after `SCRIPT KILL`.
    pub fn check_in(&self) -> Outcome {
        self.check_not_stopped()?;
        self.work.set(0);
        self.with_host(|host| host.check_in().map_err(|reason| self.stop(reason)))
    }

    /// Counts work done in native code, which Lua's instruction hook cannot see, and calls
    /// [`check_in`](Self::check_in) once enough work has added up.
    #[inline]
    pub fn spend(&self, work: usize) -> Outcome {
        self.work.set(self.work.get() + work);
        if self.work.get() < WORK_PER_CHECK { Ok(()) } else { self.check_in() }
    }

    /// Fails if a Rust buffer of `len` bytes, together with the buffers of enclosing native calls,
    /// would exceed the script memory limit.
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
    /// Creates an interpreter with Lua's base, table, string and math libraries, and runs `prepare`
    /// to set it up.
    pub fn new(prepare: impl FnOnce(&mut Lua)) -> Self {
        let runtime = Rc::new(Runtime::default());
        // SAFETY: the runtime outlives the state. These calls can fail only for lack of memory, and
        // the allocator refuses nothing while `may_refuse` is false.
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
        // SAFETY: the state is new, and its allocator's user data is the runtime.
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

    /// Runs `action` on an empty Lua stack, with `host` available to callbacks. Returns `None` if
    /// the interpreter is already running.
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
        // SAFETY: only the lifetime changes, and the pointer is cleared before this function
        // returns. If `action` panics, `is_entered` stays set, so the pointer is never used again.
        runtime.host.set(Some(unsafe {
            std::mem::transmute::<NonNull<dyn Host + '_>, NonNull<dyn Host>>(host.into())
        }));
        // SAFETY: the state is alive, and `is_entered` prevents any other use of it.
        let result = action(&mut unsafe { Lua::new(self.state) });
        // SAFETY: the state is alive, and no string borrowed from the stack can outlive `action`.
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
        // SAFETY: nothing uses the state any more. Scripts cannot create full userdata, so closing
        // runs no finalizer.
        unsafe { ffi::lua_close(self.state) }
    }
}
