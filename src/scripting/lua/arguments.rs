//! Helpers for native functions: reading arguments with the same conversions and error messages as
//! Lua's standard library, and filling library tables.

use super::{Index, Lua, Outcome, Raise, Value};

/// Converts to an integer as a C cast does on x86-64, for compatibility with Redis: the fraction is
/// dropped, and NaN or an out-of-range number becomes `i64::MIN`.
pub fn to_integer(number: f64) -> i64 {
    if number.abs() < i64::MAX as f64 { number as i64 } else { i64::MIN }
}

impl<'a> Lua<'a> {
    pub fn is_nil(&self, index: Index) -> bool {
        matches!(self.value(index), Value::Absent | Value::Nil)
    }

    pub fn is_true(&self, index: Index) -> bool {
        !matches!(self.value(index), Value::Absent | Value::Nil | Value::Boolean(false))
    }

    #[inline]
    pub fn is_table(&self, index: Index) -> bool {
        matches!(self.value(index), Value::Table)
    }

    #[cold]
    pub fn type_error(&self, index: Index, expected: &str) -> Raise {
        Raise::argument(index, format!("{expected} expected, got {}", self.type_name(index)))
    }

    pub fn check_present(&self, index: Index) -> Outcome {
        if index > self.top() { Err(Raise::argument(index, "value expected")) } else { Ok(()) }
    }

    pub fn check_table(&self, index: Index) -> Outcome {
        if self.is_table(index) { Ok(()) } else { Err(self.type_error(index, "table")) }
    }

    pub fn string_argument(&mut self, index: Index) -> Outcome<&'a [u8]> {
        self.pinned_text(index).ok_or_else(|| self.type_error(index, "string"))
    }

    pub fn number_argument(&self, index: Index) -> Outcome<f64> {
        self.number(index).ok_or_else(|| self.type_error(index, "number"))
    }

    pub fn integer_argument(&self, index: Index) -> Outcome<i64> {
        self.number_argument(index).map(to_integer)
    }

    pub fn optional_integer(&self, index: Index, default: i64) -> Outcome<i64> {
        if self.is_nil(index) { Ok(default) } else { self.integer_argument(index) }
    }

    /// Pushes `result` as a native function's only result, and returns the result count of 1.
    #[inline]
    pub fn give(&self, result: Value) -> Outcome<usize> {
        self.push(result);
        Ok(1)
    }

    /// Stores each function under its name in the table on top of the stack.
    pub fn set_functions(&mut self, functions: &[(&str, super::Native)]) {
        for &(name, function) in functions {
            self.push_function(function, 0);
            self.set_field(-2, name);
        }
    }

    /// Stores each value under its name in the table on top of the stack.
    pub fn set_values(&mut self, values: &[(&str, Value)]) {
        for &(name, value) in values {
            self.push(value);
            self.set_field(-2, name);
        }
    }

    /// Wraps each named function of the table on top of the stack, so that its guard runs first.
    pub fn guard_functions(&mut self, guards: &[(&str, super::Guard)]) {
        for &(name, guard) in guards {
            self.push_field(-1, name);
            self.guard_function(guard);
            self.set_field(-2, name);
        }
    }
}
