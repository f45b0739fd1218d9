//! The stack through which values pass between Lua and Rust.
//!
//! Lua's C API checks nothing in a release build, so every method here checks stack indices and
//! free space itself, and panics if it is misused. No method here runs a metamethod or raises a Lua
//! error.
//!
//! A Rust function that Lua calls starts with room for twenty more values on the stack
//! (`LUA_MINSTACK`). Pushing beyond that grows the stack, and panics if the stack is at Lua's
//! limit. So if a script controls how many values are pushed, as with `unpack`, the Rust function
//! must first check with [`Lua::reserve`] that they fit.

use std::cell::Cell;
use std::ffi::{CStr, c_int};
use std::{ptr, slice};

use mlua_sys as ffi;

use super::{Reference, Register, Runtime};

/// A stack index, counted from 1 at the bottom or from -1 at the top. An index above the top reads
/// as [`Value::Absent`]. Lua's pseudo-indices are not accepted.
pub type Index = c_int;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value<'a> {
    /// An argument that the caller did not pass.
    Absent,
    Nil,
    Boolean(bool),
    Number(f64),
    String(&'a [u8]),
    Table,
    Function,
    /// `cjson.null`, which is the only userdata value in the sandbox.
    Null,
    Thread,
}

/// The Lua stack frame of the Rust code that is running. The frame lasts for `'a`.
pub struct Lua<'a> {
    pub(super) state: *mut ffi::lua_State,
    pub(super) runtime: &'a Runtime,
    /// A copy of `lua_gettop`, so that checking a stack index does not cost a call into C.
    pub(super) top: Cell<Index>,
    /// The highest stack index for which Lua has set space aside. Never below `top`.
    pub(super) capacity: Cell<Index>,
    /// Values up to this stack index must not be removed, moved or replaced. They include the
    /// strings whose bytes Rust has borrowed, and the table and current table key of a running
    /// [`for_each`](Self::for_each).
    pub(super) pinned: Index,
    /// The highest stack index whose string is borrowed for `'a`. Never above `pinned`.
    pub(super) borrowed: Index,
    /// Counts table writes, runs of Lua code and calls to [`text`](Self::text). During
    /// [`for_each`](Self::for_each), any of these could delete the current table key or convert it
    /// to a string, and `lua_next` would then raise an error. So when this count has changed,
    /// `for_each` checks that the key is still in the table.
    pub(super) changes: Cell<u64>,
    /// Whether the frame belongs to a [`Native`](super::Native). No other frame may use upvalues.
    pub(super) is_native_frame: bool,
}

/// Stack indices and free space.
impl<'a> Lua<'a> {
    /// # Safety
    ///
    /// `state` must be the running thread of a [`Machine`](super::Machine). Its current frame must
    /// last for `'a`, have `LUA_MINSTACK` free stack slots, and be used only through the result.
    #[inline]
    pub(super) unsafe fn new(state: *mut ffi::lua_State) -> Self {
        let mut runtime = ptr::null_mut();
        // SAFETY: a machine registers its `Runtime` as the user data of its allocator.
        let (runtime, top) = unsafe {
            ffi::lua_getallocf(state, &mut runtime);
            (&*runtime.cast::<Runtime>(), ffi::lua_gettop(state))
        };
        Self {
            state,
            runtime,
            top: Cell::new(top),
            capacity: Cell::new(top + ffi::LUA_MINSTACK),
            pinned: 0,
            borrowed: 0,
            changes: Cell::new(0),
            is_native_frame: false,
        }
    }

