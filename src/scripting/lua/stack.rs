//! The stack through which values pass between Lua and Rust.
//!
//! As in Lua's C interface, a function may push twenty values, and calls [`Lua::reserve`] for more.
//! Debug builds check that. No method here runs a metamethod or raises an error.

use std::ffi::{CStr, c_int};
use std::{ptr, slice};

use mlua_sys as ffi;

use super::{Outcome, Raise, Reference, Register, Runtime};

/// A place on the stack: from 1 at the bottom, or from -1 at the top.
pub type Index = c_int;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value<'a> {
    /// An argument that was not given.
    Absent,
    Nil,
    Boolean(bool),
    Number(f64),
    String(&'a [u8]),
    Table,
    Function,
    /// `cjson.null`, the only userdata there is.
    Null,
    Thread,
}

pub struct Lua<'a> {
    pub(super) state: *mut ffi::lua_State,
    pub runtime: &'a Runtime,
    /// The values up to here may be borrowed, and so must stay.
    pinned: Index,
}

/// Reading.
impl<'a> Lua<'a> {
    /// # Safety
    ///
    /// `state` is a thread of a [`Machine`](super::Machine), and its frame lasts for `'a`.
    #[inline]
    pub(super) unsafe fn new(state: *mut ffi::lua_State) -> Self {
        let mut runtime = ptr::null_mut();
        // SAFETY: a machine gives its runtime to the allocator.
        let runtime = unsafe {
            ffi::lua_getallocf(state, &mut runtime);
            &*runtime.cast::<Runtime>()
        };
        Self { state, runtime, pinned: 0 }
    }

    #[inline]
    pub fn top(&self) -> Index {
        // SAFETY: the state is alive.
        unsafe { ffi::lua_gettop(self.state) }
    }

    #[inline]
    pub fn value(&self, index: Index) -> Value<'_> {
        // SAFETY: each value is read as what it is. A string lives while it is on the stack, and
        // whatever removes values takes `&mut self`.
        unsafe {
            match ffi::lua_type(self.state, index) {
                ffi::LUA_TNONE => Value::Absent,
                ffi::LUA_TNIL => Value::Nil,
                ffi::LUA_TBOOLEAN => Value::Boolean(ffi::lua_toboolean(self.state, index) != 0),
                ffi::LUA_TNUMBER => Value::Number(ffi::lua_tonumber(self.state, index)),
                ffi::LUA_TSTRING => Value::String(self.text(index).unwrap_or_default()),
                ffi::LUA_TTABLE => Value::Table,
                ffi::LUA_TFUNCTION => Value::Function,
                ffi::LUA_TTHREAD => Value::Thread,
                _ => Value::Null,
            }
        }
    }

    pub fn type_name(&self, index: Index) -> &'static str {
        // SAFETY: the names are constants.
        unsafe { CStr::from_ptr(ffi::luaL_typename(self.state, index)) }
            .to_str()
            .unwrap_or_default()
    }

    /// A number, or a string that reads as one.
    #[inline]
    pub fn number(&self, index: Index) -> Option<f64> {
        // SAFETY: both accept any value.
        unsafe {
            let number = ffi::lua_tonumber(self.state, index);
            (number != 0.0 || ffi::lua_isnumber(self.state, index) != 0).then_some(number)
        }
    }

    /// A string, or a number, which becomes a string where it is.
    #[inline]
    pub fn text(&self, index: Index) -> Option<&[u8]> {
        let mut len = 0;
        // SAFETY: Lua gives null or `len` bytes, which live as long as the value is on the stack.
        unsafe {
            let bytes = ffi::lua_tolstring(self.state, index, &mut len);
            (!bytes.is_null()).then(|| slice::from_raw_parts(bytes.cast(), len))
        }
    }

    /// Like [`text`](Self::text), for an argument, which then stays until the function returns.
    #[inline]
    pub fn pinned_text(&mut self, argument: Index) -> Option<&'a [u8]> {
        assert!(argument > 0);
        let text = ptr::from_ref(self.text(argument)?);
        self.pinned = self.pinned.max(argument);
        // SAFETY: no method removes a pinned value, so the string lives as long as the frame.
        Some(unsafe { &*text })
    }

    /// The `#` of a table.
    pub fn len(&self, table: Index) -> usize {
        self.expect_table(table);
        // SAFETY: it is a table.
        unsafe { ffi::lua_objlen(self.state, table) }
    }

    #[inline]
    fn expect_table(&self, index: Index) {
        // SAFETY: it accepts any value.
        assert_eq!(unsafe { ffi::lua_type(self.state, index) }, ffi::LUA_TTABLE);
    }
}

