//! Compiling Lua source, calling Lua functions, and collecting garbage.

use std::ffi::{CStr, c_int};
use std::mem::MaybeUninit;

use mlua_sys as ffi;

use super::{Index, Lua, Outcome, Raise};

/// The longest source that is compiled. At 2 GiB, Lua's lexer would overflow its count of the `=`
/// signs in a long bracket.
pub const MAX_SOURCE_LEN: usize = 32 << 20;

const OUT_OF_MEMORY: &str = "ERR Script exceeded script-memory-limit";

impl Lua<'_> {
    /// Compiles `source` and pushes the resulting function. If the source is invalid, pushes an
    /// error message and returns [`Raise::Top`].
    pub fn compile(&mut self, source: &[u8], name: &CStr) -> Outcome {
        self.check_memory()?;
        let error = match source {
            [b'\x1b', ..] => Some("binary chunks cannot be loaded"),
            _ => (source.len() > MAX_SOURCE_LEN).then_some("the source is longer than 32 MiB"),
        };
        if let Some(message) = error {
            self.push_string(message);
            return Err(Raise::Top);
        }
        // Compiling can run Lua code, because an error in the parser can invoke the error handler
        // of an enclosing call. That code could change a table that `for_each` is iterating over.
        self.note_change();
        self.prepare_push();
        self.runtime.memory.may_refuse.set(true);
        // SAFETY: `luaL_loadbuffer` catches errors, and pushes one value whether or not it fails.
        // The parser does not protect the chunk's name from the garbage collector, so the collector
        // is stopped. No script runs during parsing, so nothing can restart the collector early.
        let status = unsafe {
            ffi::lua_gc(self.state, ffi::LUA_GCSTOP, 0);
            let status = ffi::luaL_loadbuffer(
                self.state,
                source.as_ptr().cast(),
                source.len(),
                name.as_ptr(),
            );
            ffi::lua_gc(self.state, ffi::LUA_GCRESTART, 0);
            status
        };
        self.runtime.memory.may_refuse.set(false);
        if status == ffi::LUA_OK { Ok(()) } else { Err(Raise::Top) }
    }

    /// Pops a function and its `arguments`, calls the function, and pushes `results` results, or
    /// all of them for `None`. If the call fails, pushes the error value instead.
    pub fn call(&mut self, arguments: Index, results: Option<Index>) -> Outcome {
        self.call_with_handler(arguments, results, None)
    }

    /// Like [`call`](Self::call), but an error is first passed to the function at stack index
    /// `handler`, while the frames of the failed call can still be inspected.
    #[inline]
    pub fn call_with_handler(
        &mut self,
        arguments: Index,
        results: Option<Index>,
        handler: Option<Index>,
    ) -> Outcome {
        self.expect_removable(arguments);
        self.expect_removable(arguments + 1);
        let function = self.top() - arguments;
        let handler = handler.map_or(0, |handler| self.absolute(handler));
        assert!(handler < function, "the error handler must be below the called function");
        if let Some(results) = results {
            assert!(results >= 0, "the number of results is negative");
            self.ensure_room(results - arguments);
        }
        self.note_change();
        self.runtime.memory.may_refuse.set(true);
        // SAFETY: the function and its arguments exist and are not borrowed, the stack has room for
        // a fixed number of results, and `lua_pcall` catches errors.
        let (status, top) = unsafe {
            let results = results.unwrap_or(ffi::LUA_MULTRET);
            (ffi::lua_pcall(self.state, arguments, results, handler), ffi::lua_gettop(self.state))
        };
        self.top.set(top);
        // With `LUA_MULTRET`, Lua extends the frame just far enough to hold the results.
        self.capacity.set(self.capacity.get().max(top));
        self.runtime.memory.may_refuse.set(false);
        self.runtime.check_not_stopped()?;
        if status == ffi::LUA_OK { Ok(()) } else { Err(Raise::Top) }
    }

    /// Runs `action`, which calls back into the script, while counting a Rust buffer of `len` bytes
    /// against the memory limit. The script may call natives that build buffers too, so nested
    /// buffers add up.
    pub fn holding(&mut self, len: usize, action: impl FnOnce(&mut Self) -> Outcome) -> Outcome {
        self.runtime.check_len(len)?;
        let held = &self.runtime.memory.held;
        let before = held.replace(held.get() + len);
        let result = action(self);
        held.set(before);
        result
    }

    /// Replaces the key on top of the stack with `table[key]`, following `__index` metamethods. If
    /// a metamethod fails, the key is replaced with the error value.
    pub fn get_with_metamethods(&mut self, table: Index) -> Outcome {
        unsafe extern "C-unwind" fn index(state: *mut ffi::lua_State) -> c_int {
            // SAFETY: the arguments are a table and a key, and this frame has nothing to drop if
            // Lua raises an error.
            unsafe { ffi::lua_gettable_(state, 1) };
            1
        }
        let (table, key) = (self.absolute(table), self.top());
        self.prepare_push();
        // SAFETY: the stack has room for one value.
        unsafe { ffi::lua_pushcfunction(self.state, index) };
        self.insert(key);
        self.push_copy(table);
        self.insert(key + 1);
        self.call(2, Some(1))
    }

    /// Returns `source:line` of the function that raised the current error, or of its caller if
    /// that function is native. Meant to be called from an error handler.
    pub fn error_position(&self) -> Option<String> {
        let describe = |level| {
            let mut frame = MaybeUninit::<ffi::lua_Debug>::zeroed();
            // SAFETY: a zeroed `lua_Debug` is valid, and Lua fills it with C strings that live as
            // long as the described call frame.
            unsafe {
                (ffi::lua_getstack(self.state, level, frame.as_mut_ptr()) != 0).then_some(())?;
                ffi::lua_getinfo(self.state, c"Sl".as_ptr(), frame.as_mut_ptr());
                let frame = frame.assume_init_ref();
                let source = CStr::from_ptr(frame.source).to_string_lossy();
                Some((
                    CStr::from_ptr(frame.what) == c"C",
                    format!("{source}:{}", frame.currentline),
                ))
            }
        };
        describe(1).filter(|(is_native, _)| !is_native).or_else(|| describe(2)).map(|frame| frame.1)
    }

    pub fn collect_garbage(&self) {
        // SAFETY: the interpreter has no finalizers, so a collection runs no Lua code.
        unsafe { ffi::lua_gc(self.state, ffi::LUA_GCCOLLECT, 0) };
        self.runtime.memory.live.set(self.runtime.memory.used.get());
    }

    /// Collects garbage when memory is tight, and stops the script if its live data still exceeds
    /// the memory limit.
    #[inline]
    pub fn check_memory(&self) -> Outcome {
        let memory = &self.runtime.memory;
        let is_due = memory.is_tight() || memory.live.get() > memory.limit.get();
        // Skip the check for a stopped script, because its error handler still runs and must not
        // fail.
        if is_due && self.runtime.stop_reason().is_none() {
            self.collect_garbage();
            if memory.is_exceeded() {
                return Err(self.runtime.stop(OUT_OF_MEMORY));
            }
        }
        Ok(())
    }
}