    #[inline]
    pub fn runtime(&self) -> &'a Runtime {
        self.runtime
    }

    #[inline]
    pub fn top(&self) -> Index {
        // SAFETY: the state is alive.
        debug_assert_eq!(self.top.get(), unsafe { ffi::lua_gettop(self.state) });
        self.top.get()
    }

    /// Converts a stack index to count from the bottom. Panics unless a value is at that index.
    #[inline]
    pub(super) fn absolute(&self, index: Index) -> Index {
        let top = self.top();
        let (exists, index) = match index {
            ..0 => (top + index >= 0, top + index + 1),
            _ => (index != 0 && index <= top, index),
        };
        assert!(exists, "no Lua value is at this stack index");
        index
    }

    /// Like [`absolute`](Self::absolute), but returns `None` for an index above the top.
    #[inline]
    pub(super) fn present(&self, index: Index) -> Option<Index> {
        (index < 0 || index <= self.top()).then(|| self.absolute(index))
    }

    /// Makes room for `count` more values. Returns false if the frame would then exceed Lua's limit
    /// of 8,000 values.
    #[inline]
    pub fn reserve(&self, count: usize) -> bool {
        let Ok(count) = count.try_into() else { return false };
        // SAFETY: `lua_checkstack` reports failure through its result, and raises no error.
        let has_room = unsafe { ffi::lua_checkstack(self.state, count) } != 0;
        if has_room {
            self.capacity.set(self.capacity.get().max(self.top() + count));
        }
        has_room
    }

    /// Makes room for `count` more values, or panics.
    #[inline]
    pub(super) fn ensure_room(&self, count: Index) {
        if count > self.capacity.get() - self.top() {
            self.grow(count);
        }
    }

    #[cold]
    #[inline(never)]
    fn grow(&self, count: Index) {
        assert!(self.reserve(count as usize), "the Lua stack is full");
    }

    /// Makes room for one value and adds it to `top`. The caller must push exactly one value next.
    #[inline]
    pub(super) fn prepare_push(&self) {
        let top = self.top();
        if top >= self.capacity.get() {
            self.grow(1);
        }
        self.top.set(top + 1);
    }

    /// Records that a call into Lua's C API changes the number of values on the stack by `change`.
    #[inline]
    pub(super) fn adjust_top(&self, change: Index) {
        self.top.set(self.top.get() + change);
    }

    /// Panics unless the top `count` values exist and are not pinned.
    #[inline]
    pub(super) fn expect_removable(&self, count: Index) {
        assert!(
            count >= 0 && self.top() - count >= self.pinned,
            "the Lua values to remove are missing or pinned"
        );
    }

    #[inline]
    pub(super) fn note_change(&self) {
        self.changes.set(self.changes.get() + 1);
    }
}

/// Reading values.
impl<'a> Lua<'a> {
    #[inline(always)]
    pub fn value(&self, index: Index) -> Value<'_> {
        let Some(index) = self.present(index) else { return Value::Absent };
        // SAFETY: the index is valid, and each value is read as the type that it has.
        unsafe {
            match ffi::lua_type(self.state, index) {
                ffi::LUA_TNIL => Value::Nil,
                ffi::LUA_TBOOLEAN => Value::Boolean(ffi::lua_toboolean(self.state, index) != 0),
                ffi::LUA_TNUMBER => Value::Number(ffi::lua_tonumber(self.state, index)),
                ffi::LUA_TSTRING => Value::String(self.text_unchecked(index).unwrap_or_default()),
                ffi::LUA_TTABLE => Value::Table,
                ffi::LUA_TFUNCTION => Value::Function,
                ffi::LUA_TTHREAD => Value::Thread,
                _ => Value::Null,
            }
        }
    }

    pub fn type_name(&self, index: Index) -> &'static str {
        let Some(index) = self.present(index) else { return "no value" };
        // SAFETY: the index is valid, and Lua's type names are static C strings.
        unsafe { CStr::from_ptr(ffi::luaL_typename(self.state, index)) }
            .to_str()
            .unwrap_or_default()
    }

    /// Returns the value if it is a number, or a string that Lua can parse as a number.
    #[inline]
    pub fn number(&self, index: Index) -> Option<f64> {
        let index = self.present(index)?;
        // SAFETY: the index is valid, and both functions accept a value of any type.
        unsafe {
            let number = ffi::lua_tonumber(self.state, index);
            (number != 0.0 || ffi::lua_isnumber(self.state, index) != 0).then_some(number)
        }
    }

    /// Returns the bytes of a string. A number is first converted to a string in its stack slot.
    #[inline]
    pub fn text(&self, index: Index) -> Option<&[u8]> {
        let index = self.present(index)?;
        self.note_change();
        // SAFETY: the index is valid.
        unsafe { self.text_unchecked(index) }
    }

    /// # Safety
    ///
    /// `index` must come from [`absolute`](Self::absolute).
    #[inline]
    unsafe fn text_unchecked(&self, index: Index) -> Option<&[u8]> {
        let mut len = 0;
        // SAFETY: Lua returns null or `len` bytes, which live while the string is on the stack.
        // Every method that removes or replaces a caller's value takes `&mut self`.
        unsafe {
            let bytes = ffi::lua_tolstring(self.state, index, &mut len);
            (!bytes.is_null()).then(|| slice::from_raw_parts(bytes.cast(), len))
        }
    }

    /// Like [`text`](Self::text), but the bytes stay valid until the running function returns. To
    /// guarantee that, the argument and all values below it are pinned on the stack.
    #[inline]
    pub fn pinned_text(&mut self, argument: Index) -> Option<&'a [u8]> {
        assert!(argument > 0);
        let text = ptr::from_ref(self.text(argument)?);
        self.borrowed = self.borrowed.max(argument);
        self.pinned = self.pinned.max(argument);
        // SAFETY: no method removes a pinned value, and `pinned` never drops below `borrowed`, so
        // the string lives as long as the frame.
        Some(unsafe { &*text })
    }
}

