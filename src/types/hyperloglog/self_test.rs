//! The checks that `PFSELFTEST` runs.

use fastrand::Rng;

use super::{Counter, CounterMut, EMPTY, REGISTER_COUNT, dense};

/// Runs the `PFSELFTEST` checks. The error describes the first check that failed.
pub fn self_test(rng: &mut Rng, sparse_max_bytes: usize) -> Result<(), String> {
    (0..20).try_for_each(|_| check_packing(rng))?;
    check_counts(rng.u64(..), sparse_max_bytes)
}

/// Checks that writing a dense register does not disturb its neighbours.
fn check_packing(rng: &mut Rng) -> Result<(), String> {
    let written: Vec<_> = (0..REGISTER_COUNT).map(|_| rng.u8(..64)).collect();
    let (mut packed, mut read) = (vec![0; dense::SIZE], vec![0; REGISTER_COUNT]);
    for (index, &rank) in written.iter().enumerate() {
        dense::raise(&mut packed, index, rank);
    }
    dense::merge_into(&mut read, &packed);
    match (0..REGISTER_COUNT).find(|&index| read[index] != written[index]) {
        Some(at) => Err(format!("Register {at} should be {} but is {}", written[at], read[at])),
        None => Ok(()),
    }
}

/// Adds a million elements. At each power of ten, checks that the sparse and dense encodings give
/// the same count, and that the count is close to the true number.
fn check_counts(salt: u64, sparse_max_bytes: usize) -> Result<(), String> {
    let standard_error = 1.04 / (REGISTER_COUNT as f64).sqrt();
    let (mut sparse_bytes, mut dense_bytes) = (EMPTY.to_vec(), EMPTY.to_vec());
    let (mut sparse, mut dense) = (CounterMut(&mut sparse_bytes), CounterMut(&mut dense_bytes));
    dense.make_dense();
    let mut added = 0;
    for total in (0..=6).map(|exponent| 10_u64.pow(exponent)) {
        for element in (added..total).map(|number| (number ^ salt).to_le_bytes()) {
            sparse.add(&element, sparse_max_bytes);
            dense.add(&element, sparse_max_bytes);
        }
        added = total;

        // Each element adds at most three bytes, so a small counter must still be sparse. The
        // exception is a rank too high for the sparse encoding, which one element in four billion
        // has.
        if EMPTY.len() + 3 * total as usize <= sparse_max_bytes.min(3000)
            && Counter(sparse.0).is_dense()
        {
            return Err("sparse encoding not used".into());
        }
        let count = dense.count();
        if sparse.count() != count {
            return Err("dense/sparse disagree".into());
        }
        // Allow an extra error of 2: with few elements, one or two register collisions would
        // already exceed the bound given by the standard error.
        let error = count.abs_diff(total as i64);
        if error as f64 > 6.0 * standard_error * total as f64 + 2.0 {
            return Err(format!("Too big error. card:{total} abserr:{error}"));
        }
    }
    Ok(())
}
