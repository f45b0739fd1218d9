//! Reading a function's arguments, with the conversions and complaints of Lua's own libraries.

use super::{Index, Lua, Outcome, Raise, Value};

/// Truncates as C does on x86-64, where what is out of range becomes the least integer.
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

    /// Pushes the one result of a function.
    #[inline]
    pub fn give(&self, result: Value) -> Outcome<usize> {
        self.push(result);
        Ok(1)
    }

    /// Adds functions to the table on top.
    pub fn set_functions(&mut self, functions: &[(&str, super::Native)]) {
        for &(name, function) in functions {
            self.push_function(function, 0);
            self.set_field(-2, name);
        }
    }

    /// Adds plain values to the table on top.
    pub fn set_values(&mut self, values: &[(&str, Value)]) {
        for &(name, value) in values {
            self.push(value);
            self.set_field(-2, name);
        }
    }

    /// Puts guards before functions of the table on top.
    pub fn guard_functions(&mut self, guards: &[(&str, super::Guard)]) {
        for &(name, guard) in guards {
            self.push_field(-1, name);
            self.guard_function(guard);
            self.set_field(-2, name);
        }
    }
}