/// Pushing and removing.
impl Lua<'_> {
    /// Makes room for `count` more values, if the stack can grow that far.
    #[inline]
    pub fn reserve(&self, count: usize) -> bool {
        // SAFETY: it reports failure instead of raising it.
        count.try_into().is_ok_and(|count| unsafe { ffi::lua_checkstack(self.state, count) } != 0)
    }

    /// Pushes a value that is not a table, a function or a thread. Those are pushed as nil.
    #[inline]
    pub fn push(&self, value: Value) {
        // SAFETY: there is room, and a string is copied.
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

    #[inline]
    pub fn push_table(&self, items: usize, fields: usize) {
        let hint = |count: usize| count.min(1 << 20) as c_int;
        // SAFETY: there is room, and the sizes are far from those that Lua refuses.
        unsafe { ffi::lua_createtable(self.state, hint(items), hint(fields)) }
    }

    #[inline]
    pub fn push_copy(&self, index: Index) {
        // SAFETY: there is room.
        unsafe { ffi::lua_pushvalue(self.state, index) }
    }

    #[inline]
    pub fn push_register(&self, register: Register) {
        self.push_item(ffi::LUA_REGISTRYINDEX, register as c_int);
    }

    #[inline]
    pub fn push_reference(&self, reference: &Reference) {
        self.push_item(ffi::LUA_REGISTRYINDEX, reference.key);
    }

    pub fn push_globals(&self) {
        self.push_copy(ffi::LUA_GLOBALSINDEX);
    }

    /// Pops the globals of the scripts that are compiled from now on.
    pub fn set_globals(&mut self) {
        self.expect_table(-1);
        self.replace(ffi::LUA_GLOBALSINDEX);
    }

    pub fn set_register(&mut self, register: Register) {
        self.set_item(ffi::LUA_REGISTRYINDEX, register as c_int);
    }

    pub fn reference(&self, index: Index) -> Reference {
        self.push_copy(index);
        // SAFETY: it pops the copy.
        self.runtime.reference(unsafe { ffi::luaL_ref(self.state, ffi::LUA_REGISTRYINDEX) })
    }

    #[inline]
    pub(super) fn expect_removable(&self, count: Index) {
        assert!(self.top() - count >= self.pinned);
    }

    #[inline]
    pub fn pop(&mut self, count: Index) {
        self.expect_removable(count);
        // SAFETY: the values are there, and not borrowed.
        unsafe { ffi::lua_pop(self.state, count) }
    }

    /// Keeps the first `count` values, or adds nils up to that many.
    #[inline]
    pub fn truncate(&mut self, count: Index) {
        assert!(count >= self.pinned);
        // SAFETY: the values that go are not borrowed.
        unsafe { ffi::lua_settop(self.state, count) }
    }

    /// Pops a value into another's place.
    pub fn replace(&mut self, index: Index) {
        self.expect_removable(if (ffi::LUA_REGISTRYINDEX + 1..0).contains(&index) {
            -index
        } else {
            1
        });
        assert!(index < 0 || index > self.pinned);
        // SAFETY: neither value is borrowed.
        unsafe { ffi::lua_replace(self.state, index) }
    }

    /// Moves the top value down to `index`, which counts from the bottom.
    pub fn insert(&mut self, index: Index) {
        assert!(index > self.pinned && index <= self.top());
        // SAFETY: the place exists, and no borrowed value moves.
        unsafe { ffi::lua_insert(self.state, index) }
    }
}

