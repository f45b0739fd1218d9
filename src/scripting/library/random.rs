//! `math.random` and `math.randomseed`. The generator and its constants are those of POSIX's
//! `lrand48`, so that a seed produces the same numbers as in Redis.

use std::cell::Cell;

use crate::scripting::lua::{Lua, Outcome, Raise, Value};

pub struct Generator(Cell<u64>);

impl Default for Generator {
    fn default() -> Self {
        Self(Cell::new(fastrand::u64(..)))
    }
}

impl Generator {
    fn seed(&self, seed: u32) {
        self.0.set(u64::from(seed) << 16 | 0x330E);
    }

    /// Advances the generator and returns a number in `[0, 1)`, scaled as Redis scales it.
    fn fraction(&self) -> f64 {
        const MAX: u64 = i32::MAX as u64;
        self.0.set(self.0.get().wrapping_mul(0x5_DEEC_E66D).wrapping_add(0xB));
        ((self.0.get() >> 17 & MAX) % MAX) as f64 / MAX as f64
    }
}

pub fn install(lua: &mut Lua) {
    lua.set_functions(&[("random", random), ("randomseed", randomseed)]);
}

/// math.random([[least,] most])
fn random(lua: &mut Lua) -> Outcome<usize> {
    let fraction = lua.runtime().session.random.fraction();
    let bound = |index| lua.integer_argument(index).map(|bound| f64::from(bound as i32));
    let (least, most) = match lua.top() {
        0 => return lua.give(Value::Number(fraction)),
        1 => (1.0, bound(1)?),
        2 => (bound(1)?, bound(2)?),
        _ => return Err(Raise::message("wrong number of arguments")),
    };
    if least > most {
        return Err(Raise::argument(lua.top(), "interval is empty"));
    }
    lua.give(Value::Number(least + (fraction * (most - least + 1.0)).floor()))
}

/// math.randomseed(seed)
fn randomseed(lua: &mut Lua) -> Outcome<usize> {
    lua.runtime().session.random.seed(lua.integer_argument(1)? as u32);
    Ok(0)
}
