//! Raw access to Lua tables. No method here runs a metamethod, and each one panics on a value that
//! is not a table.
//!
//! One condition is not checked: Lua raises "table overflow" if a table's hash part needs more than
//! 2^26 entries. Such a table takes more than 2 GiB, the largest `script-memory-limit`, so a loop
//! that fills a table from a script's input must call [`Lua::check_memory`].

use std::ffi::c_int;

use mlua_sys as ffi;

use super::{Index, Lua, Outcome, Raise, Value};

impl Lua<'_> {
    /// Returns the absolute stack index of a table. Panics if the value at `index` is not a table.
    #[inline]
    pub(super) fn expect_table(&self, index: Index) -> Index {
        let index = self.absolute(index);
        // SAFETY: the index is valid.
        let kind = unsafe { ffi::lua_type(self.state, index) };
        assert!(kind == ffi::LUA_TTABLE, "the Lua value is not a table");
        index
    }

    /// Pushes an empty table, with space for this many array items and hash fields.
    #[inline]
    pub fn push_table(&self, items: usize, fields: usize) {
        let hint = |count: usize| count.min(1 << 20) as c_int;
        self.prepare_push();
        // SAFETY: the stack has room for one value, and the sizes are far below Lua's limits.
        unsafe { ffi::lua_createtable(self.state, hint(items), hint(fields)) }
    }

    /// The length of a table, as Lua's `#` operator computes it.
    pub fn len(&self, table: Index) -> usize {
        // SAFETY: the index is that of a table.
        unsafe { ffi::lua_objlen(self.state, self.expect_table(table)) }
    }

    /// Pushes `table[position]`. Positions count from 1.
    #[inline(always)]
    pub fn push_item(&self, table: Index, position: c_int) {
        let table = self.expect_table(table);
        expect_position(position);
        self.prepare_push();
        // SAFETY: `table` is a table, and the stack has room for one value.
        unsafe { ffi::lua_rawgeti_(self.state, table, position) }
    }

    /// Replaces the key on top of the stack with `table[key]`.
    #[inline]
    pub fn get(&mut self, table: Index) {
        let table = self.expect_table(table);
        self.expect_removable(1);
        // SAFETY: `table` is a table, and the key is not borrowed.
        unsafe { ffi::lua_rawget_(self.state, table) }
    }

    /// Pushes `table[name]`.
    #[inline(always)]
    pub fn push_field(&mut self, table: Index, name: &str) {
        let table = self.expect_table(table);
        self.push_string(name);
        // SAFETY: `table` is a table, and the key on top was just pushed.
        unsafe { ffi::lua_rawget_(self.state, table) }
    }

    /// Pops a value and stores it as `table[position]`. Positions count from 1.
    #[inline(always)]
    pub fn set_item(&mut self, table: Index, position: c_int) {
        let table = self.expect_table(table);
        expect_position(position);
        self.expect_removable(1);
        self.note_change();
        self.adjust_top(-1);
        // SAFETY: `table` is a table, and the popped value is not borrowed.
        unsafe { ffi::lua_rawseti_(self.state, table, position) }
    }

    /// Pops a value and the key below it, and stores the value as `table[key]`.
    #[inline]
    pub fn set(&mut self, table: Index) -> Outcome {
        match self.value(-2) {
            Value::Nil => return Err(Raise::message("table index is nil")),
            Value::Number(key) if key.is_nan() => return Err(Raise::message("table index is NaN")),
            _ => {}
        }
        let table = self.expect_table(table);
        self.expect_removable(2);
        self.note_change();
        self.adjust_top(-2);
        // SAFETY: `table` is a table, and the popped values are not borrowed. The key is neither
        // nil nor NaN, for which Lua would raise an error.
        unsafe { ffi::lua_rawset(self.state, table) };
        Ok(())
    }

    /// Pops a value and stores it as `table[name]`.
    #[inline]
    pub fn set_field(&mut self, table: Index, name: &str) {
        let table = self.expect_table(table);
        assert!(table < self.top(), "no Lua value is above the table");
        self.expect_removable(1);
        self.push_string(name);
        self.note_change();
        self.adjust_top(-2);
        // SAFETY: `table` is a table, and lies below the two values that are swapped and popped.
        // Neither value is borrowed, and a string is always a valid key.
        unsafe {
            ffi::lua_insert(self.state, -2);
            ffi::lua_rawset(self.state, table);
        }
    }

    /// Calls `visit` for each entry of the table, with the key at stack index -2 and the value at
    /// -1. Returns the number of entries.
    ///
    /// `visit` may pop the value. It must not pop the key, convert the key with
    /// [`text`](Self::text), delete the key from the table, or pin the key or anything above it.
    #[inline]
    pub fn for_each<E>(
        &mut self,
        table: Index,
        mut visit: impl FnMut(&mut Self) -> Result<(), E>,
    ) -> Result<usize, E> {
        let table = self.expect_table(table);
        let (key, pinned) = (self.top() + 1, self.pinned);
        self.ensure_room(2);
        self.push(Value::Nil);
        self.pinned = key;
        let (mut count, mut result) = (0, Ok(()));
        while result.is_ok() {
            // SAFETY: the table and the key on top are pinned, and the stack has room for the
            // value. `lua_next` raises an error only for a key that the table does not know, and
            // the key is nil, or unchanged since the last `lua_next`, or was checked below.
            if unsafe { ffi::lua_next(self.state, table) } == 0 {
                self.adjust_top(-1);
                break;
            }
            self.adjust_top(1);
            let changes = self.changes.get();
            result = visit(self);
            assert!(self.borrowed < key, "a Lua string was pinned above the key of an iteration");
            self.truncate(key);
            if self.changes.get() != changes && result.is_ok() {
                self.expect_key_on_top(table);
            }
            count += 1;
        }
        self.pinned = pinned.max(self.borrowed);
        self.truncate(key - 1);
        result.map(|()| count)
    }

    /// Panics unless the table has an entry for the key on top of the stack.
    #[cold]
    fn expect_key_on_top(&mut self, table: Index) {
        self.push_copy(-1);
        self.get(table);
        assert!(!self.is_nil(-1), "the key of an iteration is no longer in its Lua table");
        self.pop(1);
    }

    /// Pushes the metatable of the value at `index` and returns true, if the value has a metatable.
    /// The value may be of any type.
    #[inline]
    pub fn push_metatable(&self, index: Index) -> bool {
        let Some(index) = self.present(index) else { return false };
        self.ensure_room(1);
        // SAFETY: the index is valid, and the stack has room for one value.
        let has_metatable = unsafe { ffi::lua_getmetatable(self.state, index) != 0 };
        self.adjust_top(has_metatable.into());
        has_metatable
    }

    /// Pops a table and makes it the metatable of `table`.
    pub fn set_metatable(&mut self, table: Index) {
        let table = self.expect_table(table);
        self.expect_table(-1);
        self.expect_removable(1);
        self.adjust_top(-1);
        // SAFETY: both values are tables, and the popped one is not pinned.
        unsafe { ffi::lua_setmetatable(self.state, table) };
    }
}

/// Lua subtracts 1 from a position without a check, which overflows for the smallest `int`.
#[inline]
fn expect_position(position: c_int) {
    assert!(position > 0, "a position in a Lua array must be positive");
}