/// Tables.
impl Lua<'_> {
    #[inline]
    pub fn push_item(&self, table: Index, position: c_int) {
        self.expect_table(table);
        // SAFETY: it is a table, and there is room.
        unsafe { ffi::lua_rawgeti_(self.state, table, position) }
    }

    /// Replaces the key on top with its value.
    #[inline]
    pub fn get(&mut self, table: Index) {
        self.expect_table(table);
        self.expect_removable(1);
        // SAFETY: it is a table, and the key is not borrowed.
        unsafe { ffi::lua_rawget_(self.state, table) }
    }

    #[inline]
    pub fn push_field(&mut self, table: Index, name: &str) {
        self.push_string(name);
        self.get(below_one_more(table));
    }

    /// Pops a value into the table.
    #[inline]
    pub fn set_item(&mut self, table: Index, position: c_int) {
        self.expect_table(table);
        self.expect_removable(1);
        // SAFETY: it is a table, and the memory limit keeps it below the size that Lua refuses.
        unsafe { ffi::lua_rawseti_(self.state, table, position) }
    }

    /// Pops a value, and the key below it, into the table.
    #[inline]
    pub fn set(&mut self, table: Index) -> Outcome {
        match self.value(-2) {
            Value::Nil => return Err(Raise::message("table index is nil")),
            Value::Number(key) if key.is_nan() => return Err(Raise::message("table index is NaN")),
            _ => {}
        }
        self.expect_table(table);
        self.expect_removable(2);
        // SAFETY: as for `set_item`, and the key is one that Lua accepts.
        unsafe { ffi::lua_rawset(self.state, table) };
        Ok(())
    }

    /// Pops a value into the table.
    #[inline]
    pub fn set_field(&mut self, table: Index, name: &str) {
        self.expect_table(table);
        self.expect_removable(1);
        self.push_string(name);
        // SAFETY: as for `set`.
        unsafe {
            ffi::lua_insert(self.state, -2);
            ffi::lua_rawset(self.state, below_one_more(table));
        }
    }

    /// Runs `visit` with each key at -2 and its value at -1, and returns how many there were. `visit`
    /// leaves the key as it is, and the stack no lower than the key.
    #[inline]
    pub fn for_each<E>(
        &mut self,
        table: Index,
        mut visit: impl FnMut(&mut Self) -> Result<(), E>,
    ) -> Result<usize, E> {
        self.expect_table(table);
        let (key, table, pinned) = (self.top() + 1, below_one_more(table), self.pinned);
        self.push(Value::Nil);
        let (mut count, mut result) = (0, Ok(()));
        // SAFETY: it is a table, and the key is pinned, so it is still one of the table's.
        while result.is_ok() && unsafe { ffi::lua_next(self.state, table) } != 0 {
            self.pinned = key;
            result = visit(self);
            self.truncate(key);
            count += 1;
        }
        self.pinned = pinned;
        self.truncate(key - 1);
        result.map(|()| count)
    }

    /// Pushes the value's metatable, if it has one.
    #[inline]
    pub fn push_metatable(&self, index: Index) -> bool {
        // SAFETY: it accepts any value, and there is room.
        unsafe { ffi::lua_getmetatable(self.state, index) != 0 }
    }

    /// Pops the table's metatable.
    pub fn set_metatable(&mut self, table: Index) {
        self.expect_table(table);
        self.expect_table(-1);
        self.expect_removable(1);
        // SAFETY: both are tables.
        unsafe { ffi::lua_setmetatable(self.state, table) };
    }
}

/// Where a value is after another has been pushed.
#[inline]
fn below_one_more(index: Index) -> Index {
    if (ffi::LUA_REGISTRYINDEX + 1..0).contains(&index) { index - 1 } else { index }
}