/// Pushing and removing values.
impl Lua<'_> {
    /// Pushes a copy of `value`. `Table`, `Function` and `Thread` carry no data, so they push nil.
    #[inline(always)]
    pub fn push(&self, value: Value) {
        self.prepare_push();
        // SAFETY: the stack has room for one value, and Lua copies the bytes of a string.
        unsafe {
            match value {
                Value::Boolean(value) => ffi::lua_pushboolean(self.state, value.into()),
                Value::Number(value) => ffi::lua_pushnumber(self.state, value),
                Value::String(bytes) => {
                    ffi::lua_pushlstring_(self.state, bytes.as_ptr().cast(), bytes.len())
                }
                Value::Null => ffi::lua_pushlightuserdata(self.state, ptr::null_mut()),
                _ => ffi::lua_pushnil(self.state),
            }
        }
    }

    #[inline]
    pub fn push_string(&self, bytes: impl AsRef<[u8]>) {
        self.push(Value::String(bytes.as_ref()));
    }

    #[inline]
    pub fn push_number(&self, number: impl Into<f64>) {
        self.push(Value::Number(number.into()));
    }

    /// Pushes the value at `index` again, or nil if `index` is above the top.
    #[inline]
    pub fn push_copy(&self, index: Index) {
        let Some(index) = self.present(index) else { return self.push(Value::Nil) };
        self.prepare_push();
        // SAFETY: the index is valid, and the stack has room for one value.
        unsafe { ffi::lua_pushvalue(self.state, index) }
    }

    #[inline]
    pub fn pop(&mut self, count: Index) {
        self.expect_removable(count);
        self.adjust_top(-count);
        // SAFETY: the values exist and are not borrowed.
        unsafe { ffi::lua_pop(self.state, count) }
    }

    /// Sets the number of values on the stack to `count`, by removing values or by pushing nils.
    #[inline]
    pub fn truncate(&mut self, count: Index) {
        assert!(count >= self.pinned, "the Lua values to remove are missing or pinned");
        if count > self.capacity.get() {
            self.grow(count - self.top());
        }
        self.top.set(count);
        // SAFETY: the stack has room for `count` values, and no removed value is borrowed.
        unsafe { ffi::lua_settop(self.state, count) }
    }

    /// Pops the top value and stores it at `index`, overwriting the value that was there.
    #[inline]
    pub fn replace(&mut self, index: Index) {
        let index = self.absolute(index);
        assert!(index > self.pinned, "the Lua value to replace is pinned");
        self.adjust_top(-1);
        // SAFETY: the index is valid, and no value from there to the top is borrowed.
        unsafe { ffi::lua_replace(self.state, index) }
    }

    /// Moves the top value down to `index`, and shifts the values from `index` on up by one.
    pub fn insert(&mut self, index: Index) {
        let index = self.absolute(index);
        assert!(index > self.pinned, "the Lua value to move is pinned");
        // SAFETY: the index is valid, and no pinned value moves.
        unsafe { ffi::lua_insert(self.state, index) }
    }
}

/// The registry and the globals.
impl Lua<'_> {
    #[inline]
    pub fn push_register(&self, register: Register) {
        self.push_from_registry(register as c_int);
    }

    #[inline]
    pub fn push_reference(&self, reference: &Reference) {
        self.push_from_registry(reference.key);
    }

    #[inline]
    fn push_from_registry(&self, key: c_int) {
        self.prepare_push();
        // SAFETY: the registry is a table, and the stack has room for one value.
        unsafe { ffi::lua_rawgeti_(self.state, ffi::LUA_REGISTRYINDEX, key) }
    }

    /// Pops the top value and stores it in `register`.
    pub fn set_register(&mut self, register: Register) {
        self.expect_removable(1);
        self.adjust_top(-1);
        // SAFETY: the registry is a table, and the popped value exists and is not borrowed.
        unsafe { ffi::lua_rawseti_(self.state, ffi::LUA_REGISTRYINDEX, register as c_int) }
    }

    /// Stores the value at `index` in the registry, until the returned reference is dropped.
    pub fn reference(&self, index: Index) -> Reference {
        self.ensure_room(2);
        self.push_copy(index);
        self.adjust_top(-1);
        // SAFETY: `luaL_ref` needs one free stack slot, and pops only the copy.
        self.runtime.reference(unsafe { ffi::luaL_ref(self.state, ffi::LUA_REGISTRYINDEX) })
    }

    pub fn push_globals(&self) {
        self.prepare_push();
        // SAFETY: every thread has a table of globals, and the stack has room for one value.
        unsafe { ffi::lua_pushvalue(self.state, ffi::LUA_GLOBALSINDEX) }
    }

    /// Pops a table, which becomes the table of globals for all code compiled from now on.
    pub fn set_globals(&mut self) {
        self.expect_table(-1);
        self.expect_removable(1);
        self.adjust_top(-1);
        // SAFETY: the popped value is a table, as Lua requires of the globals.
        unsafe { ffi::lua_replace(self.state, ffi::LUA_GLOBALSINDEX) }
    }
}
