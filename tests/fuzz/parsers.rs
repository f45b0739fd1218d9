//! Runs the target that `HERALD_FUZZ_TARGET` names, after writing its seeds to `HERALD_FUZZ_CORPUS`.
#![no_main]

use herald_server::fuzzing::{check, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds(), |input: &[u8]| check(input));
