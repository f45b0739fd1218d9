//! Compiling, calling and collecting.

use std::ffi::{CStr, c_int};
use std::mem::MaybeUninit;

use mlua_sys as ffi;

use super::{Index, Lua, Outcome, Raise};

/// Far below the 2 GiB at which the lexer's count of a long bracket's signs overflows.
pub const MAX_SOURCE_LEN: usize = 32 << 20;

const OUT_OF_MEMORY: &str = "ERR Script exceeded script-memory-limit";

impl Lua<'_> {
    /// Pushes the function that `source` is the text of, or else a message.
    pub fn compile(&mut self, source: &[u8], name: &CStr) -> Outcome {
        self.check_memory()?;
        let refusal = match source {
            [b'\x1b', ..] => Some("binary chunks cannot be loaded"),
            _ => (source.len() > MAX_SOURCE_LEN).then_some("the source is longer than 32 MiB"),
        };
        if let Some(refusal) = refusal {
            self.push_string(refusal);
            return Err(Raise::Top);
        }
        // An error in the parser can run the error handler of an enclosing call.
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

    /// Replaces a function and its arguments with its results, all of them if no count is given, or
    /// else with its error.
    pub fn call(&mut self, arguments: Index, results: Option<Index>) -> Outcome {
        self.call_with_handler(arguments, results, None)
    }

    /// The function at `handler` sees an error before the stack is unwound.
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

    /// Runs a script's code while the caller keeps a buffer of `len` bytes. That code may come to keep
    /// buffers too, and all of them share one limit.
    pub fn holding(&mut self, len: usize, action: impl FnOnce(&mut Self) -> Outcome) -> Outcome {
        self.runtime.check_len(len)?;
        let held = &self.runtime.memory.held;
        let before = held.replace(held.get() + len);
        let result = action(self);
        held.set(before);
        result
    }

    /// Replaces the key on top with its value as a script would see it, or with an error.
    pub fn get_with_metamethods(&mut self, table: Index) -> Outcome {
        unsafe extern "C-unwind" fn index(state: *mut ffi::lua_State) -> c_int {
            // SAFETY: it is called with a table and a key, and owns nothing that an error would skip.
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

    /// For an error handler: the source and line that raised the error, or called what did.
    pub fn error_position(&self) -> Option<String> {
        let describe = |level| {
            let mut frame = MaybeUninit::<ffi::lua_Debug>::zeroed();
            // SAFETY: zeros are a valid record, which Lua fills with C strings that the frame keeps.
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
        // SAFETY: there are no finalizers, so no script runs.
        unsafe { ffi::lua_gc(self.state, ffi::LUA_GCCOLLECT, 0) };
        self.runtime.memory.live.set(self.runtime.memory.used.get());
    }

    /// Stops the script if what it holds on to is more than the limit.
    #[inline]
    pub fn check_memory(&self) -> Outcome {
        let memory = &self.runtime.memory;
        let is_due = memory.is_tight() || memory.live.get() > memory.limit.get();
        // A script that has been stopped still passes through the error handler, which must not fail.
        if is_due && self.runtime.stop_reason().is_none() {
            self.collect_garbage();
            if memory.is_exceeded() {
                return Err(self.runtime.stop(OUT_OF_MEMORY));
            }
        }
        Ok(())
    }
}
